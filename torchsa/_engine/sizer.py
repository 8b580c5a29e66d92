"""How many rows go into a call of the model, and how many blocks into a batch."""

import math

import torch

from torchsa._checks import MAX_POINTS, require_fits
from torchsa._devices import CHUNK_VALUES, call_values, power_of_two_within
from torchsa._engine.plan import Plan
from torchsa._wording import option

CORE_CACHE_VALUES = 3 * 2**17  # a call rounds down, and so spans from half of this to all
POINT_PASSES = 4  # copies of a call's points that are held at once, some of them as float64
EFFICIENT_ROWS = 2048  # fewer would starve a matrix product


class CallSizer:
    """`rows` is the most in one call: `batch_size` if it is given, else what `fit` finds."""

    def __init__(
        self,
        plan: Plan,
        outputs: int,
        device: torch.device,
        dtype: torch.dtype,
        batch_size: int | None,
    ) -> None:
        self._plan, self._outputs, self._device, self.batch_size = plan, outputs, device, batch_size
        self.rows = self._ceiling = batch_size or MAX_POINTS
        self.most_blocks, self._seconds, self._is_one_call = MAX_POINTS, math.inf, False
        if batch_size is not None and device.type == "cpu":
            rows = min(batch_size, plan.evaluations)
            size = rows * len(plan.factors) * dtype.itemsize
            require_fits(f"A call of {rows:,} rows", size, f"Lower {option('batch_size')}.")

    def fit(self, layer_width: int, *, makes_rows: bool = True, passes: int = 1) -> None:
        """Size calls for a model that holds so many values a row, and goes over them so often."""
        if self.batch_size is not None:
            return
        k, block = len(self._plan.factors), self._plan.layout.rows
        # A layer's input and its output are both in the cache.
        width = max(self._outputs, 2 * layer_width, k if makes_rows else 1)
        rows = max(call_values(self._device) // width, 1)
        if makes_rows and self._device.type == "cpu":  # a core's own cache beats the shared one
            rows = min(rows, max(torch.get_num_threads() * CORE_CACHE_VALUES // k, EFFICIENT_ROWS))
        if not makes_rows:  # a block of few rows has more values in its points than in a layer
            points = self._plan.layout.matrices * k
            rows = min(rows, block * max(call_values(self._device) // POINT_PASSES // points, 1))
        if block <= rows < self._plan.evaluations:
            rows = block * power_of_two_within(rows // block)  # so that calls align with segments
        self.rows = min(max(rows // passes, 1), self._ceiling)

    def shrink(self, failed_rows: int) -> None:
        self.rows = self._ceiling = failed_rows // 2

    @property
    def batch_blocks(self) -> int:
        """Points and sums are made for several small calls at once."""
        layout, k = self._plan.layout, len(self._plan.factors)
        per_call = max(self.rows // layout.rows, 1)
        per_block = max(layout.rows * self._outputs, layout.matrices * k)
        calls = 1 if self._is_one_call else CHUNK_VALUES // (per_call * per_block)
        return min(per_call * power_of_two_within(calls), self.most_blocks)

    def pace(self, seconds: float, seconds_per_row: float, *, one_call: bool = False) -> None:
        """Start with small batches, and let them grow only while they take less than `seconds`."""
        self._seconds, self._is_one_call = min(seconds, self._seconds), one_call
        block_seconds = max(seconds_per_row, 1e-9) * self._plan.layout.rows
        self.most_blocks = power_of_two_within(int(self._seconds / block_seconds))

    def took(self, blocks: int, seconds: float) -> None:
        if seconds < self._seconds / 2:
            self.most_blocks = max(self.most_blocks, 2 * blocks)
