"""Tensor-valued factors, and the names of their elements and patches."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchsa._checks import MAX_COLUMNS, whole_number
from torchsa._inputs.base import Distribution, Marginal
from torchsa._inputs.distributions import as_distribution, from_record


class Patches(NamedTuple):
    """A shape cut into boxes with the sides `patch`. Those at the far edges may be smaller."""

    shape: tuple[int, ...]
    patch: tuple[int, ...]

    @property
    def grid(self) -> tuple[int, ...]:
        """The number of patches along each axis."""
        return tuple(-(-size // side) for size, side in zip(self.shape, self.patch, strict=True))

    def of_elements(self) -> np.ndarray:
        """The number of each element's patch, in the field's shape."""
        along = (np.arange(size) // side for size, side in zip(self.shape, self.patch, strict=True))
        return np.arange(math.prod(self.grid)).reshape(self.grid)[np.ix_(*along)]

    def names(self, field: str) -> list[str]:
        """Each patch as the Python expression that picks it, such as `image[:, 0:8, 8:16]`."""
        if self.patch == self.shape:
            return [field]
        indices = itertools.product(*map(_slices, self.shape, self.patch))
        return [f"{field}[{', '.join(index)}]" for index in indices]


def _slices(size: int, side: int) -> list[str]:
    if side == 1:
        return [str(i) for i in range(size)]
    return [":"] if side == size else [f"{i}:{min(i + side, size)}" for i in range(0, size, side)]


@dataclass(frozen=True, init=False)
class Field:
    """A factor that is a tensor, such as an image or a layer's weights, of independent elements.

    It takes one column for each element, and `named_model` hands it over as `[rows, *shape]`. It
    gets one index for each element or patch, or one for the whole when it is listed in a group.

    Args:
        distribution: That of every element, in any form that `Problem` takes.
        shape: The tensor's shape.
        patch: The sides of the boxes whose elements share an index: one for each axis, or one
            number for all. A side that is longer than its axis takes the whole axis.

    Examples:
        >>> import torchsa as sa
        >>> problem = sa.Problem({"image": sa.Field((0, 1), shape=(2, 4), patch=2)})
        >>> model = sa.named_model(lambda image: image[:, 0, 3])
        >>> result = sa.sobol(model, problem, seed=0)
        >>> result.names, result.total_order.round().tolist()
        (('image[:, 0:2]', 'image[:, 2:4]'), [0.0, 1.0])
    """

    distribution: Distribution
    shape: tuple[int, ...]
    patch: tuple[int, ...]

    def __init__(
        self,
        distribution: Any,
        shape: int | Sequence[int],
        patch: int | Sequence[int] | None = None,
    ) -> None:
        sizes = _whole_numbers("A field's shape", shape, 1)
        sides = _whole_numbers("A field's patch", 1 if patch is None else patch, len(sizes))
        if not sizes:
            raise ValueError("A field's shape is empty. For one number, give the distribution.")
        if len(sides) != len(sizes):
            raise ValueError(
                f"patch={patch!r} must have a side for each axis of the shape {sizes}, or be one "
                "number for all."
            )
        whole_number("The number of a field's elements", math.prod(sizes), maximum=MAX_COLUMNS)
        try:
            object.__setattr__(self, "distribution", as_distribution(distribution))
        except ValueError as error:
            raise ValueError(
                f"{error} A field's elements share one distribution: shift and scale them in the "
                "model, as in `mean + std * field`."
            ) from None
        object.__setattr__(self, "shape", sizes)
        object.__setattr__(self, "patch", tuple(map(min, sides, sizes)))


def _whole_numbers(what: str, given: Any, repeats: int) -> tuple[int, ...]:
    numbers = given if isinstance(given, Iterable) else [given] * repeats
    return tuple(whole_number(what, number) for number in numbers)


def factor_record(factor: Distribution | Field) -> dict[str, Any]:
    if not isinstance(factor, Field):
        return Marginal(factor).record()
    sides = {"shape": list(factor.shape), "patch": list(factor.patch)}
    return {"family": "Field", "distribution": factor_record(factor.distribution), **sides}


def factor_from_record(record: Mapping[str, Any]) -> Distribution | Field:
    if dict(record).get("family") != "Field":
        return from_record(dict(record))
    return Field(from_record(record["distribution"]), record["shape"], record["patch"])
