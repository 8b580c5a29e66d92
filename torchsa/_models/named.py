"""Rows of inputs as values by name: tensors, arrays, or one run's plain Python values."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa._inputs.factors import Factors


class _Place(NamedTuple):
    columns: int | slice
    shape: tuple[int, ...]
    is_integer: bool
    labels: Sequence[str] | None


class NamedValues:
    """Splits rows `[rows, k]` by factor. A field keeps its shape, and integers are integers."""

    def __init__(self, factors: Factors) -> None:
        self._places = {}
        for name, span in factors.layout.spans.items():
            shape, marginal = factors.layout.shapes[name], factors.marginals[span.start]
            columns = slice(span.start, span.stop) if shape else span.start
            self._places[name] = _Place(columns, shape, marginal.is_integer, marginal.labels)

    def tensors(self, x: Tensor) -> dict[str, Tensor]:
        """Each `[rows, *shape]`, a view where it can be. A label is its position in the list."""
        tensors = {}
        for name, (columns, shape, is_integer, _) in self._places.items():
            is_all = shape == x.shape[1:]
            part = x if is_all else x[:, columns]
            if len(shape) > 1:
                part = part.reshape(len(x), *shape)
            tensors[name] = part.round().long() if is_integer else part
        return tensors

    def arrays(self, x: Tensor) -> dict[str, np.ndarray]:
        """Each `[rows, *shape]`, of float64, int64 or labels."""
        arrays = {}
        for name, part in self.tensors(x.detach().cpu().to(torch.float64)).items():
            labels = self._places[name].labels
            arrays[name] = np.array(labels, dtype=object)[part.numpy()] if labels else part.numpy()
        return arrays

    def rows(self, x: Tensor) -> list[dict[str, Any]]:
        """One run's keywords for each row: floats, ints, labels, and a field's own array."""
        columns = [
            array.tolist() if array.ndim == 1 else [row.copy() for row in array]
            for array in self.arrays(x).values()
        ]
        return [dict(zip(self._places, row, strict=True)) for row in zip(*columns, strict=True)]
