"""What every evaluator stands on: a batch's rows go through the model in calls of bounded size."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchsa._engine.batch import Batch, by_block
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

    def next_points(self, start: int, stop: int) -> Points:
        return self.witness.points(start, min(stop, start + self.sizer.batch_blocks))

    def batch_of(self, points: Points, call: Call) -> Batch | None:
        """The points' outputs, from as many calls as it takes. None if a call gives None."""
        outputs, block = self.witness.outputs, range(self.plan.layout.rows)
        every = range(points.stop - points.start)
        total, done = len(every) * len(block), 0
        y: Tensor | None = None
        while done < total:
            index, row = divmod(done, len(block))
            rows = block[row : row + self.sizer.rows]
            blocks = every[index : index + (self.sizer.rows // len(block) if rows == block else 1)]
            count = len(blocks) * len(rows)
            try:
                value = call(blocks, rows)
            except torch.OutOfMemoryError:
                if count == 1:
                    raise
                self.sizer.shrink(count)
                continue
            if value is None:
                return None
            part, done = outputs.checked(value, count), done + count
            self.progress.advance(count)
            y = part if count == total else _with_part(y, part, (block, every), (rows, blocks))
        assert y is not None
        y = y.reshape(total, -1) if torch.is_grad_enabled() else y.detach().reshape(total, -1)
        return Batch(points.start, by_block(outputs.flattened(y), len(block)), points)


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
