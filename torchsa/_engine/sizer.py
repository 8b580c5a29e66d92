"""How many rows go into a call of the model, and how many blocks into a batch."""

import copy
import time
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from torchsa._checks import MAX_POINTS, require_fits
from torchsa._devices import CHUNK_VALUES, call_values, power_of_two_within
from torchsa._engine.plan import Plan
from torchsa._engine.ramp import QUICK_SECONDS, Ramp, peak_bytes
from torchsa._engine.trace import Trace
from torchsa._engine.witness import Witness
from torchsa._wording import option

CORE_CACHE_VALUES = 3 * 2**17  # a call rounds down, and so spans from half of this to all
EFFICIENT_ROWS = 2048  # fewer would starve a matrix product
LARGEST_TEMPORARY = 2**24  # values, unless the device has more room
ATTENTION_ROWS = 65_535  # a GPU's fused kernels fail on more


class CallSizer:
    """A call has `batch_size` rows if that is given. Else calls grow to the size that `fit` finds.

    They take `pace` seconds at most, unless that would slow the study.
    """

    def __init__(self, plan: Plan, witness: Witness, batch_size: int | None, pace: float) -> None:
        self.plan, self._witness, self.batch_size = plan, witness, batch_size
        self.ceiling, self._most_blocks, self._asked = batch_size or MAX_POINTS, MAX_POINTS, 0
        device, trace, (rows, seconds) = witness.device, witness.trace, witness.first_call
        is_safe = trace.stays_small and seconds < QUICK_SECONDS
        self._ramp = None if batch_size or is_safe else Ramp(rows, seconds, pace)
        if batch_size is None:
            self.ceiling = self.ceiling_for(trace)
        elif device.type == "cpu":
            rows = min(batch_size, plan.evaluations)
            size = rows * len(plan.factors) * witness.dtype.itemsize
            require_fits(f"A call of {rows:,} rows", size, f"Lower {option('batch_size')}.")
        self.full_rows = self.ceiling

    def ceiling_for(self, trace: Trace) -> int:
        """The most rows in a call that does what was traced, which may be a part of the model."""
        has_shrunk, device = self._most_blocks < MAX_POINTS, self._witness.device
        if self.batch_size or has_shrunk:
            return self.ceiling
        room = max(call_values(device), LARGEST_TEMPORARY)
        rows = max(room // max(trace.widths, default=1), 1)
        return min(rows, ATTENTION_ROWS) if device.type != "cpu" and trace.may_attend else rows

    def for_rows(self, plan: Plan) -> Self:
        """For another plan of the same model, with what this one has learnt of its calls."""
        other = copy.copy(self)
        other.plan, other.full_rows = plan, self.ceiling
        return other

    def fit(self, layer_width: int, *, makes_rows: bool = True, passes: int = 1) -> None:
        """Size calls for a model that holds so many values a row, and goes over them so often."""
        if self.batch_size is not None:
            return
        k, block, device = len(self.plan.factors), self.plan.layout.rows, self._witness.device
        # A layer's input and its output are both in the cache.
        width = max(self._witness.outputs.count, 2 * layer_width, k if makes_rows else 1)
        rows = min(max(call_values(device) // width, 1), self.blocks_of_points * block)
        if makes_rows and device.type == "cpu":  # a core's own cache beats the shared one
            rows = min(rows, max(torch.get_num_threads() * CORE_CACHE_VALUES // k, EFFICIENT_ROWS))
        rows = min(max(rows // passes, 1), self.ceiling)
        if block <= rows < self.plan.evaluations:
            rows = block * power_of_two_within(rows // block)  # so that calls align with segments
        self.full_rows = rows

    @property
    def rows(self) -> int:
        """The most in the next call."""
        return min(self.full_rows, self._ramp.limit) if self._ramp else self.full_rows

    @property
    def blocks_of_points(self) -> int:
        """How many blocks' points, which are made in float64, take the room of one call."""
        values = 2 * self.plan.layout.matrices * len(self.plan.factors)
        return max(call_values(self._witness.device) // values, 1)

    @property
    def batch_blocks(self) -> int:
        """Points and sums are made for several small calls at once."""
        layout, k = self.plan.layout, len(self.plan.factors)
        per_call = max(self.full_rows // layout.rows, 1)
        per_block = max(layout.rows * self._witness.outputs.count, layout.matrices * k)
        calls = power_of_two_within(CHUNK_VALUES // (per_call * per_block))
        return min(per_call * calls, self._most_blocks)

    def asking(self, rows: int) -> None:
        """Note the size of what is about to be made, in case memory runs out."""
        self._asked = rows

    def watched(self, rows: int, call: Callable[[], Tensor | None]) -> Tensor | None:
        """Make a call of so many rows, and learn from it while calls may still grow."""
        self._asked, ramp = rows, self._ramp
        if ramp is None or ramp.is_settled or ramp.limit >= self.full_rows:
            return call()
        began, peak = time.perf_counter(), peak_bytes()
        if (y := call()) is not None:
            if not (y.is_cpu or y.is_meta):
                y[:1].cpu()  # wait for the device
            ramp.took(rows, time.perf_counter() - began, peak_bytes() - peak)
        return y

    def shrink(self) -> bool:
        """Halve what has run out of memory, if it can be."""
        if self._asked < 2:
            return False
        self.full_rows = self.ceiling = min(self._asked // 2, self.full_rows)
        self._most_blocks = max(self._asked // 2 // self.plan.layout.rows, 1)
        return True
