"""Models whose delta, PAWN, HSIC and transport are known, for the benchmark and the tests.

Each is given by the distribution function of the output for a known factor. The measures follow
from their definitions by quadrature, which the tests hold against closed forms.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

POINTS, STEPS, SLICES = 1000, 2000, 10


class Case(NamedTuple):
    """y = shift(u) + spread(u) · noise, for a uniform u and normal or uniform noise."""

    shift: Callable[[np.ndarray], np.ndarray]
    spread: Callable[[np.ndarray], np.ndarray] = np.ones_like
    is_normal: bool = True
    categories: int = 0  # if any, the factor is one of so many equally likely labels

    def factor(self, u: np.ndarray) -> np.ndarray:
        return np.floor(u * self.categories) if self.categories else u

    def output(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        return self.shift(x) + self.spread(x) * (ndtri(v) if self.is_normal else v)

    def sample(self, rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        u, v = np.random.default_rng(seed).random((2, rows))
        x = self.factor(u)
        return x[:, None], self.output(x, v)


def gaussian(correlation: float) -> Case:
    return Case(lambda u: correlation / np.sqrt(1 - correlation**2) * ndtri(u))


TWO_UNIFORMS = Case(lambda u: u, is_normal=False)
CASES = {
    "No effect": gaussian(0),
    "r = 0.3": gaussian(0.3),
    "r = 0.8": gaussian(0.8),
    "Parabola": Case(lambda u: 8 * (u - 0.4) ** 2),
    "Step": Case(lambda u: 1.5 * (u > 0.63)),
    "Spread": Case(lambda u: 0 * u, lambda u: np.exp(1.5 * u)),
    "Bounded": Case(lambda u: u**2 / 2, lambda u: 1 + u, is_normal=False),
    "Categories": Case(lambda x: 0.5 * (x % 3), lambda x: 1 + x / 8, categories=4),
}


@cache
def exact(case: Case) -> dict[str, float]:
    u, v = ((np.arange(count) + 0.5) / count for count in (POINTS, STEPS))
    x = case.factor(u)[:, None]
    quantiles = case.output(x, v)
    overall = np.sort(quantiles, axis=None).reshape(STEPS, POINTS)
    transport = np.mean((quantiles - overall.mean(1)) ** 2) / (2 * quantiles.var())

    score = (overall[1:, 0] - case.shift(x)) / case.spread(x)
    below = ndtr(score) if case.is_normal else score.clip(0, 1)
    gaps = below - below.mean(0)
    excess = np.diff(gaps, prepend=0, append=0) / POINTS
    slices = gaps.reshape(case.categories or SLICES, -1, STEPS - 1).mean(1)

    across = 1.0 * (x == x.T) if case.categories else np.exp(-6 * (u[:, None] - u) ** 2)
    along = np.exp(-6 * (v[:, None] - v) ** 2)
    sizes = [np.std(k - k.mean(0) - k.mean(1)[:, None]) for k in (across, along)]
    return {
        "delta": np.abs(excess).sum() / 2,
        "pawn": np.median(np.abs(slices).max(1)),
        "hsic": np.sum((across @ excess) * (excess @ along)) / np.prod(sizes),
        "transport": transport,
    }
