"""Turning whatever a model returns into a real tensor with one row per run."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa._checks import listing
from torchsa._models.labels import GivenNames, Shape, checked_names


def as_outputs(value: Any, rows: int, source: str = "The model's output") -> Tensor:
    """`value` as a tensor `[rows, *output_shape]`, or an error that says what to give instead."""
    if not isinstance(value, Tensor):
        value = _as_tensor(value, rows, source)
    if value.is_complex():
        raise ValueError(
            f"{source} is complex; return its abs(), or torch.view_as_real(y) for both parts."
        )
    if (shape := value.shape)[:1] != (rows,) or 0 in shape:
        axis = shape.index(rows) if rows in shape else 0
        raise ValueError(
            f"{source} has shape {list(shape)} for {rows:,} rows of inputs; "
            f"it must be {_wanted(rows)}."
            + (f" If time or the like comes first, return y.movedim({axis}, 0)." if axis else "")
        )
    return value


def joined(
    value: Mapping[Any, Any], rows: int, expected: Mapping[str, Shape] | None = None
) -> tuple[Tensor, Mapping[str, Shape]]:
    """A dict's values side by side, `[rows, outputs]`, and the shape that each has in a row.

    They lie in the order of the `expected` parts, which are those of an earlier call.
    """
    tensors = {str(key): as_outputs(y, rows, f"The output {key!r}") for key, y in value.items()}
    if not tensors or len(tensors) < len(value):
        raise ValueError(f"A dict of outputs needs keys that differ as text, not {list(value)}.")
    parts = {key: tuple(y.shape[1:]) if y.numel() > rows else () for key, y in tensors.items()}
    if expected and parts != expected:
        raise ValueError(
            f"The model's outputs have the keys and shapes {listing(parts.items())} in one call "
            f"and {listing(expected.items())} in another. Return the same for any rows."
        )
    parts = dict(expected or parts)
    columns = [tensors[key].reshape(rows, math.prod(shape)) for key, shape in parts.items()]
    if len(columns) == 1:
        return columns[0], parts
    dtypes = {y.dtype for y in columns}
    # Beside half precision, counts would be rounded.
    dtype = functools.reduce(
        torch.promote_types, [*dtypes, torch.float32] if len(dtypes) > 1 else dtypes
    )
    return torch.cat([y.to(columns[0].device, dtype) for y in columns], 1), parts


def as_dict(y: Tensor, parts: Mapping[str, Shape]) -> dict[str, Tensor]:
    """What `joined` has put together."""
    pieces = zip(parts.items(), y.split([*map(math.prod, parts.values())], 1), strict=True)
    return {key: piece.reshape(len(y), *shape) for (key, shape), piece in pieces}


def stored_outputs(y: Any, rows: int, names: GivenNames) -> tuple[Tensor, GivenNames]:
    """Outputs that the user already has, and their names: those given, or else their own."""
    if isinstance(y, Mapping):
        y, parts = joined(y, rows)
        names = checked_names(names, y.shape[1:], parts)
    if names is None and hasattr(y, "columns"):
        names = [str(column) for column in y.columns]
    return as_outputs(list(y) if isinstance(y, tuple) else y, rows, "y").detach(), names


def _wanted(rows: int) -> str:
    return f"one tensor or array of shape [{rows}, ...], a row for each row of inputs"


def _as_tensor(value: Any, rows: int, source: str) -> Tensor:
    if isinstance(value, torch.distributions.Distribution) or hasattr(value, "rsample"):
        raise ValueError(
            f"{source} is a distribution, {type(value).__name__}. Return its mean or its variance, "
            "or pass fixed draws from it to torchsa.ensemble."
        )
    if value is None or isinstance(value, tuple | Mapping):
        raise ValueError(
            f"{source} is a {type(value).__name__}; return {_wanted(rows)}. "
            "Pick one part, join the parts with torch.stack(parts, dim=1), or return a flat dict."
        )
    if isinstance(value, list) and value and all(isinstance(row, Tensor) for row in value):
        return torch.stack(value)
    return _from_array(
        value, f"{source} does not hold numbers in equal rows; return {_wanted(rows)}."
    )


def _from_array(value: Any, complaint: str) -> Tensor:
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" or array.dtype == np.longdouble:
            array = array.astype(np.float64)  # None becomes NaN: a failed run
        if np.ma.is_masked(value):
            array = np.where(value.mask, np.nan, array)
        if not (array.flags.writeable and array.dtype.isnative) or min(array.strides or [0]) < 0:
            array = array.astype(array.dtype.newbyteorder("="), order="C")
        return torch.from_numpy(array)
    except (TypeError, ValueError) as error:
        raise ValueError(complaint) from error
