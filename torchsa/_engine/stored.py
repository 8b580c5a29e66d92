"""Runs that were made elsewhere."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import torch

from torchsa._devices import CHUNK_VALUES
from torchsa._engine.batch import Batch
from torchsa._engine.options import OnInvalid
from torchsa._engine.plan import Plan, Points
from torchsa._engine.screen import Screen, drops_failures
from torchsa._models.arrays import stored_outputs
from torchsa._models.labels import GivenNames
from torchsa._models.outputs import AS_THEY_ARE, Outputs, Transform


class StoredRuns:
    """Outputs that the user already has, in the plan's row order."""

    shortcut = noisy = False
    notes: Sequence[str] = ()

    def __init__(
        self,
        plan: Plan,
        y: Any,
        on_invalid: OnInvalid = "raise",
        output_names: GivenNames = None,
        transform: Transform = AS_THEY_ARE,
        has_members: bool = False,
    ) -> None:
        self._y, names = stored_outputs(y, plan.evaluations, output_names)
        self.plan, self._drops = plan, drops_failures(on_invalid)
        self.outputs = Outputs.of(
            self._y[:: plan.layout.rows], names, transform, self._drops, has_members
        )

    def batches(self, start: int = 0, stop: int | None = None) -> Iterator[Batch]:
        """Each pass over the runs counts their failures anew."""
        plan, rows, outputs = self.plan, self.plan.layout.rows, self.outputs
        points_of = partial(Points, plan, device=outputs.device, dtype=torch.float64)
        self.screen = Screen(plan, outputs, self._drops, points_of)
        stop = plan.blocks if stop is None else stop
        step = max(CHUNK_VALUES // (rows * outputs.count), 1)
        for first in range(start, stop, step):
            last = min(first + step, stop)
            y = outputs.flattened(self._y[first * rows : last * rows]).unflatten(0, (-1, rows))
            yield self.screen.passed(Batch(first, y, points_of(first, last)))

    def check(self) -> None:
        self.screen.check()
