"""What every distribution offers to the rest of the package."""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsa._inputs.tables import Table

Kernel = Callable[..., torch.Tensor]


class Recipe(NamedTuple):
    """A quantile function for the device: `location + scale * kernel(u, *parameters)`.

    Factors that share a kernel are mapped in one call. A kernel may overwrite u, and None
    stands for u itself. A kernel that reads a table takes its parameters from `tables.stack`.
    """

    location: float = 0.0
    scale: float = 1.0
    kernel: Kernel | None = None
    parameters: tuple[float, ...] = ()
    table: Table | None = None


class Distribution:
    """The distribution of one factor: the base class of `Uniform`, `Normal` and the rest.

    Distributions are immutable, and equal when their families and parameters are.

    Examples:
        >>> import torchsa as sa
        >>> problem = sa.Problem({"a": (0, 1), "b": sa.Normal(0, 1)})
        >>> [isinstance(each, sa.Distribution) for each in problem.distributions]
        [True, True]
    """

    _is_integer = False  # whether it was given integers, and so named models get integers
    _labels: tuple[str, ...] | None = None  # that the values 0, 1, 2, ... stand for

    @property
    def _discrete(self) -> bool:
        return False

    @property
    def _support(self) -> tuple[float, float]:
        raise NotImplementedError

    def _recipe(self) -> Recipe:
        raise NotImplementedError

    def _moments(self) -> tuple[float, float]:
        """The mean and the variance; not finite where they are unknown or do not exist."""
        return math.nan, math.nan

    def _quantile(self, u: np.ndarray) -> np.ndarray:
        """Exact quantiles on the host. Families with a table override this."""
        location, scale, kernel, parameters, _ = self._recipe()
        z = torch.from_numpy(np.array(u, dtype=np.float64))
        if kernel:
            z = kernel(z, *map(z.new_tensor, parameters))
        return location + scale * z.numpy()

    def _weighted_values(self) -> tuple[np.ndarray, np.ndarray]:
        """Distinct rising values and their weights, for a family that lists them."""
        raise NotImplementedError

    def _allows(self, value: float) -> bool:
        """Whether the factor may be fixed at `value`."""
        low, high = self._support
        return low <= value <= high

    def _record(self) -> dict[str, Any]:
        """The family and its parameters as JSON. Stored files hold these: never rename one."""
        record = {name: jsonable(getattr(self, name)) for name in self._fields()}
        return {"family": type(self).__name__, **record}

    def _description(self, **details: Any) -> dict[str, Any]:
        """The record of a distribution that can be recognised by `details`, but not rebuilt."""
        support = jsonable([bound + 0.0 for bound in self._support])  # no -0.0
        return {"family": "Described", "discrete": self._discrete, "support": support, **details}

    def _fields(self) -> list[str]:
        return list(getattr(self, "__dataclass_fields__", ()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Distribution) and self._record() == other._record()

    def __hash__(self) -> int:
        return hash(json.dumps(self._record(), sort_keys=True))


class Parametric(Distribution):
    """A family whose fields are all numbers. Any `low` and `high` among them are its support."""

    _positive: tuple[str, ...] = ()  # the fields that must be above 0
    _may_be_infinite: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in self._fields():
            value = as_float(getattr(self, name))
            if not math.isfinite(value) and name not in self._may_be_infinite:
                raise self._error(f"{name} must be a finite number.")
            if math.isnan(value):
                raise self._error(f"{name} must be a number.")
            if name in self._positive and value <= 0:
                raise self._error(f"{name} must be above 0.")
            object.__setattr__(self, name, value)
        low, high = getattr(self, "low", 0.0), getattr(self, "high", 1.0)
        if low == high:
            raise self._error(f"the bounds are equal. For a fixed value use Constant({low!r}).")
        if low > high:
            raise self._error("low must be below high. Swap the bounds.")
        if high - low == math.inf and not self._may_be_infinite:
            raise self._error("the range is too wide for float64. Rescale the factor.")

    @property
    def _support(self) -> tuple[float, float]:
        return float(getattr(self, "low", -math.inf)), float(getattr(self, "high", math.inf))

    def _error(self, cause: str) -> ValueError:
        return ValueError(f"{self!r}: {cause}")


class Marginal:
    """A distribution as the rest of the package sees it. Users see only its parameters."""

    def __init__(self, distribution: Distribution) -> None:
        self.support = low, high = distribution._support
        self.is_discrete, self.is_constant = distribution._discrete, low == high
        self.recipe, self.quantile = distribution._recipe, distribution._quantile
        self.moments, self.weighted_values = distribution._moments, distribution._weighted_values
        self.allows, self.record = distribution._allows, distribution._record
        self.is_integer, self.labels = distribution._is_integer, distribution._labels

    @property
    def listed_values(self) -> np.ndarray | None:
        """The distinct rising values of a discrete distribution that is given by a table."""
        table = self.recipe().table if self.is_discrete else None
        return None if table is None else table.pieces


@contextmanager
def naming(factor: str) -> Iterator[None]:
    """Put the factor's name in front of a ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Factor {factor!r}: {error}") from error.__cause__


def as_float(value: Any) -> float:
    """A Python, NumPy or torch number as a float, and anything else as NaN."""
    if isinstance(value, torch.Tensor | np.ndarray | np.generic) and math.prod(value.shape) == 1:
        value = value.item()
    try:
        return math.nan if isinstance(value, str | bytes) else float(value) + 0.0  # no -0.0
    except (TypeError, ValueError, OverflowError):
        return math.nan


def as_floats(values: Any) -> np.ndarray:
    """A float64 copy of real numbers. Text, dates and complex numbers are a ValueError."""
    if isinstance(values, torch.Tensor) and not values.is_complex():
        values = values.detach().cpu().double()
    if isinstance(values, np.ma.MaskedArray):  # asarray would bare the masked entries
        values = np.ma.filled(values.astype(np.float64), math.nan)
    array = np.asarray(values)
    if array.dtype.kind == "O" and not any(isinstance(item, str | bytes) for item in array.flat):
        array = np.array([as_float(item) for item in array.flat]).reshape(array.shape)
    if array.dtype.kind not in "biuf":
        raise ValueError(
            "values must be real numbers. For text, use Categorical(labels), with text for "
            "every label; turn dates into numbers."
        )
    return array.astype(np.float64) + 0.0


def are_integers(values: Any) -> bool:
    """Whether a number, or each of several, has an integer type. 2.0 and True have not."""
    if isinstance(values, torch.Tensor):
        return not values.is_floating_point() and values.dtype != torch.bool
    return np.asarray(values).dtype.kind in "iu"


def jsonable(value: Any) -> Any:
    """Sequences as lists, and infinities, which JSON lacks, as text."""
    if isinstance(value, tuple | list):
        return [jsonable(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
