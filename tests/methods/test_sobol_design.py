"""Sampling and analysing in two steps, also with SALib's rows."""

import pickle

import numpy as np
import pytest
import torch
from SALib.analyze import sobol as salib_analyze
from SALib.sample import sobol as salib_sample
from torch.testing import assert_close

import torchsa as sa

SALIB = {"num_vars": 3, "names": ["x1", "x2", "x3"], "bounds": [[-np.pi, np.pi]] * 3}
OPTIONS = [
    {},
    {"second_order": True},
    {"totals_only": True},
    {"estimator": "owen"},
    {"scheme": "winding"},
    {"resamples": 2},
    {"scheme": "winding", "resamples": 3},
]


@pytest.mark.parametrize("options", [*OPTIONS, {"subsets": [["x1", "x3"]]}, {"replicates": 4}])
def test_a_design_has_the_rows_and_the_result_of_the_one_step_study(ishigami, called_rows, options):
    seen = []
    direct = sa.sobol(
        lambda x: seen.append(x.clone()) or ishigami(x),
        ishigami.problem,
        128,
        seed=3,
        batch_size=10**4,
        **options,
    )
    design = pickle.loads(pickle.dumps(sa.SobolDesign(ishigami.problem, 128, seed=3, **options)))
    assert torch.equal(called_rows(design), seen[-1])
    result = design.analyze(ishigami(design.samples()).numpy())
    for name in direct.quantities:
        assert_close(result.interval(name), direct.interval(name))


@pytest.mark.parametrize("options", OPTIONS)
def test_our_layouts_are_recovered_from_their_rows(ishigami, options):
    design = sa.SobolDesign(ishigami.problem, 64, seed=0, **options)
    x = design.samples()
    recovered = sa.SobolDesign.from_samples(ishigami.problem, x.numpy())
    assert torch.equal(recovered.samples(), x)
    assert recovered.analyze(ishigami(x)).quantities == design.analyze(ishigami(x)).quantities
    assert_close(
        recovered.analyze(ishigami(x)).total_order, design.analyze(ishigami(x)).total_order
    )


@pytest.mark.parametrize("second_order", [False, True])
@pytest.mark.parametrize("groups", [{}, {"groups": ["b", "a", "b"]}])
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_salibs_runs_give_salibs_indices(ishigami, second_order, groups):
    spec = SALIB | groups
    x = salib_sample.sample(dict(spec), 1024, calc_second_order=second_order, seed=1)
    y = ishigami(torch.from_numpy(x)).numpy()
    peer = salib_analyze.analyze(dict(spec), y, calc_second_order=second_order, seed=1)
    result = sa.SobolDesign.from_samples(sa.Problem.from_salib(spec), x).analyze(y)
    np.testing.assert_allclose(result.total_order, peer["ST"], atol=1e-12)
    # SALib centres on the mean of all rows, and we on that of A and B.
    np.testing.assert_allclose(result.first_order, peer["S1"], atol=1e-5)
    assert ("second_order" in result.quantities) == second_order


def test_rows_that_are_no_design_are_refused(ishigami):
    x = sa.SobolDesign(ishigami.problem, 64, seed=0).samples()
    changed = x.clone()
    changed[102, 0] += 0.1
    for rows, message in [
        (changed, "until row 102"),
        (x[:-1], "until row 315"),
        (x.flip(0)[torch.arange(320).roll(2)], "not a pick-freeze design"),
        (x[:, :2], r"\[rows, 3\]"),
    ]:
        with pytest.raises(ValueError, match=message):
            sa.SobolDesign.from_samples(ishigami.problem, rows)
    with pytest.warns(UserWarning, match="cannot take"):
        sa.SobolDesign.from_samples(sa.Problem.uniform(3), x)


def test_outputs_out_of_order_are_refused(ishigami):
    design = sa.SobolDesign(ishigami.problem, 512, seed=0)
    y = ishigami(design.samples())
    shuffled = y[torch.randperm(len(y), generator=torch.Generator().manual_seed(0))]
    for wrong in (shuffled, y.sort().values, y.view(512, 5).T.flatten(), y.roll(1)):
        with pytest.raises(ValueError, match="do not follow"):
            design.analyze(wrong)
    assert design.analyze(shuffled, check_order=False).total_order.min() > 0.8
    with pytest.raises(ValueError, match="2,560 rows"):
        design.analyze(y[:-5])


@pytest.mark.parametrize("n", [32, 64, 1024])
@pytest.mark.parametrize(
    "f",
    [
        sa.functions.b(),
        sa.functions.g([0] * 20),
        sa.functions.infection(0.2, 15),
        sa.functions.linear([1]),
        sa.functions.product(sa.Problem.uniform(2, -1, 1)),
        sa.functions.product(sa.Problem.uniform(6, -1, 1)),
    ],
)
def test_outputs_in_order_are_not_refused(f, n):
    for seed in range(5):
        design = sa.SobolDesign(f.problem, n, seed=seed)
        assert design.analyze(f(design.samples())).n == n


def test_an_analysis_that_needs_other_rows_is_refused(ishigami):
    design = sa.SobolDesign(ishigami.problem, 64, seed=0)
    y = ishigami(design.samples())
    for options in ({"estimator": "azzini"}, {"second_order": True}):
        with pytest.raises(ValueError, match="rows that this design lacks"):
            design.analyze(y, **options)
    assert design.analyze(y, pair_totals=True).pair_total.shape == (3, 3)


@pytest.mark.parametrize("options", [{}, {"replicates": 4}, {"sampler": "monte_carlo"}])
def test_a_smaller_design_is_a_prefix_of_a_larger(ishigami, options):
    small, large = (
        sa.SobolDesign(ishigami.problem, n, seed=5, **options).samples() for n in (64, 128)
    )
    assert torch.equal(small, large[: len(small)])
