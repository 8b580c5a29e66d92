"""Turning whatever a model returns into a real tensor with one row per run."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_outputs(value: Any, rows: int, source: str = "The model's output") -> Tensor:
    """`value` as a tensor `[rows, *output_shape]`, or an error that says what to give instead."""
    if not isinstance(value, Tensor):
        value = _as_tensor(value, rows, source)
    if value.is_complex():
        raise ValueError(
            f"{source} is complex; return its abs(), or torch.view_as_real(y) for both parts."
        )
    if (shape := value.shape)[:1] != (rows,) or 0 in shape:
        raise ValueError(
            f"{source} has shape {list(shape)} for {rows:,} rows of inputs; "
            f"it must be {_wanted(rows)}."
        )
    return value


def stored_outputs(
    y: Any, rows: int, names: Sequence[str] | None
) -> tuple[Tensor, Sequence[str] | None]:
    """Outputs that the user already has, and their names: those given, or else a frame's own."""
    if names is None and hasattr(y, "columns"):
        names = [str(column) for column in y.columns]
    return as_outputs(list(y) if isinstance(y, tuple) else y, rows, "y").detach(), names


def _wanted(rows: int) -> str:
    return f"one tensor or array of shape [{rows}, ...], a row for each row of inputs"


def _as_tensor(value: Any, rows: int, source: str) -> Tensor:
    if value is None or isinstance(value, tuple | Mapping):
        raise ValueError(
            f"{source} is a {type(value).__name__}; return {_wanted(rows)}. "
            "Pick one part, or join the parts with torch.stack(parts, dim=1)."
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
