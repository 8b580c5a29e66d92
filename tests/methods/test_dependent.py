"""Full and independent indices and Shapley effects, against exact values and OpenTURNS."""

import inspect
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchsa as sa
from benchmarks.dependence import INDICES, correlation, linear_gaussian, problem_of
from tests.helpers import FIXTURES, ROOT, assert_same_intervals, covered
from torchsa._cli.main import main
from torchsa._methods.registry import REGISTRY

NORMAL = sa.Normal(0, 1)
R = np.array([[1, 0.5, 0.8], [0.5, 1, 0], [0.8, 0, 1]])
L = problem_of(R, NORMAL)
FULL, OWN = [0.944643, 0.401786, 0.578571], [0.019643, 0.054563, 0.026190]
EFFECTS = [0.477910, 0.223942, 0.298148]
METHODS = {
    "indices": lambda f, problem, n, **options: sa.indices(
        f, problem, tol=None, max_evaluations=n * (2 * len(problem.group_names) + 2), **options
    ),
    "shapley": sa.shapley,
}
both_methods = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def total(x):
    return x.sum(1)


def weighted(weights):
    return lambda x: x @ torch.tensor(weights, dtype=x.dtype)


def assert_agrees(result, exact, errors=4.5):
    names = exact.keys() & set(result.quantities)
    assert names
    for name in names:
        miss = abs(getattr(result, name).numpy() - exact[name])
        assert (miss <= errors * result.std_error(name).numpy() + 1e-6).all(), name


def test_the_indices_of_a_sum():
    result = sa.indices(total, L, tol=0.003, seed=0)
    assert result.converged
    for name, exact in zip(INDICES, (FULL, OWN, OWN, FULL), strict=True):
        assert getattr(result, name).tolist() == pytest.approx(exact, abs=0.003)
        assert (result.interval(name)[1] - getattr(result, name)).max() <= 0.003
    assert result.variance.item() == pytest.approx(5.6, abs=0.03)


def test_the_indices_of_a_product():
    result = sa.indices(lambda x: x.prod(1) + 100, problem_of(R[:2, :2], NORMAL), seed=0)
    for name, exact in zip(INDICES, (0.4, 0.6, 0, 1), strict=True):
        assert getattr(result, name).tolist() == pytest.approx([exact] * 2, abs=0.015)


def test_known_shapley_effects():
    f = sa.functions.ishigami()
    for model, problem, exact in (
        (total, L, EFFECTS),
        (f, f.problem, [0.435747, 0.442411, 0.121842]),
    ):
        result = sa.shapley(model, problem, tol=0.005, seed=0)
        assert result.converged
        assert result.evaluations == 4 * result.n
        assert result.shapley.tolist() == pytest.approx(exact, abs=0.006)
        assert result.shapley.sum().item() == pytest.approx(1, abs=1e-12)


@both_methods
@pytest.mark.parametrize("seed", range(9))
def test_any_clusters_and_groups_of_a_linear_model(method, seed):
    random = np.random.default_rng(seed)
    cluster, group = random.integers(1 + seed % 3, size=8), random.integers(7, size=8)
    matrix = np.corrcoef(random.normal(size=(8, 14))) * (cluster == cluster[:, None])
    members = [np.flatnonzero(group == g).tolist() for g in dict.fromkeys(group)]
    groups = {f"g{g}": [f"x{i + 1}" for i in own] for g, own in enumerate(members)}
    weights = random.normal(size=8)
    result = method(weighted(weights), problem_of(matrix, NORMAL, groups), 4096, seed=seed)
    assert_agrees(result, linear_gaussian(weights, matrix, members))


@pytest.mark.parametrize("cluster", [4, 100])
def test_a_hundred_factors(cluster):
    weights, matrix = 1 / np.arange(1.0, 101), correlation(100, cluster)
    problem = problem_of(matrix, NORMAL)
    result = METHODS["indices"](weighted(weights), problem, 1024, seed=0)
    assert_agrees(result, linear_gaussian(weights, matrix), errors=6)
    result = sa.shapley(weighted(weights), problem, 1024, seed=0)
    if cluster == 100:
        assert result.shapley[50:].abs().max() < 0.01 < 0.2 < result.shapley[0]
        return
    parts = weights.reshape(-1, 4)
    shares = [
        linear_gaussian(w, matrix[:4, :4])["shapley"] * (w @ matrix[:4, :4] @ w) for w in parts
    ]
    assert_agrees(result, {"shapley": np.ravel(shares) / np.sum(shares)}, errors=6)


def test_agreement_with_openturns_for_other_marginals():
    """After a Rosenblatt transform, the first variable has the full indices and the last the
    independent ones. For three factors those give the Shapley effects too."""
    ot = pytest.importorskip("openturns")

    def model(x):
        return x[:, 0] * x[:, 1] + 4 * x[:, 2] ** 2 * x[:, 0]

    spearman = np.array([[1, 0.6, -0.4], [0.6, 1, 0.1], [-0.4, 0.1, 1]])
    marginals = [ot.Uniform(-1, 1), ot.LogNormal(0, 0.4), ot.Beta(2, 3, 0, 1)]
    theirs, n = {name: np.zeros(3) for name in INDICES}, 2**14
    ot.RandomGenerator.SetSeed(0)
    ot.ResourceMap.SetAsString("SobolIndicesExperiment-SamplingMethod", "QMC")
    standard = ot.SobolIndicesExperiment(ot.Normal(3), n).generate()
    for first in range(3):
        order = np.roll(range(3), -first)
        ranks = ot.CorrelationMatrix(spearman[np.ix_(order, order)])
        copula = ot.NormalCopula(ot.NormalCopula.GetCorrelationFromSpearmanCorrelation(ranks))
        law = ot.JointDistribution([marginals[i] for i in order], copula)
        x = np.array(law.getInverseIsoProbabilisticTransformation()(standard))[:, order.argsort()]
        found = ot.MartinezSensitivityAlgorithm(standard, model(x)[:, None], n)
        firsts, totals = found.getFirstOrderIndices(), found.getTotalOrderIndices()
        theirs["first_order"][first], theirs["full_total_order"][first] = firsts[0], totals[0]
        theirs["independent_first_order"][order[2]] = firsts[2]
        theirs["total_order"][order[2]] = totals[2]
    alone, last = theirs["first_order"], theirs["total_order"]
    ends = alone + last
    theirs["shapley"] = ends / 2 + (2 - ends.sum()) / 6

    factors = {"a": (-1, 1), "b": sa.LogNormal(0, 0.4), "c": sa.Beta(2, 3)}
    problem = sa.Problem(factors, dependence=sa.GaussianCopula(spearman, "spearman"))
    for method in sa.indices, sa.shapley:
        result = method(model, problem, tol=0.005, seed=0)
        for name in theirs.keys() & set(result.quantities):
            assert getattr(result, name).numpy() == pytest.approx(theirs[name], abs=0.01)


def test_intervals_cover():
    exact, hits = linear_gaussian(np.ones(3), R), []
    for seed in range(40):
        for method in METHODS.values():
            result = method(total, L, 1024, seed=seed)
            hits += [covered(result, n, exact[n]) for n in exact if n in result.quantities]
    assert 0.91 < np.mean(hits) < 0.99


@both_methods
@pytest.mark.parametrize("cluster", [2, 5])
def test_calls_of_any_size_run_the_same_rows(method, cluster):
    problem = problem_of(correlation(5, cluster))
    results = [
        method(lambda x: x.prod(1), problem, 32, seed=0, batch_size=size, dtype=torch.float64)
        for size in (None, 5, 8)
    ]
    for result in results[1:]:
        assert_same_intervals(result, results[0])


@both_methods
def test_many_outputs_and_an_idle_constant(method):
    problem = sa.Problem(
        dict.fromkeys("abc", NORMAL) | {"d": sa.Constant(1)},
        dependence=sa.GaussianCopula({("a", "b"): 0.5, ("a", "c"): 0.8, ("b", "d"): 0.1}),
    )
    result = method(lambda x: total(x)[:, None] * torch.arange(1, 21), problem, 1024, seed=0)
    for name, exact in linear_gaussian(np.ones(3), R).items():
        if name in result.quantities:
            values = getattr(result, f"aggregate_{name}")
            assert values.tolist() == pytest.approx([*exact, 0], abs=0.05)
            assert_close(getattr(result, name), values[:, None].expand(4, 20), atol=1e-5, rtol=0)
            assert values[3] == 0


@pytest.mark.parametrize("method", [sa.indices, sa.shapley])
def test_a_study_grows_from_its_checkpoint(method, tmp_path):
    options = {"seed": 0, "checkpoint": tmp_path / "study"}
    early = method(total, L, tol=0.02, **options)
    later = method(total, L, tol=0.005, **options)
    assert later.n > early.n
    assert_same_intervals(later, method(total, L, tol=0.005, seed=0))
    assert method(total, L, tol=0.02, **options).n == later.n
    with pytest.raises(ValueError, match="another problem"):
        method(total, problem_of(R * 0.5 + np.eye(3) / 2, NORMAL), tol=0.02, **options)


@pytest.mark.parametrize("method", [sa.indices, sa.shapley])
def test_a_stored_checkpoint_resumes(method, tmp_path):
    stored = FIXTURES / "dependence" / f"{method.__name__}-v2.safetensors"
    options = {"tol": 0.02, "seed": 0, "dtype": torch.float64}
    rows = []

    def counted(x):
        rows.append(len(x))
        return total(x)

    resumed = method(counted, L, checkpoint=shutil.copy(stored, tmp_path), **options)
    assert sum(rows) < resumed.evaluations
    assert_same_intervals(resumed, method(total, L, **options))


def test_a_stored_result_keeps_its_meanings():
    result = sa.load(FIXTURES / "dependence" / "indices-v2.json")
    assert_agrees(result, linear_gaussian(np.ones(3), R))
    assert "total_order is the independent total" in " ".join(str(result).split())


@both_methods
def test_a_field_by_name_with_a_dict_of_outputs(method):
    problem = sa.Problem({"u": sa.Field(NORMAL, 3)}, dependence=sa.GaussianCopula(R))
    model = sa.named_model(lambda u: {"sum": u.sum(1), "first": u[:, 0]})
    result = method(model, problem, 1024, seed=0)
    assert_agrees(result.select("sum"), linear_gaussian(np.ones(3), R))
    assert_agrees(result.select("first"), linear_gaussian(np.eye(3)[0], R))


@both_methods
def test_each_member_of_an_ensemble(method):
    weights = [1.0, 1, 1], [1.0, 2, -1]
    result = method(sa.ensemble([weighted(each) for each in weights]), L, 1024, seed=0)
    for member, own in zip(result.members, weights, strict=True):
        assert_agrees(member, linear_gaussian(np.array(own), R))


@both_methods
@pytest.mark.parametrize("cluster", [4, 20])
def test_a_network_gets_the_rows_that_a_function_does(method, cluster):
    """The shortcut's trial sees only a block's first rows, and the full indices' come later."""
    net, problem = torch.nn.Linear(20, 1, bias=False), problem_of(correlation(20, cluster), NORMAL)
    net.weight.data = 1 / torch.arange(1.0, 21)[None]
    result, plain = (method(net, problem, 64, seed=0, shortcut=each) for each in (None, False))
    assert result.to_pandas().to_numpy() == pytest.approx(plain.to_pandas().to_numpy(), abs=1e-4)


def test_rtol_and_the_budget():
    result = sa.indices(total, L, tol=None, rtol=0.02, seed=0)
    assert result.converged
    assert (result.interval("total_order")[1] < 1.02 * result.total_order).all()
    with pytest.warns(UserWarning, match="Not converged"):
        result = sa.indices(total, L, tol=1e-4, max_evaluations=3000, seed=0)
    assert (result.converged, result.evaluations) == (False, 2048)
    with pytest.raises(ValueError, match="256 or more"):
        sa.indices(total, L, max_evaluations=100)
    with pytest.raises(ValueError, match="gradients needs independent"):
        sa.indices(total, L, gradients=True)
    with pytest.raises(ValueError, match=r"noisy needs independent.*Seed"):
        sa.indices(total, L, noisy=True)


def test_a_saved_result_still_explains_itself(tmp_path):
    result = sa.indices(total, L, seed=0)
    result.save(tmp_path / "r.json")
    assert str(sa.load(tmp_path / "r.json")) == str(result)
    text = " ".join(str(result).split())
    assert all(f"{name} is" in text for name in INDICES)
    assert "does not make a factor harmless" in text
    assert result.ranking().names == ("x1", "x3", "x2")
    with pytest.raises(ValueError, match="needs independent"):
        result.effective_dimension()


def test_the_order_survives_half_precision():
    rows = [
        sa.ShapleyDesign(sa.Problem.uniform(300), 2, seed=0).samples(dtype=dtype).double()
        for dtype in (torch.bfloat16, torch.float64)
    ]
    assert_close(*rows, atol=0.01, rtol=0)
    assert ((rows[1].view(2, 301, 300).diff(dim=1) != 0).sum(2) == 1).all()


@pytest.mark.parametrize("problem", [L, sa.Problem.uniform(3)], ids=["dependent", "independent"])
def test_the_design_has_the_methods_rows(problem):
    design = sa.ShapleyDesign(problem, 1024, seed=3)
    y = total(design.samples())
    assert_same_intervals(design.analyze(y), sa.shapley(total, problem, 1024, seed=3))
    with pytest.raises(ValueError, match="do not follow"):
        design.analyze(y[np.random.default_rng(0).permutation(len(y))])


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    lines = [f'{name} = {{distribution = "normal", mean = 0, std = 1}}' for name in "abc"]
    joint = 'correlation = [["a", "b", 0.5], ["a", "c", 0.8]]'
    Path("p.toml").write_text("\n".join(["[factors]", *lines, "[dependence]", joint]))
    Path("m.py").write_text("def f(x):\n    return x.sum(1)\n")
    assert main("sample shapley p.toml -n 1024 --seed 0 -o x.csv".split()) == 0
    np.savetxt("y.csv", np.loadtxt("x.csv", delimiter=",", skiprows=1).sum(1))
    assert main("analyze x.csv y.csv -o r.json --plot r.png".split()) == 0
    assert_agrees(sa.load("r.json"), {"shapley": EFFECTS})
    for method, exact in {"shapley": {"shapley": EFFECTS}, "indices": {"total_order": OWN}}.items():
        assert (
            main(f"run p.toml m.py:f --method {method} --seed 0 -o r.json --csv r.csv".split()) == 0
        )
        assert_agrees(sa.load("r.json"), exact)
    assert main("run p.toml m.py:f".split()) != 0
    assert "the shapley method" in " ".join(capsys.readouterr().err.split())


ARGUMENTS = {
    "factor_mapping": {"region": lambda y: y > 0},
    "fixing_error": {"values": {"x1": 0.5}},
    "factor_fixing": {"budget": 0.1},
    "variance_cutting": {"target": 0.5},
}
IN_ONE_GROUP = problem_of(R, NORMAL, {"g": ["x1", "x2", "x3"]})


def takes_a_problem():
    """Every public function and class with such a parameter, in the registry or not."""
    public = [getattr(sa, name) for name in sa.__all__] + [entry.function for entry in REGISTRY]
    public.remove(sa.FactorFixing)  # an outcome, which only holds one
    public += [sa.functions.linear, sa.functions.product]
    return [
        each for each in dict.fromkeys(public) if callable(each) and "problem" in parameters(each)
    ]


def parameters(function):
    return inspect.signature(function).parameters


@pytest.mark.parametrize("problem", [L, IN_ONE_GROUP], ids=["across groups", "in a group"])
@pytest.mark.parametrize("function", takes_a_problem(), ids=lambda each: each.__name__)
def test_no_method_ignores_dependence(function, problem):
    x = np.random.default_rng(0).normal(size=(64, 3))
    offered = {
        "model": total,
        "problem": problem,
        "seed": 0,
        "x": x,
        "y": total(x),
        "weights": [1] * 3,
    }
    given = {name: value for name, value in offered.items() if name in parameters(function)}
    given |= ARGUMENTS.get(function.__name__, {})
    right = {sa.indices, sa.shapley, sa.ShapleyDesign, sa.output_distribution}
    if function not in right | ({sa.sobol, sa.SobolDesign} if problem is IN_ONE_GROUP else set()):
        with pytest.raises(ValueError, match="independent"):
            function(**given)
        return
    found = function(**given)
    result = found.analyze(total(found.samples())) if isinstance(function, type) else found
    assert result.variance.item() == pytest.approx(5.6, rel=0.05)  # and 3 if it were ignored


@pytest.mark.parametrize("method", [sa.sobol, sa.indices, sa.shapley])
def test_dependence_within_groups_keeps_the_usual_indices(method):
    matrix = np.array([[1, 0, -0.7], [0, 1, 0], [-0.7, 0, 1]])
    problem, net = problem_of(matrix, NORMAL, {"g": ["x1", "x3"]}), torch.nn.Linear(3, 1)
    torch.nn.init.ones_(net.weight)
    result = method(net, problem, seed=0)
    assert result.shortcut or method is sa.shapley
    assert result.evaluations == result.n * (3 if method is sa.shapley else 4)
    for name in {*INDICES, "shapley"} & set(result.quantities):
        assert getattr(result, name)[:, 0].tolist() == pytest.approx([0.375, 0.625], abs=0.01)
    with pytest.raises(ValueError, match="fitted estimator needs independent"):
        sa.sobol(net, problem, estimator="fitted")


@both_methods
def test_a_coarse_factor_gets_a_note(method):
    factors = {"switch": sa.Integer(0, 1), "count": sa.Integer(0, 99), "x": NORMAL}
    problem = sa.Problem(factors, dependence=sa.GaussianCopula(R))
    assert "For 'switch', with few values" in method(total, problem, 32, seed=0).notes[-1]


def test_the_example_shows_what_independence_gets_wrong():
    found = runpy.run_path(str(ROOT / "examples" / "correlated_inputs.py"))
    assert found["apart"].ranking().names[0] == "s1"
    assert "s1" not in found["effects"].ranking().names[:6]
    assert found["apart"].variance > 1.3 * found["on_real_rows"]
    assert found["together"].variance.item() == pytest.approx(found["on_real_rows"], rel=0.03)
