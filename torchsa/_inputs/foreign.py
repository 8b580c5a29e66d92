"""Distributions that another library defines and no family of ours matches."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchsa._inputs.base import Distribution, Marginal, Recipe, as_float, jsonable
from torchsa._inputs.discrete import Stepped
from torchsa._inputs.tables import (
    Table,
    checked_quantiles,
    cubic_table,
    read_cubics,
    require_rising,
)

MAX_STEPS = 2**22
NEGLIGIBLE = 2.0**-33  # a tail that no point reaches
RECORDED_LEVELS = np.array([1e-4, 1e-3, 1e-2, *np.arange(1, 62, 2) / 62, 0.99, 0.999, 0.9999])


@dataclass(frozen=True, eq=False, repr=False)
class Foreign(Distribution):
    """A continuous distribution that is known by its quantile function."""

    label: str
    quantile: Callable[[np.ndarray], np.ndarray]
    bounds: tuple[float, float]
    mean: Callable[[], Any] | None = None
    variance: Callable[[], Any] | None = None

    def __post_init__(self) -> None:
        require_rising(self.landmarks)

    @cached_property
    def landmarks(self) -> np.ndarray:
        return checked_quantiles(self.quantile, RECORDED_LEVELS)

    @cached_property
    def _table(self) -> Table:
        return cubic_table(self.quantile)

    @property
    def _support(self) -> tuple[float, float]:
        return float(self.bounds[0]), float(self.bounds[1])

    def _recipe(self) -> Recipe:
        return Recipe(kernel=read_cubics, table=self._table)

    def _quantile(self, u: np.ndarray) -> np.ndarray:
        return checked_quantiles(self.quantile, np.ravel(u)).reshape(np.shape(u))

    def _moments(self) -> tuple[float, float]:
        if not (self.mean and self.variance):
            return super()._moments()
        return as_float(self.mean()), as_float(self.variance())

    def _record(self) -> dict[str, Any]:
        x = self.landmarks
        # Rounding by distance from the median hides a solver's noise, also around 0.
        sizes = np.abs(x - np.median(x)) + np.ptp(x[3:-3])
        return _description(self, quantiles=list(map(_rounded, x, sizes)))

    def __repr__(self) -> str:
        return self.label


@dataclass(frozen=True, eq=False, repr=False)
class Lattice(Stepped):
    """A SciPy distribution, of either style, on the whole numbers."""

    label: str
    source: Any

    def __post_init__(self) -> None:
        self._table  # noqa: B018 - refuse too many values while the factor's name is at hand

    def _weighted_values(self) -> tuple[np.ndarray, np.ndarray]:
        source, (low, high) = self.source, self._support
        survival = getattr(source, "sf", None) or source.ccdf
        middle, reach = float(source.median()), 16
        while True:
            first, last = max(low, middle - reach), min(high, middle + reach)
            if not last - first <= MAX_STEPS:
                raise ValueError(
                    f"{self.label} spreads over more than {MAX_STEPS:,} values. Use a continuous "
                    "distribution and round it in the model."
                )
            below = source.cdf(first - 1) if first > low else 0
            if max(below, survival(last) if last < high else 0) < NEGLIGIBLE:
                values = np.arange(first, last + 1)
                return values, source.pmf(values)
            reach *= 2

    @property
    def _support(self) -> tuple[float, float]:
        low, high = self.source.support()
        return float(low), float(high)

    def _allows(self, value: float) -> bool:
        return bool(self.source.pmf(value) > 0)

    def _record(self) -> dict[str, Any]:
        mean, variance = super()._moments()
        return _description(
            self,
            quantiles=self._quantile(RECORDED_LEVELS * (1 - 1e-7)).tolist(),  # off the steps
            moments=[_rounded(mean, math.sqrt(variance)), _rounded(variance, variance)],
        )

    def _moments(self) -> tuple[float, float]:
        variance = getattr(self.source, "var", None) or self.source.variance
        return float(self.source.mean()), float(variance())

    def __repr__(self) -> str:
        return self.label


@dataclass(frozen=True, eq=False, repr=False)
class Described(Distribution):
    """What a record keeps of a foreign distribution: enough to recognise it, not to sample it."""

    record: dict[str, Any]

    @property
    def _discrete(self) -> bool:
        return bool(self.record["discrete"])

    @property
    def _support(self) -> tuple[float, float]:
        low, high = self.record["support"]
        return float(low), float(high)

    def _recipe(self) -> Recipe:
        raise ValueError(
            "only a description of its distribution was stored, so it cannot be sampled. "
            "Build the Problem again from the original distribution."
        )

    def _record(self) -> dict[str, Any]:
        return copy.deepcopy(self.record)

    def __repr__(self) -> str:
        return "a stored description of a distribution on [{:g}, {:g}]".format(*self._support)


def _description(distribution: Distribution, **details: Any) -> dict[str, Any]:
    marginal = Marginal(distribution)
    return {
        "family": "Described",
        "discrete": marginal.is_discrete,
        "support": jsonable([bound + 0.0 for bound in marginal.support]),
        **details,
    }


def _rounded(value: float, size: float) -> float:
    """`value` to the seventh digit of `size`."""
    return round(float(value), 6 - round(math.log10(size or 1))) + 0.0
