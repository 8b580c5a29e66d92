"""The output's distribution against SciPy's, and the coverage of its intervals."""

import math

import numpy as np
import pytest
import scipy.stats
import torch

import torchsa as sa
from tests.helpers import covered

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


def exact_values(law, thresholds):
    moments = dict(
        zip(("mean", "variance", "skewness", "kurtosis"), law.stats("mvsk"), strict=True)
    )
    return moments | {"quantiles": law.ppf(LEVELS), "exceedance": law.sf(thresholds)}


@pytest.mark.parametrize(
    "law", [scipy.stats.norm(3, 2), scipy.stats.beta(2, 7), scipy.stats.binom(5, 0.3)]
)
def test_a_factor_passed_through(law):
    thresholds = [law.median(), law.ppf(0.99)]
    result = sa.output_distribution(
        lambda x: x[:, 0], sa.Problem({"x": law}), 2**14, thresholds=thresholds, seed=0
    )
    for name, exact in exact_values(law, thresholds).items():
        assert covered(result, name, exact).all(), name
        np.testing.assert_allclose(getattr(result, name), exact, rtol=0.01, atol=0.01)


@pytest.mark.parametrize("replicates", [None, 8])
def test_intervals_cover_and_are_not_idly_wide(replicates):
    problem, law = sa.Problem({f"x{i}": sa.Normal(0, 1) for i in range(30)}), scipy.stats.chi2(30)
    thresholds = law.isf([0.3, 3e-3, 3e-4])
    results = [
        sa.output_distribution(
            lambda x: x.square().sum(1),
            problem,
            1024,
            thresholds=thresholds,
            replicates=replicates,
            seed=seed,
        )
        for seed in range(40)
    ]
    for name, exact in exact_values(law, thresholds).items():
        coverage = np.mean([covered(result, name, exact) for result in results], 0)
        assert coverage.min() >= (0.7 if name == "kurtosis" else 0.85), name
    errors = torch.stack([result.std_error("quantiles") for result in results]).mean(0)
    assert (errors < 2.5 * torch.stack([result.quantiles for result in results]).std(0)).all()


@pytest.mark.parametrize(
    ("shape", "recedes"), [((2, 7), 0.008), ((0.5, 10), 0.199), ((0.2, 15), 0.562)]
)
def test_the_chance_that_an_infection_recedes(shape, recedes):
    f = sa.functions.infection(*shape)
    result = sa.output_distribution(f, f.problem, 2**15, thresholds=0, seed=0)
    assert 1 - result.exceedance.item() == pytest.approx(recedes, abs=0.002)


def test_what_the_sample_cannot_see_is_left_open():
    result = sa.output_distribution(
        torch.abs, sa.Problem.uniform(1), 256, levels=[0.5, 0.9999], thresholds=[-1, 2], seed=0
    )
    low, high = result.interval("exceedance")
    assert result.exceedance.flatten().tolist() == [1, 0]
    assert 1 - low[0] == pytest.approx(high[1].item())
    assert scipy.stats.binomtest(0, 256).proportion_ci().high < high[1] < 5 / 256
    assert result.std_error("quantiles").isinf().flatten().tolist() == [False, True]


def test_statistics_of_the_runs_that_are_kept():
    seen = []

    def model(x):
        seen.append(torch.stack([x.sum(1), x.prod(1)], 1).where(x[:, :1] < 0.9, math.nan))
        return seen[-1]

    with pytest.warns(UserWarning, match="Dropped"):
        result = sa.output_distribution(
            model, sa.Problem.uniform(2), 512, thresholds=[0.5], on_invalid="drop", seed=0
        )
    y = seen[-1][seen[-1][:, 0].isfinite()].double().numpy()
    np.testing.assert_allclose(result.skewness, scipy.stats.skew(y))
    np.testing.assert_allclose(result.kurtosis, scipy.stats.kurtosis(y))
    np.testing.assert_allclose(result.quantiles, np.quantile(y, LEVELS, 0, method="inverted_cdf"))
    np.testing.assert_allclose(result.exceedance[0], (y > 0.5).mean(0))
    density, edges = np.histogram(y[:, 1], len(result.density), density=True)
    np.testing.assert_allclose(result.density[:, 1], density)
    np.testing.assert_allclose(result.bin_edges[:, 1], edges)


def test_a_constant_output_has_quantiles_and_a_histogram():
    with pytest.warns(UserWarning, match="constant"):
        result = sa.output_distribution(lambda x: 0 * x[:, 0] + 3, sa.Problem.uniform(1), seed=0)
    assert result.quantiles.tolist() == [3] * 5
    assert result.skewness.isnan()
    assert result.density @ result.bin_edges.diff() == pytest.approx(1)


def test_heavy_tails_are_pointed_out():
    problem = sa.Problem({"x": sa.Normal(0, 1)})
    assert "A few runs dominate" in repr(sa.output_distribution(torch.exp, problem, seed=0))
    assert not sa.output_distribution(torch.neg, problem, seed=0).notes


def test_a_seed_keeps_its_sample():
    result = sa.output_distribution(torch.abs, sa.Problem.uniform(2), 4, levels=0.5, seed=0)
    assert result.quantiles[0].tolist() == pytest.approx([0.46379104, 0.34072435])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": [5, 95]}, "level"),
        ({"thresholds": [math.nan]}, "thresholds"),
        ({"thresholds": "0"}, "thresholds"),
        ({"replicates": 1}, "replicates"),
    ],
)
def test_bad_choices_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sa.output_distribution(torch.sin, sa.Problem.uniform(3), **options)
