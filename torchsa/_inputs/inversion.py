"""Quantiles for distributions that offer only a cdf or a density."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

ArrayFunction = Callable[[np.ndarray], np.ndarray]


def invert_cdf(cdf: ArrayFunction, low: float, high: float, u: np.ndarray) -> np.ndarray:
    """Bisect over the floats in their order, so that 64 steps find a quantile of any size."""

    def flip(bits: np.ndarray) -> np.ndarray:  # between a float's bits and its place in order
        return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)

    # Grow a bracket first: many a cdf returns nonsense far outside its bulk.
    ends = np.clip([-1.0, 1.0], low, high)
    for side, bound, target in (0, low, u.min()), (1, high, u.max()):
        outward = step = 2.0 * side - 1
        while ends[side] != bound and outward * (cdf(ends[[side]])[0] - target) <= 0:
            step *= 2
            ends[side] = np.clip(ends[side] + step, low, high)
    below, above = (np.full(u.shape, end) for end in flip(ends.view(np.int64)))
    for _ in range(64):
        middle = (below >> 1) + (above >> 1) + (below & above & 1)
        short = cdf(flip(middle).view(np.float64)) < u
        below, above = np.where(short, middle, below), np.where(short, above, middle)
    return flip(above).view(np.float64)


class _Density(NamedTuple):
    at: ArrayFunction

    def pdf(self, x: float) -> float:
        return float(self.at(np.array([x]))[0])


def invert_density(pdf: ArrayFunction, low: float, high: float, centre: float) -> ArrayFunction:
    """A quantile function from SciPy's polynomial inversion, or a ValueError if that fails."""
    from scipy.stats import sampling

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            quantile = sampling.NumericalInversePolynomial(
                _Density(pdf), center=centre, domain=(low, high), u_resolution=1e-12, random_state=0
            ).ppf
        except sampling.UNURANError as error:
            raise ValueError(f"its density cannot be inverted: {error}") from error
    # The method rescales the mass that it finds, so a mode that it missed shows in the slope.
    u, step = np.linspace(0.05, 0.95, 19), 1e-4
    mass = pdf(quantile(u)) * (quantile(u + step) - quantile(u - step)) / (2 * step)
    if not abs(np.median(mass) - 1) < 1e-6:
        raise ValueError("its density cannot be inverted: not all of its mass was found.")
    return quantile
