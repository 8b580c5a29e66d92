"""The discrete families."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa._checks import listing, suggestion
from torchsa._inputs.base import (
    Distribution,
    Marginal,
    Parametric,
    Recipe,
    are_integers,
    as_float,
    as_floats,
)
from torchsa._inputs.tables import Table, read_steps, step_table

MAX_RECORDED_VALUES = 100_000  # a record holds only a digest of more


@dataclass(frozen=True, eq=False)
class Constant(Parametric):
    """A factor that always has this `value`. Its indices are exactly 0.

    Examples:
        >>> import torchsa as sa
        >>> problem = sa.Problem({"mass": (1, 2), "gravity": sa.Constant(9.81)})
        >>> sa.sobol(lambda x: x.prod(1), problem, seed=0).total_order.tolist()
        [1.0, 0.0]
    """

    value: float
    _discrete = True

    def __post_init__(self) -> None:
        given = self.value
        super().__post_init__()
        object.__setattr__(self, "_is_integer", are_integers(given))

    @property
    def _support(self) -> tuple[float, float]:
        return self.value, self.value

    def _recipe(self) -> Recipe:
        return Recipe(self.value, 0.0)

    def _moments(self) -> tuple[float, float]:
        return self.value, 0.0


@dataclass(frozen=True, eq=False)
class Integer(Parametric):
    """The whole numbers from `low` to `high`, both included, each equally likely.

    Examples:
        >>> import torchsa as sa
        >>> problem = sa.Problem({"lanes": sa.Integer(1, 3)})
        >>> sa.SobolDesign(problem, n=64, seed=0).samples().unique().tolist()
        [1.0, 2.0, 3.0]
    """

    low: int
    high: int
    _discrete = _is_integer = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low % 1 or self.high % 1 or max(-self.low, self.high) > 2**52:
            raise self._error("the bounds must be whole numbers, of size 2^52 at most.")
        object.__setattr__(self, "low", int(self.low))
        object.__setattr__(self, "high", int(self.high))

    def _recipe(self) -> Recipe:
        return Recipe(float(self.low), 1.0, _integer, (self.high - self.low + 1.0,))

    def _moments(self) -> tuple[float, float]:
        return (self.low + self.high) / 2, ((self.high - self.low + 1) ** 2 - 1) / 12

    def _allows(self, value: float) -> bool:
        return super()._allows(value) and value % 1 == 0


def _integer(u: Tensor, count: Tensor) -> Tensor:
    return torch.minimum(u.mul_(count).floor_(), count - 1)


class Stepped(Distribution):
    """A discrete distribution that is given by a table of its values."""

    _discrete = True

    @cached_property
    def _table(self) -> Table:
        return step_table(*self._weighted_values())

    @property
    def _support(self) -> tuple[float, float]:
        return float(self._table.pieces[0]), float(self._table.pieces[-1])

    def _recipe(self) -> Recipe:
        return Recipe(kernel=read_steps, table=self._table)

    def _quantile(self, u: np.ndarray) -> np.ndarray:
        return self._table.pieces[np.searchsorted(self._table.starts, u, side="right") - 1]

    def _moments(self) -> tuple[float, float]:
        values, weights = self._weighted_values()
        mean = np.average(values, weights=weights)
        return float(mean), float(np.average((values - mean) ** 2, weights=weights))

    def _allows(self, value: float) -> bool:
        return value in self._table.pieces


@dataclass(frozen=True, eq=False, init=False)
class Categorical(Stepped):
    """One of the distinct `values`, with these `probabilities` (equal by default).

    The values are numbers, or text labels. A tensor holds a label's position in the list, from 0;
    `frame_model` and `simulator` hand over the label itself.

    Examples:
        >>> import torchsa as sa
        >>> problem = sa.Problem({"dose": sa.Categorical([0, 10], probabilities=[0.75, 0.25])})
        >>> round(sa.output_distribution(lambda x: x[:, 0], problem, seed=0).mean.item(), 2)
        2.5
    """

    values: tuple[float, ...] | tuple[str, ...]
    probabilities: tuple[float, ...]

    def __init__(self, values: Any, probabilities: Any = None) -> None:
        given, labels = values, _as_labels(values)
        values = np.array(labels, object) if labels else _finite_vector("Categorical values", given)
        object.__setattr__(self, "_labels", labels)
        object.__setattr__(self, "_is_integer", bool(labels) or are_integers(given))
        if len(np.unique(values)) < len(values):
            raise ValueError(
                f"Categorical values must be distinct, not {listing(values.tolist())}. "
                "To repeat values use Empirical."
            )
        if probabilities is None:
            probabilities = np.full(len(values), 1 / len(values))
        weights = _finite_vector("Categorical probabilities", probabilities)
        if len(weights) != len(values) or weights.min() < 0 or abs(weights.sum() - 1) > 1e-5:
            raise ValueError(
                f"Categorical needs {len(values):,} probabilities, one a value, that are not "
                f"negative and sum to 1, not {listing(weights.tolist())} (sum {weights.sum():g})."
            )
        object.__setattr__(self, "values", tuple(values.tolist()))
        object.__setattr__(self, "probabilities", tuple(weights.tolist()))

    def _weighted_values(self) -> tuple[np.ndarray, np.ndarray]:
        if self._labels:
            return np.arange(float(len(self._labels))), np.array(self.probabilities)
        order = np.argsort(self.values)
        return np.array(self.values)[order], np.array(self.probabilities)[order]

    def __repr__(self) -> str:
        return f"Categorical([{listing(self.values)}], [{listing(self.probabilities)}])"


@dataclass(frozen=True, eq=False, init=False)
class Empirical(Stepped):
    """The data's own `values`, each equally likely. They are kept as a sorted copy.

    Examples:
        >>> import torchsa as sa
        >>> problem = sa.Problem({"rain": sa.Empirical([2.5, 0.5, 0.5, 4])})
        >>> sa.SobolDesign(problem, n=64, seed=0).samples().unique().tolist()
        [0.5, 2.5, 4.0]
    """

    values: np.ndarray

    def __init__(self, values: Any) -> None:
        given, values = values, _finite_vector("Empirical values", values)
        object.__setattr__(self, "_is_integer", are_integers(given))
        values.sort()
        values.flags.writeable = False
        object.__setattr__(self, "values", values)

    def _weighted_values(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self.values, return_counts=True)

    @property
    def _support(self) -> tuple[float, float]:
        return float(self.values[0]), float(self.values[-1])

    def _allows(self, value: float) -> bool:
        return bool(self.values[0] <= value <= self.values[-1])  # such as the data's mean

    def _record(self) -> dict[str, Any]:
        if len(self.values) <= MAX_RECORDED_VALUES:
            return {"family": "Empirical", "values": self.values.tolist()}
        digest = hashlib.sha256(self.values.astype("<f8").tobytes()).hexdigest()
        return self._description(sha256=digest)

    def __reduce__(self) -> tuple[Any, ...]:
        return Empirical, (self.values,), {"_is_integer": self._is_integer}

    def __repr__(self) -> str:
        low, high = self._support
        return f"Empirical({len(self.values):,} values from {low:g} to {high:g})"


def held_at(distribution: Distribution, value: Any) -> Distribution:
    """A factor fixed at one of its values. It keeps its labels, and an integer stays one."""
    marginal = Marginal(distribution)
    if labels := marginal.labels:
        if isinstance(value, str) and value not in labels:
            raise ValueError(f"{value!r} is none of {listing(labels)}.{suggestion(value, labels)}")
        code = labels.index(value) if isinstance(value, str) else as_float(value)
        if marginal.allows(code):
            return Categorical(labels, np.arange(len(labels)) == code)
    elif marginal.allows(number := Constant(value).value):
        return Constant(int(number) if marginal.is_integer and number.is_integer() else number)
    raise ValueError(f"{value!r} is not a value that {distribution!r} takes.")


def _as_labels(values: Any) -> tuple[str, ...] | None:
    """The values, if they are a list of text."""
    if isinstance(values, Tensor) or (array := np.asarray(values, dtype=object)).ndim != 1:
        return None
    return tuple(map(str, array)) if {isinstance(item, str) for item in array} == {True} else None


def _finite_vector(what: str, values: Any) -> np.ndarray:
    try:
        vector = as_floats(values)
    except ValueError as error:
        raise ValueError(f"{what}: {error}") from None
    if vector.ndim != 1 or not len(vector):
        raise ValueError(f"{what} must be a flat, non-empty list, not of shape {vector.shape}.")
    if not np.isfinite(vector).all():
        row = np.flatnonzero(~np.isfinite(vector))[0]
        raise ValueError(f"{what} must be finite, but row {row:,} is {vector[row]}. Drop it.")
    return vector
