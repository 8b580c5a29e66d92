"""The held-out functions' exact values, and the scores that the benchmark gives."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchsa as sa
from benchmarks.sharp.held_out import HARD, HELD_OUT
from benchmarks.sharp.scores import coverage
from benchmarks.sharp.studies import INDICES, PLAIN, Findings, Meter, study


@pytest.mark.parametrize("name", HELD_OUT)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_exact_values_agree_with_sobol(name):
    f = HELD_OUT[name]
    n = 2**18 if len(f.problem) < 5 else 2**15  # the rare event and the tail need more rows
    result = sa.sobol(f, f.problem, n, replicates=16, seed=0, dtype=torch.float64)
    for index in INDICES:
        errors = (getattr(result, index) - getattr(f, index)).abs()
        assert (errors <= 5 * result.std_error(index) + 1e-12).all()
        assert errors.max() < 0.02


@pytest.mark.parametrize(("name", "factor"), [("Hidden jump", 14), ("Detached term", 8)])
def test_gradients_miss_most_of_a_hidden_effect(name, factor):
    f = HARD[name]
    x = torch.rand(64, 20, generator=torch.Generator().manual_seed(0)).requires_grad_()
    (slopes,) = torch.autograd.grad(f(x).sum(), x)
    assert slopes[:, factor].square().mean() / 12 / f.variance < f.total_order[factor] / 10


def normal_findings(half_widths):
    """Standard normal errors for the first two factors, and none for the third."""
    errors = np.random.default_rng(0).normal(size=(20_000, 2, 3)) * [1, 1, 1e-16]
    return Findings(errors, errors - half_widths, errors + half_widths, 0, 0, True)


@pytest.mark.parametrize("idle_half_width", [0, 0.1])
def test_an_index_without_error_does_not_move_the_scores(idle_half_width):
    score = coverage(normal_findings([1.96, 1.96, idle_half_width]))
    assert_allclose(score, [0.95, 0.95, 1, 1], rtol=0.02)


@pytest.mark.parametrize("half_width", [0, np.nan])
def test_a_missing_interval_is_a_miss(half_width):
    assert_allclose(coverage(normal_findings([1.96, half_width, 0]))[:2], [0.475, 0], atol=0.01)


@pytest.mark.parametrize("name", ["Piston", "Small network"])
def test_the_meter_counts_runs_and_gradients(name):
    f, meter = HELD_OUT[name], Meter()
    x = torch.ones(5, len(f.problem), dtype=torch.float64)
    with meter.watching(f) as model:
        model(x[:2])
        model(x.requires_grad_())
    f(x)
    assert (meter.runs, meter.gradients) == (2, 5)
    runs = 256 * (len(f.problem) + 2)
    assert runs < study(name, PLAIN.given(n=256), 0).cost < runs + 100
