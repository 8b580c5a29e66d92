"""Rows of inputs as values by name: tensors, arrays, a frame, or one run's plain Python values."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa._checks import optional_module
from torchsa._inputs.base import Marginal
from torchsa._inputs.discrete import Empirical
from torchsa._inputs.factors import Factors
from torchsa._inputs.field import Field


class _Place(NamedTuple):
    columns: int | slice
    shape: tuple[int, ...]
    is_integer: bool
    is_data: bool  # data of integers may be fixed at a value between them, such as their mean
    labels: Sequence[str] | None


class NamedValues:
    """Splits rows `[rows, k]` by factor. A field keeps its shape, and integers are integers."""

    def __init__(self, factors: Factors) -> None:
        self._places, self._layout = {}, factors.layout
        for name, span in factors.layout.spans.items():
            # As declared, so that fixing a factor does not change its type.
            given, shape = factors.declared[name], factors.layout.shapes[name]
            own = given.distribution if isinstance(given, Field) else given
            columns, kind = slice(span.start, span.stop) if shape else span.start, Marginal(own)
            is_data = isinstance(own, Empirical)
            self._places[name] = _Place(columns, shape, kind.is_integer, is_data, kind.labels)

    def tensors(self, x: Tensor) -> dict[str, Tensor]:
        """Each `[rows, *shape]`, a view where it can be. A label is its position in the list."""
        tensors, singles = {}, () if self._layout.has_fields else _all_columns(x)
        for name, (columns, shape, is_integer, is_data, _) in self._places.items():
            if singles and isinstance(columns, int):
                part = singles[columns]
            else:
                part = x if shape == x.shape[1:] else x[:, columns]
            if len(shape) > 1:
                part = part.reshape(len(x), *shape)
            tensors[name] = part.round().long() if is_integer and not is_data else part
        return tensors

    def arrays(self, x: Tensor) -> dict[str, np.ndarray]:
        """Each `[rows, *shape]`, of float64, int64 or labels."""
        values, arrays = _on_host(x), {}
        for name, place in self._places.items():
            array = _typed(values[:, place.columns].reshape(len(x), *place.shape), place)
            arrays[name] = np.array(place.labels, dtype=object)[array] if place.labels else array
        return arrays

    def frame(self, x: Tensor) -> Any:
        """A pandas frame with a column for each column of `x`."""
        pd, values = optional_module("pandas", "tables"), _on_host(x)
        frame = pd.DataFrame(values, columns=self._header, copy=False)
        for name, place in self._places.items():
            for column in self._layout.spans[name] if place.is_integer else ():
                own, labels = _typed(values[:, column], place), place.labels
                frame.isetitem(column, pd.Categorical.from_codes(own, labels) if labels else own)
        return frame

    @cached_property
    def _header(self) -> Any:
        return optional_module("pandas", "tables").Index(list(self._layout.names()))

    def rows(self, x: Tensor) -> list[dict[str, Any]]:
        """One run's keywords for each row: floats, ints, labels, and a field's own array."""
        columns = [
            array.tolist() if array.ndim == 1 else [row.copy() for row in array]
            for array in self.arrays(x).values()
        ]
        return [dict(zip(self._places, row, strict=True)) for row in zip(*columns, strict=True)]


def _all_columns(x: Tensor) -> Sequence[Tensor]:
    """In one operation: the gradient of each `x[:, i]` would be as large as `x`."""
    columns = x.unbind(1)
    # Autograd lets no such view be changed in place, which the model may do.
    return [column.clone() for column in columns] if torch.is_grad_enabled() else columns


def _on_host(x: Tensor) -> np.ndarray:
    """A float64 copy, which the model may keep."""
    return x.detach().cpu().to(torch.float64, copy=True).numpy()


def _typed(values: np.ndarray, place: _Place) -> np.ndarray:
    is_whole = place.is_integer and not (place.is_data and (values % 1).any())
    return values.round().astype(np.int64) if is_whole else values
