"""`chaos` against closed forms and OpenTURNS."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

import torchsa as sa
from benchmarks.chaos import exact, sobol_rows, theirs
from tests.helpers import assert_same_intervals, covered
from torchsa._api.problem import factors_of
from torchsa._methods.chaos import fit
from torchsa._methods.chaos.basis import Basis, laws_of

CUBE = sa.Problem.uniform(3, -1, 1)
FIRST, TOTAL, SHAPLEY = [5 / 8, 1 / 6, 0], [5 / 6, 1 / 6, 5 / 24], [35 / 48, 1 / 6, 5 / 48]


def quadratic(x):
    return x[:, 0] + x[:, 1] ** 2 + x[:, 0] * x[:, 2]


def rows(n=64, k=3, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, (n, k))


@pytest.fixture
def few_candidates(monkeypatch):
    monkeypatch.setattr(fit, "CANDIDATES", 60)


@pytest.fixture(scope="module")
def result():
    return sa.chaos(rows(), quadratic(rows()), CUBE, seed=0)


def test_a_polynomial_has_its_exact_indices(result):
    for name, expected in ("first_order", FIRST), ("total_order", TOTAL), ("shapley", SHAPLEY):
        assert_allclose(getattr(result, name), expected, atol=1e-10)
        assert covered(result, name, np.array(expected)).all()
    pairs = [[np.nan, 0, 5 / 24], [0, np.nan, 0], [5 / 24, 0, np.nan]]
    assert_allclose(result.second_order, pairs, atol=1e-10)
    assert_allclose(
        [result.mean, result.variance, result.fit_error], [1 / 3, 8 / 15, 0], atol=1e-10
    )


def test_the_curves_are_the_components(result):
    first, second, third = result.grid
    assert_allclose(result.main_effect, [first, second**2 - 1 / 3, 0 * third], atol=1e-9)


def test_the_model_is_a_module_with_gradients(result):
    x = torch.from_numpy(rows(seed=1)).requires_grad_()
    y = pickle.loads(pickle.dumps(result)).model(x)
    assert_allclose(y.detach(), quadratic(x).detach(), atol=1e-10)
    assert_allclose(torch.autograd.grad(y.sum(), x)[0][:, 2], x[:, 0].detach(), atol=1e-9)
    assert_allclose(sa.sobol(result.model, CUBE, seed=0).total_order, TOTAL, atol=0.01)
    with pytest.raises(ValueError, match=r"\[rows, 3\]"):
        result.model(x[:, :2])


def test_a_result_is_saved_and_plotted(result, tmp_path):
    result.save(tmp_path / "r.json")
    loaded = sa.load(tmp_path / "r.json")
    assert str(loaded) == str(result)
    assert_same_intervals(loaded, result, set(result.quantities) - {"grid"}, equal_nan=True)
    assert len(loaded.plot("main_effects").lines) >= 3


@pytest.mark.parametrize(("name", "within"), [("ishigami", 1e-6), ("borehole", 2e-4), ("g", 1e-2)])
def test_256_runs_give_the_indices(name, within):
    f = getattr(sa.functions, name)()
    found = sa.chaos(*sobol_rows(f, 256, 0), f.problem, seed=0)
    assert_allclose(exact(found), exact(f), atol=within)


def test_openturns_agrees():
    pytest.importorskip("openturns")
    problem = sa.Problem({"a": (1, 3), "b": sa.Normal(0, 1), "c": (-2, 0)})
    x = sa.SobolDesign(problem, 128, seed=0).samples(dtype=torch.float64)[::5]
    y = x[:, 0].sqrt() * x[:, 1] + x[:, 1] ** 2 * x[:, 2] + (x[:, 2] / 2).exp()
    expected = theirs(x, y, problem, 1, 84, True)
    assert_allclose(exact(sa.chaos(x, y, problem, seed=0)), expected, atol=1e-4)


def test_idle_columns_do_not_hide_an_effect():
    f, x = sa.functions.ishigami(), torch.from_numpy(np.pi * rows(600, 20))
    found = sa.chaos(x, f(x[:, :3]), sa.Problem.uniform(20, -np.pi, np.pi), seed=0)
    assert_allclose(exact(found), np.pad(exact(f), ((0, 0), (0, 17))), atol=1e-4)


@pytest.mark.parametrize(
    ("given", "law"),
    [
        (sa.Normal(1e6, 2), stats.norm(1e6, 2)),
        (sa.LogNormal(0, 0.5), stats.lognorm(0.5)),
        (sa.Beta(2, 5), stats.beta(2, 5)),
        (sa.Triangular(0, 0.2, 1), stats.triang(0.2)),
        (sa.Integer(0, 6), stats.randint(0, 7)),
        (stats.poisson(3), stats.poisson(3)),
    ],
)
@pytest.mark.parametrize("squeezes", [False, True])
def test_the_basis_is_orthonormal_under_scipys_density(given, law, squeezes):
    basis = Basis(laws_of(factors_of(sa.Problem({"a": given}))), squeezes)
    if hasattr(law, "pmf"):
        x = np.arange(40.0)
        weights = law.pmf(x)
    else:
        x = np.linspace(law.ppf(1e-14), law.isf(1e-14), 20_001)
        weights = law.pdf(x) * (x[1] - x[0])
    values = basis(torch.from_numpy(x[:, None]), np.arange(3)).numpy()
    assert_allclose(values * weights @ values.T, np.eye(3), atol=1e-4)


@pytest.mark.usefixtures("few_candidates")
class TestSmallFits:
    def test_a_frame_is_matched_by_name_and_label(self):
        kinds = sa.Categorical(["sand", "clay", "rock"], [0.5, 0.25, 0.25])
        problem = sa.Problem({"depth": (-1, 1), "soil": kinds})
        soil = np.resize(["rock", "sand", "clay"], 90)
        frame = pd.DataFrame({"soil": soil, "note": 0, "depth": rows(90)[:, 0]})
        slope = frame.soil.map({"sand": 0.0, "clay": 4.0, "rock": -2.0})
        found = sa.chaos(frame, slope * frame.depth, problem, seed=0)
        # The slope has the mean 1/2 and the mean square 5.
        assert_allclose(exact(found), [[0.05, 0], [1, 0.95]], atol=1e-9)
        assert found.plot("main_effects", factor="soil").get_xticklabels()[1].get_text() == "clay"
        for soil, fault in ("mud", "never takes, such as 'mud'"), ("sand", "in no row"):
            with pytest.raises(ValueError, match=fault):
                sa.chaos(frame.replace("rock", soil), frame.depth, problem)

    def test_without_a_problem_the_columns_have_their_own_distributions(self):
        x = rows(80)
        frame = pd.DataFrame({"a": x[:, 0] ** 3, "b": np.where(x[:, 1] > 0.4, "on", "off"), "c": 1})
        parts = np.stack([frame.a, frame.b == "on", np.zeros(80)])
        found = sa.chaos(frame, parts.sum(0), seed=0)
        assert_allclose(found.total_order, parts.var(1) / parts.var(1).sum(), atol=1e-9)

    def test_groups_and_many_outputs(self):
        problem = sa.Problem(dict.fromkeys("abc", (-1, 1)), groups={"g": ["a", "c"]})
        x, slopes = rows(), np.linspace(1, 2, 40).reshape(8, 5)
        y = quadratic(x)[:, None, None] * slopes
        y[:, 0, 0], y[:, 0, 1] = 7, 1e-9 * x[:, 1]
        with pytest.warns(UserWarning, match="constant"):
            found = sa.chaos(x, y, problem, seed=0)
        assert found.names == ("g", "b")
        assert found.first_order[:, 0, 0].isnan().all()
        assert_allclose(found.first_order[:, 0, 1], [0, 1], atol=1e-9)
        assert_allclose(found.first_order[:, 7, 4], [5 / 6, 1 / 6], atol=1e-9)
        assert_allclose(found.aggregate_shapley, [5 / 6, 1 / 6], atol=1e-9)
        assert_allclose(found.model(torch.from_numpy(x)), y, atol=1e-9)

    def test_a_cap_on_the_order_leaves_interactions_as_misfit(self):
        x = rows(2000)
        with pytest.warns(UserWarning, match="The fit is poor: it misses 2"):
            found = sa.chaos(x, quadratic(x), CUBE, max_order=1, seed=0)
        assert found.total_order.equal(found.first_order)
        assert covered(found, "fit_error", 5 / 24)
        assert covered(found, "total_order", np.array(TOTAL)).all()
        assert_allclose(found.first_order, FIRST, atol=0.03)
        assert "The fit is poor" in str(found)

    @pytest.mark.filterwarnings("ignore:The fit is poor")
    def test_noise_is_not_fitted(self):
        found = sa.chaos(rows(100, 10), rows(100, 1, seed=1)[:, 0], seed=0)
        assert found.fit_error > 0.9
        assert found.total_order.max() < 0.1

    def test_more_rows_than_are_searched(self):
        x = rows(6000)
        y = quadratic(x) + 0.1 * np.random.default_rng(1).normal(size=6000)
        found = sa.chaos(x, y, CUBE, seed=0)
        assert_allclose(found.fit_error, 0.01 / (8 / 15 + 0.01), rtol=0.15)
        assert_allclose(found.first_order, np.array(FIRST) / (1 + 0.15 / 8), atol=0.005)

    def test_a_seed_may_own_all_that_the_fit_misses(self):
        problem = sa.Problem({"a": (-1, 1), "seed": sa.Seed()})
        rng = np.random.default_rng(0)
        x = np.stack([rows(1000)[:, 0], rng.integers(2**24, size=1000)], 1)
        found = sa.chaos(x, x[:, 0] + 0.15 * rng.normal(size=1000), problem, seed=0)
        assert_allclose(found.interval("first_order")[1][1], 0.0225 / (0.0225 + 1 / 3), rtol=0.15)

    def test_intervals_hold_the_error_of_the_columns_distributions(self):
        scores = []
        for seed in range(12):
            found = sa.chaos(x := rows(128, seed=seed), quadratic(x), seed=0)
            scores.append(
                (found.total_order.numpy() - TOTAL) / found.std_error("total_order").numpy()
            )
        assert 0.75 < np.sqrt(np.mean(np.square(scores))) < 1.3

    @pytest.mark.parametrize("tie", [lambda a, b: a + 2 * b, lambda a, b: a**2, lambda a, b: a])
    def test_dependent_columns_are_named(self, tie):
        x = rows(400)
        x[:, 2] = tie(x[:, 0], x[:, 2])
        with pytest.warns(UserWarning, match="'x1' and 'x3' are dependent"):
            sa.chaos(x, x.sum(1), seed=0)

    @pytest.mark.filterwarnings("ignore:The fit is poor")
    def test_rows_from_another_distribution_are_noticed(self):
        with pytest.warns(UserWarning, match="times the variance"):
            sa.chaos(x := rows() / 3, quadratic(x), CUBE, seed=0)

    def test_failed_rows_can_be_dropped(self):
        y = np.where(np.arange(64) < 5, np.nan, quadratic(rows()))
        with pytest.warns(UserWarning, match="Dropped"):
            found = sa.chaos(rows(), y, CUBE, on_invalid="drop", seed=0)
        assert_allclose(found.total_order, TOTAL, atol=1e-9)


@pytest.mark.parametrize(
    ("x", "options", "fault"),
    [
        (2 * rows(), {"problem": CUBE}, "'x1' has .* values that its factor never takes"),
        (rows(k=4), {"problem": CUBE}, "4 columns for 3 factors"),
        (pd.DataFrame(rows(), columns=["x2", "x1", "z"]), {"problem": CUBE}, "no column for 'x3'"),
        (rows(), {"problem": CUBE, "names": "abc"}, "The problem has the names"),
        (rows(), {"max_order": 0}, "max_order must be at least 1"),
        (rows(), {"categorical": [0]}, "64 categories"),
        (rows(k=1001), {}, "at most 1,000 columns"),
    ],
)
def test_bad_input_is_refused(x, options, fault):
    with pytest.raises(ValueError, match=fault):
        sa.chaos(x, np.arange(64.0), **options)
