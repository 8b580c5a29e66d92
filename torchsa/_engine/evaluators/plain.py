"""Calling the model on the rows as they are."""

from functools import partial

import torch
from torch import Tensor

from torchsa._engine.batch import Batch
from torchsa._engine.evaluators.calls import Calls
from torchsa._engine.evaluators.queued import Queued
from torchsa._models.simulator import Simulation
from torchsa._sampling.layout import Fill


class Plain:
    """One buffer holds the rows of call after call.

    They lie one matrix after another, since long runs are the fastest to fill and to sum.
    """

    shortcut = False

    def __init__(self, calls: Calls, layer_width: int = 1) -> None:
        self._calls = calls
        calls.sizer.fit(max(calls.model.activation_width(len(calls.plan.factors)), layer_width))
        self._ready: dict[tuple[int, range], tuple[Tensor, Fill]] = {}
        self._buffer = torch.empty(0, device=calls.witness.device, dtype=calls.witness.dtype)
        function = calls.model.function
        self._queued = Queued(calls, function) if isinstance(function, Simulation) else None

    def batch(self, start: int, stop: int) -> Batch:
        if self._queued:
            return self._queued.batch(start, stop)
        points = self._calls.next_points(start, stop)
        batch = self._calls.batch_of(points, partial(self._call, points.values))
        assert batch is not None
        return batch

    def _call(self, values: Tensor, blocks: range, rows: range) -> object:
        key, k = (len(blocks), rows), values.shape[2]
        if key not in self._ready or torch.is_grad_enabled():
            self._ready, size = {}, len(rows) * len(blocks) * k
            # Autograd keeps its inputs, and a buffer that has run out of memory must go.
            most = self._calls.sizer.full_rows * k
            if torch.is_grad_enabled() or not size <= len(self._buffer) <= most:
                self._buffer = values.new_empty(0)
                self._buffer = values.new_empty(size)
            x = self._buffer[:size].view(len(rows), len(blocks), k)
            self._ready[key] = x, self._calls.plan.filler(rows, x.transpose(0, 1))
        x, fill = self._ready[key]
        fill(values[blocks.start : blocks.stop])
        # A new view, since a model may reshape its input in place.
        return self._calls.witness.outputs.checked(self._calls.model(x.view(-1, k)), x.numel() // k)
