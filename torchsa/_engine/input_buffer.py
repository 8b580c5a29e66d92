"""The one tensor that holds the plain rows of call after call."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsa._engine.design import Design
from torchsa._sampling.layout import Fill


class _Ready(NamedTuple):
    blocks: int
    rows: range
    x: Tensor
    fill: Fill


class InputBuffer:
    """A call holds one matrix after another, since long runs are the fastest to fill and sum."""

    def __init__(self, design: Design, device: torch.device, dtype: torch.dtype) -> None:
        self._design, self._empty = design, torch.empty(0, device=device, dtype=dtype)
        self.release()

    def release(self) -> None:
        """Let the next call have new memory."""
        self._values = self._empty
        self._ready: _Ready | None = None

    def filled(self, points: Tensor, rows: range) -> Tensor:
        """The given rows of each block, `[len(rows) * blocks, k]`, valid until the next call."""
        blocks, _, k = points.shape
        ready = self._ready
        if ready is None or ready.blocks != blocks or ready.rows != rows:
            size = len(rows) * blocks * k
            if len(self._values) < size:
                self._values = self._empty.new_empty(size)
            x = self._values[:size].view(len(rows), blocks, k)
            fill = self._design._filler(rows, x.transpose(0, 1))
            ready = self._ready = _Ready(blocks, rows, x, fill)
        ready.fill(points)
        return ready.x.view(-1, k)  # a new view, since a model may reshape its input in place
