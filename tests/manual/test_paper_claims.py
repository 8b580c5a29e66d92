"""The clear-cut findings of docs/papers.md, at smaller sizes."""

import numpy as np
import pytest
import torch

from benchmarks.papers import kucherenko, saltelli2010, sobol2007
from benchmarks.papers.shared import ORIGINAL, first_order_rmse, rate

SIZES = [2**6, 2**8, 2**10, 2**12]


@pytest.fixture(scope="module")
def four_normals():
    f = kucherenko.four_normals()
    return {sampler: first_order_rmse(f, "x1", SIZES, 40, sampler) for sampler in ("MC", "QMC")}


@pytest.mark.parametrize(("sampler", "least", "most"), [("MC", 0.4, 0.62), ("QMC", 0.8, 1.25)])
def test_convergence_rate_is_set_by_the_sampler(four_normals, sampler, least, most):
    for name, errors in four_normals[sampler].items():
        assert least < rate(SIZES, errors) < most, name


def test_order_of_the_first_order_formulas(four_normals):
    errors = {name: np.log(curve).mean() for name, curve in four_normals["MC"].items()}
    ordered = [errors[name] for name in ("Owen", "Oracle", "Kucherenko", ORIGINAL)]
    assert (np.diff(ordered) > np.log(1.5)).all()


def test_only_owen_resolves_the_least_of_180_factors():
    errors = first_order_rmse(kucherenko.long_sum(), "x1", [1024], 8, "QMC")
    assert errors.pop("Owen")[0] < 0.1 * 5.10144e-7
    assert min(errors.values())[0] > 5.10144e-7
    assert errors[ORIGINAL][0] > 100 * errors["Kucherenko"][0]


def test_new_formula_is_far_better_for_the_small_index_of_g():
    errors = first_order_rmse(sobol2007.G, "x5", [4096], 20, "MC")
    assert errors[ORIGINAL][0] > 30 * errors["Kucherenko"][0]


@pytest.mark.parametrize(("name", "total"), [("x4", 0.010460), ("x8", 1.04949e-4)])
def test_fixing_costs_at_least_the_total_index_and_twice_it_on_average(name, total):
    # δ is quadratic on each half of the range and symmetric, so Simpson's rule is exact.
    places = torch.tensor([[0.0], [0.25], [0.5]], dtype=torch.float64)
    end, least, middle = sobol2007.fixing_errors([name], places).tolist()
    assert least == pytest.approx(total, rel=0.01)
    assert (end + 4 * least + middle) / 6 == pytest.approx(2 * total, rel=0.01)


def test_fixing_a_group_where_each_term_is_its_mean_costs_its_total_index():
    error = sobol2007.fixing_errors(sobol2007.GROUP, torch.full((1, 5), 0.25, dtype=torch.float64))
    assert error.item() == pytest.approx(0.010879, rel=0.01)
    assert sobol2007.exact_total(sobol2007.GROUP) == pytest.approx(0.010879, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "rivals"),
    [
        ("G*3", ["Sobol' 2007", "B/BA", "3 re-samples"]),
        ("K", ["Sobol' 2007", "Winding stairs", "2 re-samples", "3 re-samples"]),
    ],
)
def test_recommended_design_wins_at_equal_cost(name, rivals):
    sizes = [32, 64, 128, 256, 512]
    best = saltelli2010.mae_curve(name, saltelli2010.BEST, sizes)
    assert rate(*best) > 0.6
    for rival in rivals:
        ratios = saltelli2010.equal_cost_ratios(saltelli2010.mae_curve(name, rival, sizes), best)
        assert np.log(ratios).mean() > np.log(1.2), rival


def test_pair_totals_of_b_add_up_unless_the_two_interact():
    f = saltelli2010.FUNCTIONS["B"]
    exact = saltelli2010.exact_pair_totals(f)
    assert exact[0, [0, 5, 6]].tolist() == pytest.approx([0.093897, 0.093897, 0.485753], abs=1e-6)
    intervals = [saltelli2010.b_intervals(seed=seed, sampler="monte_carlo") for seed in range(20)]
    _, low, high = torch.stack(intervals, 1)
    assert 0.83 < ((low <= exact) & (exact <= high)).double().mean() < 0.96
