"""The evaluators that skip layers. Each is tried on a few rows, and holds one to fall back on."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial

import torch
from torch import Tensor

from torchsa._devices import CPU_CALL_VALUES, power_of_two_within
from torchsa._engine.batch import Batch
from torchsa._engine.evaluators.calls import Call, Calls, Evaluator
from torchsa._engine.evaluators.plain import Plain
from torchsa._engine.evaluators.shortcut import hidden_sums
from torchsa._engine.evaluators.shortcut.first_layer import FirstLayer, can_skip
from torchsa._engine.evaluators.shortcut.hidden_sums import HiddenBatch
from torchsa._engine.evaluators.shortcut.last_layer import Factored, stopping_short
from torchsa._engine.evaluators.shortcut.lazy import LazyTensor
from torchsa._engine.trace import Trace, product_precision

TRIAL_ROWS = 16
HIDDEN_CALL_VALUES = 2 * CPU_CALL_VALUES  # each call pays once for the layer's pairs of weights


class SkipFirstLayer:
    """Lazy rows for as long as they serve the model, and plain ones from then on.

    `is_wanted` None tries them for any model that holds a module.
    """

    def __init__(self, calls: Calls, is_wanted: bool | None = None) -> None:
        self.calls, model, self.widths = calls, calls.model, {1}
        self.shortcut = (
            (bool(model.modules) if is_wanted is None else is_wanted)
            and not model.is_compiled
            and calls.plan.fill is None  # lazy rows know only the layout's own
            and can_skip(calls.plan.layout, calls.witness.dtype)
            and self._agrees()
        )
        if self.shortcut:
            widest = max(model.activation_width(len(calls.plan.factors)), *self.widths)
            calls.sizer.fit(widest, makes_rows=False)
        else:
            self._plain = Plain(calls, max(self.widths))

    def batch(self, start: int, stop: int) -> Batch:
        if self.shortcut:
            points = self.calls.next_points(start, stop)
            if batch := self.calls.batch_of(points, self._lazy_call(points.values)):
                return batch
            self.shortcut, self._plain = False, Plain(self.calls, max(self.widths))
        return self._plain.batch(start, stop)

    def _agrees(self) -> bool:
        """Whether a few lazy rows give what plain ones do. It notes the layers' `widths` too."""
        model, plan, witness = self.calls.model, self.calls.plan, self.calls.witness
        values = witness.points(0, 1).values
        rows = range(plan.layout.rows)[: min(TRIAL_ROWS, self.calls.sizer.batch_size or TRIAL_ROWS)]
        x, first = plan.rows(values, rows), FirstLayer(plan.layout, values)
        try:
            with Trace(len(rows)) as trace:
                plain = model(x)
            self.widths |= trace.widths - {len(plan.factors), witness.outputs.count}
            plain = witness.read(plain, len(rows)).clone()
            y = first.run(model, range(1), rows)
        except Exception:  # the model has just run by itself, so the trial is the cause
            return False
        if y is None:
            return False
        lazy = witness.read(y, len(rows))
        if lazy.is_meta:
            return True
        # Sums of discrete or clamped values can sit right on a step, where any rounding decides.
        is_discrete = any(m.is_discrete and not m.is_constant for m in plan.factors.marginals)
        has_step = trace.has_step or witness.outputs.transform.has_step
        if (first.is_clamped or is_discrete) and (has_step or _has_ties(witness.y)):
            return False
        return bool(lazy.isfinite().all()) and not witness.differs(lazy, plain)

    @cached_property
    def _is_chain(self) -> bool:
        """Whether the engine can take the model's steps itself, a cache's worth at a time."""
        witness, count = self.calls.witness, len(self.calls.witness.y)
        if witness.device.type != "cpu" or self.calls.sizer.batch_size is not None:
            return False
        first = FirstLayer(self.calls.plan.layout, witness.points(0, count).values)
        with suppress(Exception):  # the trial is the cause
            chain = first.chain(self.calls.model, range(1))
            y = chain.outputs(range(count), range(1)) if chain else None
            return y is not None and not witness.differs(witness.read(y, count), witness.y)
        return False

    def _lazy_call(self, values: Tensor) -> Call:
        model, layout = self.calls.model, self.calls.plan.layout
        first = FirstLayer(layout, values)
        takes_several_calls = len(values) * layout.rows > self.calls.sizer.full_rows
        if takes_several_calls and self._is_chain:
            if chain := first.chain(model, range(layout.rows)):
                return chain.outputs
            self._is_chain = False
        return partial(first.run, model)


class SkipLastLayer:
    """Batches of the last layer's inputs, for as long as that pays.

    `per_segment` tells how many of a batch's blocks are summed together.
    """

    def __init__(self, inner: SkipFirstLayer, per_segment: Callable[[int], int]) -> None:
        self._inner, self._calls, self._per_segment = inner, inner.calls, per_segment
        self._width = self._hidden_width()
        self._last: HiddenBatch | None = None

    @classmethod
    def around(cls, inner: Evaluator, per_segment: Callable[[int], int]) -> Evaluator:
        return cls(inner, per_segment) if isinstance(inner, SkipFirstLayer) else inner

    @property
    def shortcut(self) -> bool:
        return self._inner.shortcut

    def batch(self, start: int, stop: int) -> Batch:
        if self._last and self._last.made > self._calls.witness.outputs.count // 2:
            self._width = 0  # most outputs had to be made after all
        self._last = self._hidden_batch(start, stop) if self._width and self.shortcut else None
        return self._last or self._inner.batch(start, stop)

    def _hidden_width(self) -> int:
        """The number of inputs of a last linear layer, or 0 if there is none to leave out."""
        witness = self._calls.witness
        is_wide = self.shortcut and witness.outputs.count >= hidden_sums.FEWEST_OUTPUTS
        is_exact = product_precision(witness.device) not in ("tf32", "bf16")
        if is_wide and is_exact and witness.device.type == "cpu":
            y = witness.y[: self._calls.sizer.batch_size]
            with suppress(Exception):  # the trial is the cause
                values = witness.points(0, len(y)).values
                with Trace(len(y), without=(LazyTensor,)) as self._trace:
                    factored = self._factored(values, range(1))
                if factored and not witness.differs(witness.read(factored.outputs(), len(y)), y):
                    return len(factored.weight)
        return 0

    def _hidden_batch(self, start: int, stop: int) -> HiddenBatch | None:
        calls, rows = self._calls, self._calls.plan.layout.rows
        call_rows = HIDDEN_CALL_VALUES // max(*self._inner.widths, self._width, TRIAL_ROWS)
        call_rows = min(call_rows, calls.sizer.ceiling_for(self._trace))
        blocks = power_of_two_within(min(call_rows // rows, calls.sizer.blocks_of_points))
        blocks = min(blocks, stop - start)
        outputs = calls.witness.outputs.count
        if blocks < 2 or not hidden_sums.pays(self._width, outputs, self._per_segment(blocks)):
            return None
        calls.sizer.asking(blocks * rows)
        with suppress(torch.OutOfMemoryError):
            points = calls.witness.points(start, start + blocks)
            factored = self._factored(points.values, range(rows))
            if factored and (batch := HiddenBatch(points, factored)).peak.isfinite().all():
                calls.progress.advance(blocks * rows)
                return batch
        self._width = 0
        return None

    def _factored(self, values: Tensor, rows: range) -> Factored | None:
        outputs = self._calls.witness.outputs
        model = stopping_short(self._calls.model, outputs.count)
        found = FirstLayer(self._calls.plan.layout, values).run(model, range(len(values)), rows)
        shape = len(values) * len(rows), *outputs.shape
        return found if found and (len(found.hidden), *found.weight.shape[1:]) == shape else None


def _has_ties(y: Tensor) -> bool:
    return bool((y.sort(0).values.diff(dim=0) == 0).any())
