"""The wing and the piston, against their published formulas, finer grids and SciPy."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

from torchsa import functions as fn
from torchsa.functions._exact import by_quadrature


def marginals(function):
    return [stats.uniform(d.low, d.high - d.low) for d in function.problem.distributions]


def columns(function):
    return np.array([each.rvs(16, random_state=i) for i, each in enumerate(marginals(function))])


def test_wing_weight_is_the_usual_one():
    sw, wfw, a, sweep, q, taper, tc, nz, wdg, wp = x = columns(fn.wing_weight())
    cosine = np.cos(sweep * np.pi / 180)
    bases = [sw, wfw, a / cosine**2, q, taper, 100 * tc / cosine, nz * wdg]
    structure = 0.036 * np.exp([0.758, 0.0035, 0.6, 0.006, 0.04, -0.3, 0.49] @ np.log(bases))
    assert_allclose(fn.wing_weight()(x.T), structure + sw * wp, 1e-12)


def test_piston_is_the_usual_one():
    m, s, v0, k, p0, ta, t0 = x = columns(fn.piston())
    a = p0 * s + 19.62 * m - k * v0 / s
    v = s / (2 * k) * (np.sqrt(a**2 + 4 * k * p0 * v0 * ta / t0) - a)
    cycle = 2 * np.pi * np.sqrt(m / (k + s**2 * p0 * v0 * ta / (t0 * v**2)))
    assert_allclose(fn.piston()(x.T), cycle, 1e-12)


@pytest.mark.parametrize("function", [fn.wing_weight(), fn.piston()], ids=repr)
def test_agreement_with_scipy(function):
    peer = stats.sobol_indices(
        func=lambda x: function(x.T).numpy(), n=2**14, dists=marginals(function), random_state=0
    )
    assert_allclose(function.first_order, peer.first_order, atol=2e-3)
    assert_allclose(function.total_order, peer.total_order, 0.02)


@pytest.mark.parametrize(
    ("function", "orders", "tolerance"),
    [
        (fn.wing_weight(), (3, 3, 4, 4, 3, 4, 5, 5, 4, 2), 1e-6),
        (fn.piston(), (7, 18, 15, 11, 5, 3, 3), 2e-9),
    ],
    ids=["wing_weight", "piston"],
)
def test_agreement_with_another_grid(function, orders, tolerance):
    grid = by_quadrature(function, function.problem, orders)
    assert_allclose([function.mean, function.variance], grid[:2], 10 * tolerance)
    assert_allclose(function.first_order, grid.first_order, 0, tolerance)
    assert_allclose(function.total_order, grid.total_order, 0, tolerance)
    assert_allclose(torch.triu(function.second_order), grid.pairs(), 0, tolerance)
