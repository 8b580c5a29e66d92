"""Rankings, effective dimension, the error of fixing, and the choice of factors to fix."""

import itertools
import math

import numpy as np
import pytest
import torch

import torchsa as sa
from torchsa._results.quantity import Quantity

G = sa.functions.g()


def result_with(error, **indices):
    """A result that holds these indices, each with the same standard error."""
    axes = {0: (), 1: ("factor",), 2: ("factor", "other_factor")}
    quantities = {}
    for name, values in indices.items():
        value = torch.as_tensor(values, dtype=torch.float64)
        errors = torch.as_tensor(error, dtype=torch.float64).expand_as(value)
        quantities[name] = Quantity(value, errors, axes[value.ndim])
    return sa.Result(
        method="test",
        names=[f"x{i + 1}" for i in range(len(next(iter(indices.values()))))],
        quantities=quantities,
        degrees_of_freedom=math.inf,
        output_shape=(),
        output_names=None,
        n=2,
        evaluations=2,
        seed=0,
        settings={},
    )


def g_anova(a):
    """The index of every subset of G's factors."""
    parts = 1 / 3 / (1 + np.asarray(a)) ** 2
    subsets = [u for d in range(len(a)) for u in itertools.combinations(range(len(a)), d + 1)]
    return {u: parts[list(u)].prod() / ((1 + parts).prod() - 1) for u in subsets}


def closed(anova, factors):
    return sum(index for u, index in anova.items() if set(u) <= set(factors))


def exact_dimensions(anova, k, share):
    sizes = range(1, k + 1)
    best = [max(closed(anova, u) for u in itertools.combinations(range(k), d)) for d in sizes]
    up_to = [sum(index for u, index in anova.items() if len(u) <= d) for d in sizes]
    return [1 + sum(part < share for part in parts) for parts in (best, up_to)]


def assert_bounds_hold(dimension, exact):
    assert dimension.truncation[0] <= exact[0] <= dimension.truncation[1]
    assert dimension.superposition[0] <= exact[1] <= dimension.superposition[1]


def two_outputs(x):
    """Each of the first two outputs needs a factor of its own; the third is constant."""
    return torch.stack([100 * x[:, 0] + x[:, 2], x[:, 1] + x[:, 2] / 100, 0 * x[:, 0]], 1)


def test_ranking_ties_what_the_intervals_cannot_separate():
    f = sa.functions.linear([1, 3, 0, 3])
    ranking = sa.sobol(f, f.problem, 1024, seed=0).ranking()
    assert ranking.by == "first_order"
    assert [set(tier) for tier in ranking.tiers] == [{"x2", "x4"}, {"x1"}, {"x3"}]
    assert (ranking.best, ranking.worst) == ((1, 1, 3, 4), (2, 2, 3, 4))
    assert "1-2" in repr(ranking)


@pytest.mark.parametrize("seed", range(10))
def test_places_and_tiers_match_pairwise_comparisons(seed):
    rng = np.random.default_rng(seed)
    result = result_with(rng.random(12) ** 3 / 20, total_order=rng.random(12).round(1))
    ranking = result.ranking()
    order = [result.names.index(name) for name in ranking.names]
    low, high = (end[order] for end in result.interval("total_order"))
    ahead = low[:, None] > high
    assert ranking.best == tuple((1 + ahead.sum(0)).tolist())
    assert ranking.worst == tuple((12 - ahead.sum(1)).tolist())
    cuts = [cut for cut in range(1, 13) if ahead[:cut, cut:].all()]
    assert list(itertools.accumulate(map(len, ranking.tiers))) == cuts


def test_ranking_of_very_many_factors_prints_briefly():
    ranking = result_with(0.01, mu_star=torch.linspace(0, 1, 100_000)).ranking()
    assert (ranking.by, ranking.names[0], len(ranking.tiers)) == ("mu_star", "x100000", 1)
    assert len(repr(ranking).splitlines()) < 25


def test_ranking_and_dimension_pick_an_output():
    with pytest.warns(UserWarning, match="constant"):
        result = sa.sobol(
            two_outputs, sa.Problem.uniform(3), 1024, seed=0, output_names=list("uvw")
        )
    assert result.ranking().names[0] == "x1"
    assert result.ranking("total_order", output="v").names[0] == "x2"
    assert result.effective_dimension(0.9).truncation == (1, 1)
    assert result.effective_dimension(0.9, output=1).mean == pytest.approx(1, abs=0.02)
    for method in result.ranking, result.effective_dimension:
        with pytest.raises(ValueError, match="constant output"):
            method(output="w")
    with pytest.raises(ValueError, match="by must be one of"):
        result.ranking("variance")
    with pytest.raises(ValueError, match="share"):
        result.effective_dimension(99)


@pytest.mark.parametrize("seed", range(40))
def test_dimension_bounds_hold_for_any_decomposition(seed):
    rng = np.random.default_rng(seed)
    k = 1 + seed % 6
    subsets = list(g_anova([0] * k))
    weights = rng.random(len(subsets)) ** rng.choice([1, 8, 40])
    anova = dict(zip(subsets, weights / weights.sum(), strict=True))
    exact = {
        "first_order": [anova[i,] for i in range(k)],
        "total_order": [sum(s for u, s in anova.items() if i in u) for i in range(k)],
        "second_order": [
            [anova.get((min(i, j), max(i, j)), 0) for j in range(k)] for i in range(k)
        ],
    }
    names = list(exact)
    for share, error in itertools.product((0.3, 0.6, 0.9, 0.99), (0, 0.003)):
        truth = exact_dimensions(anova, k, share)
        for known in names[:1], names[1:2], names[:2], names:
            result = result_with(error, **{name: exact[name] for name in known})
            assert_bounds_hold(result.effective_dimension(share), truth)


@pytest.mark.parametrize("a", [(0, 1, 4.5, 9, 99, 99), (0,) * 6, (9,) * 6, (0, 0, 3, 3, 3, 9)])
def test_estimated_dimension_bounds_hold_for_g(a):
    f, anova = sa.functions.g(a), g_anova(a)
    for n, second_order in itertools.product((512, 4096), (False, True)):
        result = sa.sobol(f, f.problem, n, seed=0, second_order=second_order)
        for share in 0.5, 0.9, 0.99:
            assert_bounds_hold(result.effective_dimension(share), exact_dimensions(anova, 6, share))
    mean = sum(len(u) * index for u, index in anova.items())
    result = sa.sobol(f, f.problem, 2**16, seed=0)
    assert result.effective_dimension().mean == pytest.approx(mean, rel=0.05)


def test_dimension_bounds_are_tight_where_the_indices_settle_them():
    f = sa.functions.ishigami()
    dimension = sa.sobol(f, f.problem, 2**14, seed=0).effective_dimension(0.95)
    assert (dimension.truncation, dimension.superposition) == ((3, 3), (2, 2))
    b = sa.functions.b()
    indices = {"first_order": b.first_order, "total_order": b.total_order}
    without = result_with(0, **indices).effective_dimension(0.85)
    with_pairs = result_with(0, **indices, second_order=b.second_order).effective_dimension(0.85)
    assert with_pairs.truncation[1] == 8 < without.truncation[1]
    assert with_pairs.superposition == (2, 2)
    assert result_with(0, first_order=[0.5, 0.5]).effective_dimension().mean is None


@pytest.mark.parametrize(("value", "exact"), [(0, 0.041842), (0.25, 0.010460)])
@pytest.mark.parametrize("replicates", [None, 8])
def test_fixing_error_of_g(value, exact, replicates):
    result = sa.fixing_error(G, G.problem, {"x4": value}, seed=0, replicates=replicates)
    low, high = result.interval("error")
    assert low < exact < high < 1.1 * exact
    assert result.evaluations == 2 * 4096


def test_fixing_error_is_at_least_the_total_and_twice_it_on_average():
    errors = torch.stack(
        [sa.fixing_error(G, G.problem, {"x4": (i + 0.5) / 32}, seed=0).error for i in range(32)]
    )
    assert errors.min() > 0.99 * G.total_order[3]
    assert errors.mean() == pytest.approx(0.02092, rel=0.01)


def test_fixing_error_of_a_group_in_small_batches():
    problem = sa.Problem(dict.fromkeys("abc", (0, 1)), {"both": ["a", "c"]})
    result = sa.fixing_error(lambda x: x.sum(1), problem, {"both": 1}, 256, seed=0, batch_size=1)
    assert result.error == pytest.approx((1 + 2 / 12) / (3 / 12), rel=0.03)


@pytest.mark.parametrize(
    ("values", "message"), [({}, "empty"), ({"x9": 0}, "x9"), ({"x1": 2}, "x1"), ([0], "mapping")]
)
def test_fixing_error_refuses_bad_values(values, message):
    with pytest.raises(ValueError, match=message):
        sa.fixing_error(G, G.problem, values)


def test_factor_fixing_of_g_leaves_the_bad_medians():
    rows = []
    fixing = sa.factor_fixing(lambda x: rows.append(len(x)) or G(x), G.problem, budget=0.03, seed=0)
    assert fixing.names == ("x4", "x5", "x6", "x7", "x8")
    assert fixing.interval[0] < 0.010879 < fixing.interval[1] <= 0.015
    assert fixing.error < fixing.expected_error == pytest.approx(2 * 0.010879, rel=0.05)
    assert fixing.error_bound(0.5) == pytest.approx(3 * 0.010879, rel=0.05)
    assert fixing.problem == G.problem.fix(fixing.values)
    assert fixing.evaluations == pytest.approx(sum(rows), rel=0.002)
    assert "The medians give an error of 0.06" in repr(fixing)


def test_given_values_are_kept_and_a_poor_choice_is_reported():
    with pytest.warns(UserWarning, match="over the budget"):
        fixing = sa.factor_fixing(G, G.problem, budget=0.03, values={"x4": 0.5, "x1": 0}, seed=0)
    assert fixing.values["x4"] == 0.5
    assert "x1" not in fixing.values
    assert fixing.error > 0.03


def test_factor_fixing_avoids_a_median_where_the_model_fails():
    problem = sa.Problem({"a": (0, 1), "b": (-0.5, 0.5)})
    fixing = sa.factor_fixing(
        lambda x: x[:, 0] + x[:, 1].sin() / x[:, 1], problem, 256, budget=0.02, seed=0
    )
    assert abs(fixing.values["b"]) > 0
    assert "failed runs" in repr(fixing)


def test_factor_fixing_goes_past_the_sum_of_totals():
    problem = sa.Problem.uniform(5, -1, 1)
    fixing = sa.factor_fixing(
        lambda x: x[:, 0] + x[:, 1:].sign().prod(1) / 12, problem, budget=0.05, seed=0
    )
    assert fixing.names == ("x2", "x3", "x4", "x5")
    assert fixing.total_order == pytest.approx(1 / 49, rel=0.05)


def test_factor_fixing_says_when_nothing_qualifies():
    f = sa.functions.ishigami()
    fixing = sa.factor_fixing(f, f.problem, 1024, budget=0.01, seed=0)
    assert (fixing.names, fixing.values, fixing.problem) == ((), {}, f.problem)
    assert "No factor can be fixed" in repr(fixing)
    assert "'x3'" in repr(fixing)


def test_decisions_hold_for_every_output_and_skip_constants():
    factors = dict.fromkeys("abcd", (0, 1)) | {"e": sa.Constant(1), "f": sa.Constant(2)}
    problem = sa.Problem(factors, {"small": ["c", "d", "e"]})
    with pytest.warns(UserWarning, match="constant") as caught:
        fixing = sa.factor_fixing(two_outputs, problem, 256, budget=0.01, seed=0)
    assert len(caught) == 1
    assert (fixing.names, fixing.values) == (("small",), {"c": 0.5, "d": 0.5})
    assert fixing.total_order.isnan().tolist() == [False, False, True]
    with pytest.warns(UserWarning, match="constant"):
        cutting = sa.variance_cutting(two_outputs, problem, 256, target=0.1, seed=0)
    assert cutting.names == ("a", "b")
    assert "worst of 3 outputs" in repr(cutting)


def test_variance_cutting_of_the_primers_exercise_4():
    moments = zip((0, 2, 1, 1, 3, 4, 1, 5), (1, 2, 3, 5, 1, 1, 2, 5), strict=True)
    problem = sa.Problem({f"X{i}": sa.Normal(*pair) for i, pair in enumerate(moments, 1)})
    cutting = sa.variance_cutting(lambda x: x.sum(1), problem, target=1 / 3, seed=0)
    assert cutting.names == ("X4", "X8")
    assert cutting.interval[0] < 20 / 70 < cutting.interval[1] < 1 / 3
    assert cutting.closed_index == pytest.approx(50 / 70, abs=0.01)


@pytest.mark.parametrize(
    ("target", "names"), [(0.7, ("x2", "w2")), (0.4, ("x2", "x3", "w2", "w3"))]
)
def test_variance_cutting_finds_pure_interactions(target, names):
    f = sa.functions.b()
    assert sa.variance_cutting(f, f.problem, target=target, seed=0).names == names


@pytest.mark.parametrize("seed", range(3))
def test_variance_cutting_pairs_up_factors_of_equal_totals(seed):
    problem = sa.Problem.uniform(16, -1, 1)
    cutting = sa.variance_cutting(
        lambda x: (x[:, :8] * x[:, 8:]).sum(1), problem, target=0.69, seed=seed
    )
    columns = np.array([problem.names.index(name) for name in cutting.names])
    assert (columns[3:] - columns[:3]).tolist() == [8, 8, 8]


def test_variance_cutting_prefers_one_factor_to_a_stronger_interaction():
    cutting = sa.variance_cutting(
        lambda x: x[:, :3].sign().prod(1) + 0.8 * x[:, 3].sign(),
        sa.Problem.uniform(4, -1, 1),
        target=0.7,
        seed=0,
    )
    assert cutting.names == ("x4",)


def test_variance_cutting_says_when_it_takes_everything_or_more():
    f, noise = sa.functions.product(), torch.Generator().manual_seed(0)
    cutting = sa.variance_cutting(f, f.problem, 256, target=0.1, seed=0)
    assert cutting.names == ("x1", "x2")
    assert "every factor" in repr(cutting)

    def noisy(x):
        return f(x) + torch.rand(len(x), generator=noise)

    with pytest.warns(UserWarning, match="noise"), pytest.raises(ValueError, match="No set meets"):
        sa.variance_cutting(noisy, f.problem, 256, target=0.1, seed=0)


@pytest.mark.parametrize("seed", range(5))
def test_chosen_sets_meet_their_limits_exactly(seed):
    a = np.random.default_rng(seed).random(7) ** 2 * 20
    f, anova = sa.functions.g(a), g_anova(a)
    fixed = sa.factor_fixing(f, f.problem, 1024, budget=0.2, seed=seed).names
    assert closed(anova, [i for i, name in enumerate(f.problem.names) if name not in fixed]) > 0.9
    cut = sa.variance_cutting(f, f.problem, 1024, target=0.2, seed=seed).names
    assert closed(anova, [*map(f.problem.names.index, cut)]) > 0.8
    assert len(cut) <= exact_dimensions(anova, 7, 0.85)[0]


def test_decisions_at_a_thousand_factors():
    f = sa.functions.linear(np.where(np.arange(1000) % 250, 0.002, 1))
    needed = ("x1", "x251", "x501", "x751")
    fixing = sa.factor_fixing(f, f.problem, 128, budget=0.01, seed=0)
    assert set(f.problem.names) - set(fixing.names) == set(needed)
    assert fixing.evaluations < 1.1 * 128 * 1002
    assert len(repr(fixing)) < 600
    assert sa.variance_cutting(f, f.problem, 128, target=0.1, seed=0).names == needed


def test_a_drawn_seed_repeats_the_decision():
    first = sa.variance_cutting(G, G.problem, 256, target=0.5)
    again = sa.variance_cutting(G, G.problem, 256, target=0.5, seed=first.seed)
    assert (first.names, first.remaining) == (again.names, again.remaining)


def test_bad_limits_and_values_are_refused_before_any_run():
    def model(x):
        raise AssertionError

    with pytest.raises(ValueError, match="budget"):
        sa.factor_fixing(model, G.problem, budget=5)
    with pytest.raises(ValueError, match="x44"):
        sa.factor_fixing(model, G.problem, budget=0.1, values={"x44": 0})
    with pytest.raises(ValueError, match="target"):
        sa.variance_cutting(model, G.problem, target=0)
