"""estimator="fitted" against closed forms, and against the usual estimator on the same runs."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import torchsa as sa
from tests.methods.hard_cases import beside_others, covered, hard_cases, of_wave
from torchsa._api.problem import factors_of
from torchsa._inputs.quantiles import quantile_map
from torchsa._methods.fitted.basis import Basis

CPU = torch.device("cpu")
DISTRIBUTIONS = [
    sa.Uniform(-3, 5),
    sa.Normal(1e4, 2),
    sa.TruncatedNormal(0, 1, -1, 2),
    sa.LogUniform(0.01, 10),
    sa.Triangular(0, 0.2, 1),
    sa.Beta(0.5, 2),
    sa.Integer(3, 9),
    sa.Integer(0, 999),
    sa.Integer(0, 10**7),
    sa.Categorical([5, 0, 2, 7], [0.2, 0.3, 0.5, 0]),
    sa.Empirical(np.random.default_rng(0).normal(size=500).round(2)),
    stats.poisson(3),
    stats.cauchy(),
]


def fitted(model, problem, n=1024, **options):
    options = {"estimator": "fitted", "seed": 0, "dtype": torch.float64} | options
    return sa.sobol(model, problem, n, **options)


def error(result, exact, name="first_order"):
    return (getattr(result, name) - torch.as_tensor(getattr(exact, name))).abs()


@pytest.mark.parametrize("distribution", DISTRIBUTIONS, ids=lambda each: type(each).__name__)
def test_a_basis_is_orthonormal_under_the_values_that_are_drawn(distribution):
    factors, levels = (
        factors_of(sa.Problem({"x": distribution})),
        (torch.arange(2**18) + 0.5).double(),
    )
    x = quantile_map(factors, CPU, torch.float64)(levels[:, None] / 2**18)
    functions = Basis(factors, 8).at(x, torch.tensor([0]))[0]
    count = min(8, len(x.unique()) - 1)
    expected = torch.diag((torch.arange(8) < count).double())
    assert_close(functions.T @ functions / len(x), expected, atol=0.02, rtol=0)
    assert functions.mean(0).abs().max() < 1e-3


def test_an_additive_model_is_exact_from_few_runs():
    problem = sa.Problem(
        {"a": (0, 1), "b": sa.LogNormal(0, 0.5), "c": sa.Categorical([0, 1, 2], [0.5, 0.25, 0.25])}
    )
    result = fitted(lambda x: 3 * x[:, 0] + x[:, 1] + (x[:, 2] == 1), problem, 128)
    parts = torch.tensor([9 / 12, (np.exp(0.25) - 1) * np.exp(0.25), 3 / 16], dtype=torch.float64)
    assert_close(result.first_order, parts / parts.sum(), atol=1e-3, rtol=0)
    assert_close(result.total_order, parts / parts.sum(), atol=1e-3, rtol=0)
    assert_close(result.variance, parts.sum(), atol=0, rtol=2e-3)


@pytest.mark.parametrize("replicates", [None, 8])
def test_small_first_order_indices_come_out_of_the_noise(replicates):
    network = sa.functions.relu_network(300, decay=0.5, seed=1)
    both = sa.sobol(
        network,
        network.problem,
        1024,
        seed=0,
        replicates=replicates,
        estimator=["fitted", "saltelli2010"],
    )
    relative = [
        ((values - network.first_order).abs() / network.total_order).median()
        for values in (both.first_order, both.first_order_saltelli2010)
    ]
    assert relative[0] < 0.04 < 0.4 < relative[1]
    assert 0.92 < covered(both, network).mean() < 0.995


def test_a_design_without_replicates_has_no_bias_from_squared_noise(ishigami):
    """x3 has no main effect, and large interactions, which a sum of squares would show as one."""
    for sampler in "sobol", "monte_carlo":
        runs = (fitted(ishigami, ishigami.problem, 256, seed=s, sampler=sampler) for s in range(20))
        assert abs(np.mean([float(result.first_order[2]) for result in runs])) < 0.003


def test_an_effect_finer_than_the_basis_is_not_lost():
    case = beside_others(lambda x: torch.sin(1000 * x) / 2, of_wave(1000) / 4)
    assert error(fitted(case.model, case.problem, 4096, replicates=8), case).max() < 0.04


@pytest.mark.parametrize("name", hard_cases())
def test_intervals_cover_in_hard_cases(name):
    case, n = hard_cases()[name], 4096 if name == "rare" else 512
    runs = (fitted(case.model, case.problem, n, seed=seed, replicates=8) for seed in range(25))
    coverage = torch.stack([covered(result, case) for result in runs]).mean(0)
    assert coverage.mean() > 0.9
    assert coverage.min() >= 0.8


def test_a_tail_beyond_the_sample_widens_the_variance_and_the_aggregates():
    case = hard_cases()["growth"]

    def twice(x):
        return case.model(x)[:, None] * x.new_tensor([1, 3])

    exact = {
        "variance": torch.tensor([1, 9]) / 12 / case.first_order[0],
        "mean_dimension": case.total_order.sum(),
        "aggregate_total_order": torch.as_tensor(case.total_order),
    }
    results = [fitted(twice, case.problem, 512, seed=seed, replicates=8) for seed in range(20)]
    for name, truth in exact.items():
        ends = [result.interval(name) for result in results]
        held = torch.stack([(low <= truth) & (truth <= high) for low, high in ends])
        assert held.double().mean(0).min() >= 0.85, name


def test_a_group_keeps_the_interactions_among_its_members(ishigami):
    factors = dict(zip(ishigami.problem.names, ishigami.problem.distributions, strict=True))
    problem = sa.Problem(factors | {"c": sa.Constant(1)}, groups={"g": ["x1", "x3"]})
    result = fitted(lambda x: ishigami(x[:, :3]), problem, 4096)
    expected = torch.tensor([1 - ishigami.first_order[1], ishigami.first_order[1], 0])
    assert_close(result.first_order, expected, atol=0.01, rtol=0)
    assert result.first_order[2] == result.std_error("total_order")[2] == 0


def test_outputs_do_not_affect_each_other_nor_do_their_units(ishigami):
    def model(x):
        y = ishigami(x)
        return torch.stack([y, 1e6 - 1e-3 * y, torch.ones_like(y)], 1)

    with pytest.warns(UserWarning, match="Output 2 is constant"):
        result = fitted(model, ishigami.problem, replicates=8)
    alone = fitted(ishigami, ishigami.problem, replicates=8)
    for name in "first_order", "total_order":
        for ends, expected in zip(result.interval(name), alone.interval(name), strict=True):
            assert_close(ends[:, :2], expected[:, None].expand(-1, 2), atol=1e-6, rtol=0)
        assert getattr(result, name)[:, 2].isnan().all()
        assert_close(result.interval(f"aggregate_{name}"), alone.interval(name), atol=1e-6, rtol=0)


def test_many_outputs_get_a_smaller_basis_and_right_indices():
    weights = torch.rand(30, 1500, generator=torch.Generator().manual_seed(0))
    result = sa.sobol(
        lambda x: x @ weights, sa.Problem.uniform(30), 128, estimator="fitted", seed=0
    )
    assert_close(result.first_order, (weights**2 / (weights**2).sum(0)).double(), atol=2e-3, rtol=0)


@pytest.mark.parametrize("n", [2, 3, 8, 100])
@pytest.mark.filterwarnings("ignore:.*power of two")
def test_a_tiny_study_gives_numbers(ishigami, n):
    assert fitted(ishigami, ishigami.problem, n).first_order.isfinite().all()


def test_batches_and_resuming_change_nothing(ishigami):
    whole = fitted(ishigami, ishigami.problem)
    resumed = fitted(
        ishigami, ishigami.problem, batch_size=70, resume=fitted(ishigami, ishigami.problem, 128)
    )
    assert_close(resumed.interval("first_order"), whole.interval("first_order"))


def test_a_design_and_its_bare_rows_give_what_the_model_does(ishigami):
    design = sa.SobolDesign(ishigami.problem, 256, seed=0, second_order=True)
    x = design.samples(dtype=torch.float64)
    expected = fitted(ishigami, ishigami.problem, 256, second_order=True)
    for each in design, sa.SobolDesign.from_samples(ishigami.problem, x):
        result = each.analyze(ishigami(x), estimator="fitted")
        assert_close(result.interval("first_order"), expected.interval("first_order"))
        assert_close(result.second_order, design.analyze(ishigami(x)).second_order)


def test_salibs_runs_give_sharper_indices_than_salib_does():
    sample, analyze = (pytest.importorskip(f"SALib.{part}.sobol") for part in ("sample", "analyze"))
    f = sa.functions.g()
    salib = {"num_vars": 8, "names": list(f.problem.names), "bounds": [[0, 1]] * 8}
    ours = theirs = 0
    for seed in range(1, 5):
        x = sample.sample(salib, 256, calc_second_order=False, seed=seed)
        y = f(torch.from_numpy(x)).numpy()
        ours += error(
            sa.SobolDesign.from_samples(f.problem, x).analyze(y, estimator="fitted"), f
        ).sum()
        found = analyze.analyze(salib, y, calc_second_order=False, num_resamples=2)["S1"]
        theirs += np.abs(found - f.first_order.numpy()).sum()
    assert ours < theirs / 1.5


def test_rows_of_another_distribution_are_not_fitted():
    x = sa.SobolDesign(sa.Problem({"a": sa.Beta(5, 5), "b": (0, 1)}), 1024, seed=0).samples()
    design = sa.SobolDesign.from_samples(sa.Problem({"a": (0, 1), "b": (0, 1)}), x)
    with pytest.warns(UserWarning, match="do not follow the problem's distribution for 'a'"):
        result = design.analyze(x.sum(1), estimator="fitted")
    assert result.first_order[0] == pytest.approx((1 / 44) / (1 / 44 + 1 / 12), abs=0.01)


@pytest.mark.parametrize(
    "options", [{"totals_only": True}, {"scheme": "winding"}, {"differentiable": True}]
)
def test_what_cannot_be_fitted_is_refused(ishigami, options):
    with pytest.raises(ValueError, match="estimator='fitted'"):
        fitted(ishigami, ishigami.problem, **options)


def test_a_table_of_noisy_first_order_indices_names_the_remedy(ishigami):
    network = sa.functions.relu_network(300, decay=1, seed=1)
    table = " ".join(str(sa.sobol(network, network.problem, 256, seed=0)).split())
    assert "of 300 first-order indices are noise" in table
    assert "estimator='fitted'" in table
    assert "are noise" not in str(
        sa.sobol(network, network.problem, 256, seed=0, estimator="fitted")
    )
    assert "are noise" not in str(sa.sobol(ishigami, ishigami.problem, 256, seed=0))


@pytest.mark.parametrize(
    "more",
    [
        {"subsets": [["x1", "x3"], ["x1", "x2", "x3"]]},
        {"second_order": True, "pair_totals": True},
        {"estimator": ["fitted", "azzini"]},
    ],
)
def test_further_rows_leave_the_fit_alone_and_keep_their_own_formulas(more):
    f = sa.functions.ishigami()
    alone, result = fitted(f, f.problem, 256), fitted(f, f.problem, 256, **more)
    usual = fitted(f, f.problem, 256, **more | {"estimator": "saltelli2010"})
    for name in usual.quantities:
        expected = alone if name in alone.quantities else usual
        assert_close(getattr(result, name), getattr(expected, name))
