"""Each column's own functions, which are orthonormal under its distribution.

A number has polynomials, and a category has contrasts. Unlike the cells of `fitted`, they are
exact, so a smooth model can be fitted to round-off.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor, nn

from torchsa._inputs.base import Marginal
from torchsa._inputs.discrete import Categorical
from torchsa._inputs.factors import Factors

MOST_DEGREE = 32
MOST_LISTED = 2**16  # values of a discrete factor; more are integrated as a continuous one's are
NORMAL_SCORES = np.linspace(-8, 8, 2001)  # as far out as float64 tells a level from 1
ORTHONORMAL_WITHIN = 1e-9
LONG_TAILED = 3.5  # a kurtosis
LOG_RANGE = 1e12  # asinh(x / unit) is a logarithm for a unit that is this much below x


class Law(NamedTuple):
    """A distribution as rising values and their weights, which integrate any smooth function."""

    values: np.ndarray
    weights: np.ndarray
    is_category: bool = False

    @classmethod
    def of_sample(cls, sample: np.ndarray, is_category: bool) -> "Law":
        values, counts = np.unique(sample, return_counts=True)
        return cls(values, counts / len(sample), is_category)

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        return self.values[np.searchsorted(self.weights.cumsum()[:-1], levels)]

    def kurtosis(self, values: np.ndarray) -> float:
        squares = ((values - self.weights @ values) / np.ptp(values)) ** 2
        return float(self.weights @ squares**2 / (self.weights @ squares) ** 2)


def laws_of(factors: Factors) -> list[Law]:
    distinct = dict(zip(factors.marginals, factors.distributions, strict=True))
    known = {key: _law(key, isinstance(each, Categorical)) for key, each in distinct.items()}
    return [known[marginal] for marginal in factors.marginals]


def _law(marginal: Marginal, is_category: bool) -> Law:
    low, high = marginal.support
    if marginal.listed_values is not None:
        values, weights = marginal.weighted_values()
    elif marginal.is_constant or (marginal.is_discrete and high - low < MOST_LISTED):
        values = low + np.arange(round(high - low) + 1)
        weights = np.ones(len(values))
    else:  # the trapezoid rule converges very fast on a bell
        values, weights = marginal.quantile(ndtr(NORMAL_SCORES)), np.exp(-(NORMAL_SCORES**2) / 2)
    kept = np.isfinite(values) & (weights > 0)
    return Law(values[kept], weights[kept] / weights[kept].sum(), is_category)


class Basis(nn.Module):
    """Function 0 is the constant, and each column's `sizes` functions follow in turn.

    With `squeezes`, a long-tailed column's polynomials are of its logarithm, or the like.
    """

    def __init__(self, laws: Sequence[Law], squeezes: bool = False) -> None:
        super().__init__()
        distinct = {id(law): law for law in laws}
        known = {key: _polynomials(law, squeezes) for key, law in distinct.items()}
        own = [known[id(law)] for law in laws]
        self.is_category = np.array([law.is_category for law in laws])
        self.sizes = np.array(
            [
                len(law.values) - 1 if law.is_category else each.degree
                for law, each in zip(laws, own, strict=True)
            ]
        )
        self.starts = 1 + self.sizes.cumsum() - self.sizes
        self.column_of = np.repeat(np.arange(-1, len(laws)), [1, *self.sizes])
        self.is_squeezed = any(each.coordinate[2] for each in own)
        for name in "coordinate", "recurrence":
            stacked = np.stack([getattr(each, name) for each in own], -1)
            self.register_buffer(name, torch.from_numpy(stacked[..., None]))
        self.contrasts = nn.ModuleDict(
            {str(i): _Contrasts(law) for i, law in enumerate(laws) if law.is_category}
        )

    def forward(self, x: Tensor, functions: np.ndarray) -> Tensor:
        """Some of the functions at `x` `[rows, k]`, as `[functions, rows]`."""
        columns = self.column_of[functions]
        degrees = np.where(functions > 0, functions - self.starts[columns] + 1, 0)
        is_contrast = self.is_category[columns] & (functions > 0)
        used, place = np.unique(columns.clip(0), return_inverse=True)
        index = torch.from_numpy(used).to(x.device)
        origin, unit, is_squeezed = self.get_buffer("coordinate")[:, index]
        centres, norms = self.get_buffer("recurrence")[:, :, index]
        t = (x.T[index] - origin) / unit
        t = torch.where(is_squeezed > 0, t.asinh(), t) if self.is_squeezed else t
        found = [torch.ones_like(t)]
        for m in range(degrees[~is_contrast].max(initial=0)):
            below = norms[m - 1] * found[-2] if m else 0
            found.append(((t - centres[m]) * found[-1] - below) / norms[m])
        rows, count = degrees * len(used) + place, len(found) * len(used)
        for column in np.unique(columns[is_contrast]):
            own = columns == column
            found.append(self.contrasts[str(column)](x[:, column]))
            rows[own], count = count + degrees[own] - 1, count + len(found[-1])
        return torch.cat(found)[torch.from_numpy(rows).to(x.device)]


class _Contrasts(nn.Module):
    """Each category against all that are more common."""

    def __init__(self, law: Law) -> None:
        super().__init__()
        place = (-law.weights).argsort(kind="stable").argsort()
        own = np.arange(1, len(place))[:, None]
        table = (place == own) / law.weights - (place < own) / ((place < own) @ law.weights)[
            :, None
        ]
        table /= np.sqrt(table**2 @ law.weights)[:, None]
        self.register_buffer("table", torch.from_numpy(table))
        self.register_buffer("edges", torch.from_numpy((law.values[1:] + law.values[:-1]) / 2))

    def forward(self, x: Tensor) -> Tensor:
        codes = torch.searchsorted(self.get_buffer("edges"), x.detach().contiguous())
        return self.get_buffer("table")[:, codes]


class _Polynomials(NamedTuple):
    coordinate: np.ndarray  # the origin and the unit of t, and whether asinh squeezes it
    recurrence: np.ndarray  # [2, MOST_DEGREE]: bₘ pₘ₊₁ = (t - aₘ) pₘ - bₘ₋₁ pₘ₋₁
    degree: int


def _polynomials(law: Law, squeezes: bool) -> _Polynomials:
    """Stieltjes' procedure, for as long as round-off leaves the polynomials orthonormal."""
    recurrence = np.ones((2, MOST_DEGREE))
    if law.is_category or not np.ptp(law.values):
        return _Polynomials(np.array([0.0, 1, 0]), recurrence, 0)
    origin, unit, is_squeezed = _coordinate(law, squeezes)
    t = (law.values - origin) / unit
    t = np.arcsinh(t) if is_squeezed else t
    (centres, norms), degree = recurrence, 0
    found = np.zeros((MOST_DEGREE + 1, len(t)))
    found[0] = np.sqrt(law.weights)
    while degree < min(MOST_DEGREE, len(t) - 1):
        centre = t @ found[degree] ** 2
        rest = (t - centre) * found[degree] - norms[degree - 1] * found[degree - 1]
        norm = np.linalg.norm(rest)
        if not np.abs(found[: degree + 1] @ rest).max() < ORTHONORMAL_WITHIN * norm:
            break
        centres[degree], norms[degree], found[degree + 1] = centre, norm, rest / norm
        degree += 1
    return _Polynomials(np.array([origin, unit, is_squeezed]), recurrence, degree)


def _coordinate(law: Law, squeezes: bool) -> tuple[float, float, bool]:
    low, median, high = law.quantile(np.array([0.25, 0.5, 0.75]))
    if not squeezes or low == high or law.kurtosis(law.values) < LONG_TAILED:
        return median, np.ptp(law.values), False
    choices = [(median, (high - low) / 2)]
    if law.values[0] > 0:
        choices.append((0.0, median / LOG_RANGE))
    origin, unit = min(choices, key=lambda c: law.kurtosis(np.arcsinh((law.values - c[0]) / c[1])))
    return origin, unit, True
