"""What every evaluator stands on: a batch's rows go through the model in calls of bounded size."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from torchsa._engine.batch import Batch, by_block
from torchsa._engine.kept import KeptRuns
from torchsa._engine.plan import Plan, Points
from torchsa._engine.progress import Progress
from torchsa._engine.sizer import CallSizer
from torchsa._engine.witness import Witness
from torchsa._models.model import Model

# From some of a batch's blocks, and some rows of each, to the model's output or None.
Call = Callable[[range, range], object]


class Evaluator(Protocol):
    @property
    def shortcut(self) -> bool:
        """Whether it skips a network's first layer."""

    def batch(self, start: int, stop: int) -> Batch:
        """One or more blocks from `start` on, up to `stop` at most."""


@dataclass
class Calls:
    model: Model
    plan: Plan
    witness: Witness
    sizer: CallSizer
    progress: Progress
    seconds: float  # after which a batch ends with the blocks that it has
    failure: BaseException | None = None  # that has cut the last batch short
    kept: KeptRuns = field(default_factory=KeptRuns)

    def next_points(self, start: int, stop: int) -> Points:
        stop = min(stop, start + self.sizer.batch_blocks)
        self.sizer.asking((stop - start) * self.plan.layout.rows)
        return self.witness.points(start, stop)

    def batch_of(self, points: Points, call: Call) -> Batch | None:
        """The points' outputs, from as many calls as it takes. None if a call gives None.

        The batch may end early. If an error ends it, the finished blocks are not lost with it.
        """
        block, every = range(self.plan.layout.rows), range(points.stop - points.start)
        total, done, due = len(every) * len(block), 0, time.monotonic() + self.seconds
        y: Tensor | None = None
        while done < total and not (done and done % len(block) == 0 and time.monotonic() >= due):
            (index, row), most = divmod(done, len(block)), self.sizer.rows
            rows = block[row : row + most]
            blocks = every[index : index + (most // len(block) if rows == block else 1)]
            count = len(blocks) * len(rows)
            try:
                part = self.sizer.watched(count, partial(self._checked, call, blocks, rows))
            except BaseException as error:
                if index == 0:
                    raise
                self.failure = error
                break
            if part is None:
                return None
            self.progress.advance(count)
            self.sizer.asking(total)
            y = part if count == total else _with_part(y, part, (block, every), (rows, blocks))
            done += count
        assert y is not None
        if done < total:
            y, points = y[:, : done // len(block)], points.first(done // len(block))
        outputs = self.witness.outputs
        y = (y if torch.is_grad_enabled() else y.detach()).reshape(-1, outputs.count)
        return Batch(points.start, by_block(outputs.flattened(y), len(block)), points)

    def raise_failure(self) -> None:
        if self.failure is not None:
            try:
                raise self.failure
            finally:
                self.failure = None

    def _checked(self, call: Call, blocks: range, rows: range) -> Tensor | None:
        value = call(blocks, rows)
        return (
            None if value is None else self.witness.outputs.checked(value, len(blocks) * len(rows))
        )


def _with_part(
    y: Tensor | None, part: Tensor, whole: tuple[range, range], place: tuple[range, range]
) -> Tensor:
    """`y`, `[rows, blocks, ...]`, with a call's outputs in their place."""
    if y is None:
        y = part.new_empty(*map(len, whole), *part.shape[1:])
    elif y.dtype != part.dtype:
        y = y.to(torch.promote_types(y.dtype, part.dtype))
    target = y[tuple(slice(span.start, span.stop) for span in place)]
    target.copy_(part.view_as(target))
    return y
