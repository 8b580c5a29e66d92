"""Whether each part of the shortcut serves a model, found by trying it on a few rows."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial

import torch
from torch import Tensor

from torchsa._checks import MAX_POINTS
from torchsa._engine.memory import CPU_CALL_VALUES, power_of_two_within
from torchsa._engine.model import activation_width
from torchsa._engine.shortcut import hidden_sums
from torchsa._engine.shortcut.first_layer import FirstLayer
from torchsa._engine.shortcut.hidden_sums import HiddenBatch
from torchsa._engine.shortcut.last_layer import Factored, stopping_short
from torchsa._engine.shortcut.trace import Trace
from torchsa._engine.witness import WitnessedRuns
from torchsa._inputs.problem import _is_constant

HIDDEN_CALL_VALUES = 2 * CPU_CALL_VALUES  # each call pays once for the layer's pairs of weights


class ShortcutRuns(WitnessedRuns):
    """Runs that may skip the first layer, and then take over the rest or skip the last too."""

    _traced_widths: frozenset[int] = frozenset()  # but for the inputs' and the outputs'

    def _shortcut_agrees(self, is_ranked: bool) -> bool:
        points = self.make_points(0, 1)
        rows = range(self.design._layout.rows)[: min(16, self._batch_size or 16)]
        x, first = self.design._rows(points, rows), FirstLayer(self.design._layout, points)
        try:
            with Trace(len(rows)) as trace:
                plain = self._model(x)
            self._traced_widths = frozenset(trace.widths - {len(self.design.problem), self.outputs})
            plain = self._checked(plain, len(rows)).clone()
            y = first.run(self._model, range(1), rows)
        except Exception:  # the model has just run by itself, so the trial is the cause
            return False
        if y is None:
            return False
        lazy = self._checked(y, len(rows))
        if lazy.is_meta:
            return True
        # Sums of discrete or clamped values can sit right on a step, where any rounding decides.
        varying = (each for each in self.design.problem.distributions if not _is_constant(each))
        can_tie = first.is_clamped or any(each._discrete for each in varying)
        has_step = trace.has_step or is_ranked
        if can_tie and (has_step or (self.witness.sort(0).values.diff(dim=0) == 0).any()):
            return False
        return bool(lazy.isfinite().all()) and not self._differs(lazy, plain)

    def _widest_layer(self) -> int:
        """The most values per row between the model's layers, as far as is known."""
        k = len(self.design.problem)
        return max(activation_width(self._module, k), *self._traced_widths, 1)

    @cached_property
    def _is_chain(self) -> bool:
        """Whether the engine can take the model's steps itself, a cache's worth at a time."""
        if self._input_device.type != "cpu" or self._batch_size is not None:
            return False
        points = self.make_points(0, len(self.witness))
        with suppress(Exception):  # as for the first layer
            chain = FirstLayer(self.design._layout, points).chain(self._model, range(1))
            y = chain.outputs(range(len(points)), range(1)) if chain else None
            return y is not None and not self._differs(self._checked(y, len(points)), self.witness)
        return False

    def _lazy_calls(self, points: Tensor, is_long: bool) -> Callable[[range, range], object]:
        """From some rows of some of these blocks to the model's output, or None if it fails."""
        first = FirstLayer(self.design._layout, points)
        if is_long and self.shortcut and self._is_chain:
            if chain := first.chain(self._model, range(self.design._layout.rows)):
                return chain.outputs
            self._is_chain = False
        return partial(first.run, self._model)

    @cached_property
    def _hidden_width(self) -> int:
        """The number of inputs of a last linear layer, or 0 if there is none to leave out."""
        is_possible = self._input_device.type == "cpu" and hidden_sums.has_exact_products()
        if not is_possible or self.outputs < hidden_sums.FEWEST_OUTPUTS:
            return 0
        witness = self.witness[: self._batch_size]
        with suppress(Exception):  # as for the first layer
            factored = self._factored(self.make_points(0, len(witness)), range(1))
            if factored and not self._differs(self._flattened(factored.outputs()), witness):
                return len(factored.weight)
        return 0

    def _hidden_batch(
        self, start: int, most_blocks: int, per_segment: Callable[[int], int]
    ) -> HiddenBatch | None:
        """A batch from one call that leaves out the last layer, if that can be done and pays."""
        if not (self.shortcut and self._hidden_width):
            return None
        rows = self.design._layout.rows
        width = max(*self._traced_widths, self._hidden_width, 16)
        call_rows = min(HIDDEN_CALL_VALUES // width, self._batch_size or MAX_POINTS)
        blocks = min(power_of_two_within(call_rows // rows), most_blocks)
        if blocks < 2 or not hidden_sums.pays(
            self._hidden_width, self.outputs, per_segment(blocks)
        ):
            return None
        with suppress(torch.OutOfMemoryError):
            factored = self._factored(self.make_points(start, start + blocks), range(rows))
            if factored and (batch := HiddenBatch(start, rows, factored)).peak.isfinite().all():
                return batch
        self._hidden_width = 0
        return None

    def _factored(self, points: Tensor, rows: range) -> Factored | None:
        model = stopping_short(self._model, self.outputs)
        found = FirstLayer(self.design._layout, points).run(model, range(len(points)), rows)
        shape = len(points) * len(rows), *self.output_shape
        return found if found and (len(found.hidden), *found.weight.shape[1:]) == shape else None
