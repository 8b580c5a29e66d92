"""The batch loop: a design's blocks go through the model in calls of bounded size."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Self

import torch
from torch import Tensor

from torchsa._checks import MAX_POINTS, require_fits
from torchsa._engine.batch import Batch, by_block
from torchsa._engine.design import CHUNK_VALUES, Design
from torchsa._engine.input_buffer import InputBuffer
from torchsa._engine.memory import (
    call_values,
    keep_freed_memory,
    power_of_two_within,
    rows_in_core_caches,
)
from torchsa._engine.model import Model, eval_mode
from torchsa._engine.options import RunOptions
from torchsa._engine.progress import DELAY_SECONDS, Progress
from torchsa._engine.shortcut.first_layer import is_wanted
from torchsa._engine.shortcut.trials import ShortcutRuns

SLOW_ROW_SECONDS = 0.001


class ModelRuns(ShortcutRuns):
    """Runs a model over a design. Use it in a `with` block, which starts with the witness rows."""

    def __init__(
        self,
        model: Model,
        design: Design,
        options: RunOptions,
        *,
        log: bool = False,
        is_ranked: bool = False,
        differentiable: bool = False,
    ) -> None:
        super().__init__(model, design, options, log, differentiable)
        self._is_ranked = is_ranked
        self._try_shortcut = not differentiable and is_wanted(
            options.get("shortcut"), self._module, design._layout, self.input_dtype
        )
        self._buffer = InputBuffer(design, self._input_device, self.input_dtype)
        self.progress = Progress(options.get("progress"), design.evaluations)
        self.one_call_per_batch = False
        self._most_blocks, self._batch_seconds = MAX_POINTS, math.inf

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(eval_mode(self._module))
            stack.enter_context(torch.set_grad_enabled(self._differentiable))
            stack.callback(self.progress.close)
            keep_freed_memory()
            self._meet(self.input_dtype)
            if len(self.witness) in self.output_shape:  # by chance, or rows against rows
                self._outputs_of([0] * (len(self.witness) - 1))
            require_fits(
                "One block of outputs",
                8 * self.design._layout.rows * self.outputs,
                "Return fewer outputs, or group the factors.",
            )
            self.shortcut = self._try_shortcut and self._shortcut_agrees(self._is_ranked)
            self.call_rows = self._rows_per_call()
            if self.progress.visible and self._seconds_per_row > SLOW_ROW_SECONDS:
                self.pace(DELAY_SECONDS)  # or the bar would have nothing to show
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def pace(self, seconds: float) -> None:
        """Start with small batches, and let them grow only while they take less than this."""
        self._batch_seconds = min(seconds, self._batch_seconds)
        block_seconds = max(self._seconds_per_row, 1e-9) * self.design._layout.rows
        self._most_blocks = power_of_two_within(int(self._batch_seconds / block_seconds))

    def batches(
        self,
        start: int = 0,
        stop: int | None = None,
        per_segment: Callable[[int], int] | None = None,
    ) -> Iterator[Batch]:
        """Given how many of a batch's blocks are summed together, some may be hidden batches."""
        stop = self.design._blocks if stop is None else stop
        while start < stop:
            began, most = time.perf_counter(), min(self._most_blocks, stop - start)
            hidden = per_segment and self._hidden_batch(start, most, per_segment)
            batch = hidden or self._plain_batch(start, min(start + self.batch_blocks, stop))
            if hidden:
                self.progress.advance(hidden.y.shape[:2].numel())
            if start < len(self.witness):
                firsts = batch.outputs_of(batch.y[: len(self.witness) - start, 0])
                self._repeats.append((start, firsts.detach().clone()))
            yield self._screen(batch)
            if hidden and hidden.made > self.outputs // 2:  # it has not paid
                self._hidden_width = 0
            if time.perf_counter() - began < self._batch_seconds / 2:
                self._most_blocks = max(self._most_blocks, 2 * len(batch.y))
            start += len(batch.y)

    @property
    def batch_blocks(self) -> int:
        """Blocks per batch. Points and sums are made for several small calls at once."""
        layout = self.design._layout
        per_call = max(self.call_rows // layout.rows, 1)
        per_block = max(layout.rows * self.outputs, layout.matrices * len(self.design.problem))
        calls = 1 if self.one_call_per_batch else CHUNK_VALUES // (per_call * per_block)
        return min(per_call * power_of_two_within(calls), self._most_blocks)

    def _plain_batch(self, start: int, stop: int) -> Batch:
        y = self._evaluate(self.make_points(start, stop))
        return Batch(start, by_block(self._checked(y, len(y)), self.design._layout.rows))

    def _rows_per_call(self) -> int:
        k, block = len(self.design.problem), self.design._layout.rows
        is_cpu = self._input_device.type == "cpu"
        # A layer's input and its output are both in the cache.
        width = max(self.outputs, 2 * self._widest_layer(), 1 if self.shortcut else k)
        if self._batch_size is not None:
            rows = min(self._batch_size, self.design.evaluations)
            require_fits(
                f"A call of {rows:,} rows",
                rows * k * self.input_dtype.itemsize * is_cpu,
                "Lower batch_size.",
            )
            return self._batch_size
        rows = max(call_values(self._input_device) // width, 1)
        if is_cpu and not self.shortcut:
            rows = min(rows, rows_in_core_caches(k))
        if rows < block or rows >= self.design.evaluations:
            return rows
        return block * power_of_two_within(rows // block)  # so that calls align with segments

    def _evaluate(self, points: Tensor) -> Tensor:
        """The model's output for whole blocks, as if from one call, in as many as it takes."""
        block, every = range(self.design._layout.rows), range(len(points))
        total, done = len(every) * len(block), 0
        call_lazily = self._lazy_calls(points, is_long=total > self.call_rows)
        y: Tensor | None = None
        while done < total:
            index, row = divmod(done, len(block))
            rows = block[row : row + self.call_rows]
            blocks = every[index : index + (self.call_rows // len(block) if rows == block else 1)]
            count = len(blocks) * len(rows)
            try:
                value = (
                    call_lazily(blocks, rows)
                    if self.shortcut
                    else self._call(points[index : blocks.stop], rows)
                )
            except torch.OutOfMemoryError:
                if count == 1:
                    raise
                self.call_rows = count // 2
                self._buffer.release()
                continue
            if self.shortcut and value is None:  # it no longer serves
                self.shortcut = False
                self.call_rows = min(self.call_rows, self._rows_per_call())
                continue
            part = self._shaped(value, count)
            self.progress.advance(count)
            if count == total:
                return part
            if y is None:
                y = part.new_empty(len(block), len(every), *self.output_shape)
            elif y.dtype != part.dtype:
                y = y.to(torch.promote_types(y.dtype, part.dtype))
            place = y[rows.start : rows.stop, blocks.start : blocks.stop]
            place.copy_(part.view_as(place))
            done += count
        assert y is not None
        return y.flatten(0, 1)

    def _call(self, points: Tensor, rows: range) -> object:
        """The model's output for the given plain rows of each block."""
        if self._differentiable:  # autograd keeps its inputs
            self._buffer.release()
        return self._model(self._buffer.filled(points, rows))
