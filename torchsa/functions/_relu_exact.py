"""Exact indices of f(x) = Σ v_a relu(w_a · x), for standard normal x.

With rows w_a of length 1, the closed variance of a set u of factors is Σ v_a v_b κ(ρ_ab) over all
pairs of units, where ρ_ab = Σ_(i in u) w_ai w_bi and κ(ρ) = (√(1 - ρ²) + (π - arccos ρ) ρ - 1)/2π.
Here κ is split into ρ/4, which belongs to the linear half of each ReLU, and the rest, `_bend`.
Differences of κ are rearranged so that a tiny index is not the gap between two large numbers.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from torchsa.functions._function import Exact

BLOCK_VALUES = 2**16  # of the arrays that are worked on at once
SMALL_ANGLE = 0.01  # below it, angle - sin(angle) comes from its series
# Between factors with no weight above LIGHT_WEIGHT, powers past LAST_POWER add under 1e-12.
LIGHT_WEIGHT, LAST_POWER = 0.25, 12


class _Units(NamedTuple):
    """The weights with rows of length 1, and each unordered pair (a, b) of hidden units."""

    columns: np.ndarray  # [k, units]
    heights: np.ndarray  # v, [units]
    a: np.ndarray
    b: np.ndarray
    pair_heights: np.ndarray  # v_a v_b, doubled where it also stands for (b, a)

    def overlaps(self, factors: np.ndarray) -> np.ndarray:
        """Each factor's share of each ρ_ab, `[factors, pairs]`."""
        columns = self.columns[factors]
        return columns[:, self.a] * columns[:, self.b]


def of_relu_network(hidden: np.ndarray, output: np.ndarray) -> Exact:
    """From the weights w, `[units, k]`, and v, `[units]`. The rows may have any length."""
    lengths = np.linalg.norm(hidden, axis=1)
    alive = lengths > 0
    columns, heights = (hidden[alive] / lengths[alive, None]).T, (output * lengths)[alive]
    a, b = np.triu_indices(len(heights))
    units = _Units(columns, heights, a, b, heights[a] * heights[b] * np.where(a == b, 1, 2))
    correlations = np.where(a == b, 1, (columns.T @ columns)[a, b].clip(-1, 1))
    linear = (columns @ heights) ** 2 / 4
    variance = linear.sum() + _bend(correlations) @ units.pair_heights
    if variance <= 0:
        raise ValueError("The network is constant, so it has no indices. Give it other weights.")
    first, total = linear.copy(), linear.copy()
    for block in _blocks(np.arange(len(columns)), len(a)):
        overlaps = units.overlaps(block)
        first[block] += _bend(overlaps) @ units.pair_heights
        total[block] += _rise(correlations, overlaps) @ units.pair_heights
    mean = heights.sum() / math.sqrt(2 * math.pi)
    pairs = partial(_pairs, units, variance)
    return Exact(mean, variance, first / variance, total / variance, pairs)


def _bend(rho: np.ndarray) -> np.ndarray:
    """κ(ρ) - ρ/4."""
    return (rho * np.arcsin(rho) - rho**2 / (1 + np.sqrt(1 - rho**2))) / (2 * math.pi)


def _rise(end: np.ndarray, step: np.ndarray) -> np.ndarray:
    """`_bend(end) - _bend(end - step)`, from the angle between the two ends' arcsines."""
    start, cos_end = end - step, np.sqrt((1 - end) * (1 + end))
    cos_start = np.sqrt(((1 - end + step) * (1 + end - step)).clip(0))
    cosines = cos_end + cos_start
    sine = step * (cos_end + end * (end + start) / np.where(cosines > 0, cosines, np.inf))
    angle = np.arctan2(sine, cos_end * cos_start + end * start)
    square = angle**2
    series = angle * square / 6 * (1 - square / 20)
    excess = np.where(abs(angle) < SMALL_ANGLE, series, angle - sine)
    rise = step * np.arcsin(end) + start * excess - 2 * cos_start * np.sin(angle / 2) ** 2
    return rise / (2 * math.pi)


def _pairs(units: _Units, variance: float) -> np.ndarray:
    """Second-order indices: from the series, but for the few factors on which it is slow."""
    factors, pairs = np.arange(len(units.columns)), _pairs_by_series(units)
    for heavy in factors[abs(units.columns).max(1) > LIGHT_WEIGHT]:
        own = units.overlaps(heavy[None])
        for block in _blocks(factors, len(units.a)):
            others = units.overlaps(block)
            smaller = np.where(abs(own) < abs(others), own, others)
            joint = _rise((own + others).clip(-1, 1), smaller) - _bend(smaller)
            pairs[heavy, block] = pairs[block, heavy] = joint @ units.pair_heights
    pairs /= variance
    return pairs


def _pairs_by_series(units: _Units) -> np.ndarray:
    """The pairs' variances above the diagonal, from the power series of `_bend`.

    Its power m gives the factors i and j the squares of Σ v_a w_ai^r w_aj^(m - r), for 0 < r < m.
    """
    k = len(units.columns)
    powers, pairs = [units.columns**r for r in range(LAST_POWER)], np.zeros((k, k))
    for block in _blocks(np.arange(k), len(units.heights) ** 2):
        upper = pairs[block[0] : block[-1] + 1, block[0] :]
        for m in range(2, LAST_POWER + 1, 2):
            coefficient = math.prod(range(m - 3, 0, -2)) ** 2 / math.factorial(m) / (2 * math.pi)
            for r in range(1, m):
                heights = units.heights * math.sqrt(coefficient * math.comb(m, r))
                sums = (powers[r][block] * heights) @ powers[m - r][block[0] :].T
                upper += np.square(sums, out=sums)
    return pairs


def _blocks(factors: np.ndarray, values_each: int) -> list[np.ndarray]:
    size = max(BLOCK_VALUES // values_each, 1)
    return [factors[start : start + size] for start in range(0, len(factors), size)]
