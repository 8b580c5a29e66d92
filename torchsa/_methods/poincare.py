"""Poincaré inequalities, Var f(x) <= E[(length(x) f'(x))²], for the factors of a problem.

The length is the root of the distribution's Poincaré constant (Lamboni et al. 2013; Roustant,
Barthe and Iooss 2017). Without a finite constant it is dx/dz, where z is the normal score of x:
the inequality holds in z with constant 1.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchsa._devices import HOST, Resident
from torchsa._inputs import continuous as c
from torchsa._inputs.base import Distribution, Marginal
from torchsa._inputs.factors import Factors
from torchsa._inputs.quantiles import QuantileMap
from torchsa._inputs.tables import REACH

BESSEL_ZERO = 2.404825557695773  # the first of J0
CELLS_PER_UNIT = 64  # of the log-odds of u
POWER_STEPS = 60
SCORE_STEP = 0.005
CLEAR_GROWTH = 1.005  # a ratio that the grid's own error does not reach


class Lengths:
    """The lengths of the factors that have one: `columns` lists those, `unbounded` the others.

    Constant factors are in neither list. `weighted` are the places in `columns` where the length
    depends on x; `typical` holds its value at their medians.
    """

    def __init__(self, factors: Factors, device: torch.device) -> None:
        distinct = {id(factor): factor for factor in factors.distributions}
        known = {key: poincare_length(factor) for key, factor in distinct.items()}
        lengths = np.array([known[id(factor)] for factor in factors.distributions])
        self.unbounded: list[int] = np.flatnonzero(np.isnan(lengths)).tolist()
        columns = np.flatnonzero(lengths > 0)
        heavy = np.flatnonzero(np.isinf(lengths))
        arrays = Resident(columns, np.searchsorted(columns, heavy), lengths[columns])
        self.columns, self.weighted, self.typical = arrays.on(device)
        if len(heavy):
            chosen = Factors({factors.names[i]: factors.distributions[i] for i in heavy.tolist()})
            self._quantiles = QuantileMap(chosen, device, torch.float64)
            self.typical[self.weighted] = self.local(self.typical.new_full((1, len(lengths)), 0.5))

    def local(self, u: Tensor) -> Tensor:
        """dx/dz of the weighted factors, at the points `u`, `[..., k]`, of the unit cube."""
        z = torch.special.ndtri(u[..., self.columns[self.weighted]])
        above, below = (
            self._quantiles(torch.special.ndtr(z + step)) for step in (SCORE_STEP, -SCORE_STEP)
        )
        return (above - below) / (2 * SCORE_STEP)


def poincare_length(factor: Distribution) -> float:
    """The root of the Poincaré constant. It is infinite where only the normal score gives a
    bound, and NaN where nothing does: derivatives say nothing of what happens in a gap."""
    low, high = Marginal(factor).support
    if Marginal(factor).is_discrete:
        return 0.0 if low == high else math.nan
    match factor:
        case c.Uniform():
            return (high - low) / math.pi
        case c.Normal(std=std):
            return std
        case c.Triangular(mode=mode) if mode - low == high - mode:
            return (high - mode) / BESSEL_ZERO
        case c.Gamma(shape=shape, scale=scale):
            return scale * ((shape + 1) / math.sqrt(shape) if shape > 1 else 2)
        case c.Weibull(shape=shape, scale=scale) if shape <= 1:
            return 2 * scale if shape == 1 else math.inf
        case c.LogNormal():
            return math.inf
    return numerical_length(factor)


@functools.lru_cache(maxsize=4096)
def numerical_length(factor: Distribution) -> float:
    """`poincare_length` from the quantile function, as far into the tails as points can go."""
    odds = np.linspace(-REACH, REACH, 2 * REACH * CELLS_PER_UNIT + 1)
    u = 1 / (1 + np.exp(-odds))
    quantiles = QuantileMap(Factors({"x": factor}), HOST, torch.float64)
    x = quantiles(torch.from_numpy(u[:, None].copy())).numpy()[:, 0]
    span = x[-1] - x[0]
    round_off = 16 * np.spacing(np.abs(x[:-1])) / span
    x = (x - x[len(x) // 2]) / span
    widths = np.diff(x)
    # A gap is one cell far wider than those around it. The far tails are too noisy to tell.
    around = np.maximum(np.roll(widths, 2), np.roll(widths, -2))
    is_gap = widths > 4 * around + 1e-6 * np.ptp(x[np.abs(odds) < 2]) + round_off
    if is_gap[np.abs(odds[:-1]) < 14].any():
        return math.nan
    # Over the log-odds an exponential tail is a straight line, and a heavier one steepens.
    slopes = np.diff(x[::CELLS_PER_UNIT])
    support = Marginal(factor).support
    ends = zip(support, slopes[[0, -1]], slopes[[REACH // 2, -REACH // 2]], strict=True)
    tails = [(far, near) for bound, far, near in ends if math.isinf(bound)]
    if any(far > CLEAR_GROWTH * near for far, near in tails):
        return math.inf
    fine, coarse = _largest_ratio(u, x), _largest_ratio(u[::2], x[::2])
    if fine > CLEAR_GROWTH * coarse:  # the density touches 0, so the constant grows with the grid
        return math.inf
    # An exponential tail alone makes the constant 4 / rate², which no finite grid reaches.
    return float(span * max([math.sqrt(fine), *(2 * far for far, _ in tails)]))


def _largest_ratio(u: np.ndarray, x: np.ndarray) -> float:
    """The largest Var f / E[f'²] among the f that are linear between the quantiles `x`.

    This is power iteration on the inverse of the usual stiffness problem, so that cells of no
    width do no harm.
    """
    mass = np.diff(u)
    gain, slope = np.diff(x) / np.sqrt(mass), np.sqrt(mass)
    node_mass = np.convolve(mass, [0.5, 0.5]) / mass.sum()
    for _ in range(POWER_STEPS):
        f = np.append(0.0, np.cumsum(gain * slope / np.linalg.norm(slope)))
        slope = -gain * np.cumsum(node_mass * (f - node_mass @ f))[:-1]
    return float(np.linalg.norm(slope))
