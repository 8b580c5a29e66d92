"""Finding the runs that have failed, without making a device wait."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsa._checks import one_of
from torchsa._engine.batch import Batch
from torchsa._engine.plan import Plan, Points
from torchsa._models.outputs import Outputs
from torchsa._wording import option

MOST_NAMED = 20  # factors, in a message


def drops_failures(on_invalid: str) -> bool:
    return one_of("on_invalid", on_invalid, ("raise", "drop")) == "drop"


class Screen:
    """Counts the runs whose outputs are not finite, and marks their blocks."""

    def __init__(
        self, plan: Plan, outputs: Outputs, drops: bool, points_of: Callable[[int, int], Points]
    ) -> None:
        self._plan, self._outputs, self.drops = plan, outputs, drops
        self._points_of = points_of
        self._failures: tuple[Tensor, Tensor] | None = None  # how many rows, and the first
        self._screened, self._advice = 0, ""

    def passed(self, batch: Batch) -> Batch:
        """The batch, with only finite values."""
        y, runs, extras = batch.y, batch.y.shape[:2].numel(), batch.extras or {}
        # Looking at a value costs nothing on the CPU; elsewhere it would stall the device.
        if y.is_cpu and math.isfinite(batch.peak.max()):
            self._screened += runs
            return batch
        failed = ~y.isfinite().all(2)
        for name, extra in extras.items():
            failed[:, 0] |= ~failed.any(1) & ~extra.flatten(1).isfinite().all(1)
            self._advice = (
                f" A run also fails if its {name} are not finite, which often comes from the "
                "unused branch of a torch.where."
            )
        index = torch.arange(runs, device=y.device) + batch.start * y.shape[1]
        count, first = failed.sum(), index.masked_fill(~failed.flatten(), 2**62).min()
        if self._failures is not None:
            count, first = count + self._failures[0], first.minimum(self._failures[1])
        valid = ~failed.any(1)
        y = y.where(valid[:, None, None], self._outputs.shift.to(y.dtype))
        extras = {name: e.where(valid[:, *[None] * (e.ndim - 1)], 0) for name, e in extras.items()}
        # Last, since a batch that runs out of memory comes again.
        self._failures, self._screened = (count, first), self._screened + runs
        return Batch(batch.start, y, batch.points, extras, valid)

    def check(self) -> None:
        """Raise if a run has failed and may not be dropped. This waits for the device."""
        if self.drops or self._failures is None or self._outputs.shift.is_meta:
            return
        count, first = map(int, self._failures)
        if count:
            so_far = "" if self._screened == self._plan.evaluations else " so far"
            raise ValueError(
                f"{count:,} of {self._screened:,} runs{so_far} gave an output that is "
                f"{self._outputs.transform.fault}. The first is row {first:,} (from 0) of the "
                f"design: {self._described(first)}. Mend the model or narrow the factors, or pass "
                f"{option('on_invalid', 'drop')} to leave out the blocks of runs that hold them."
                + self._advice
            )

    def _described(self, index: int) -> str:
        values = self._plan.row(index, self._points_of)[0, :MOST_NAMED].tolist()
        names = self._plan.factors.names
        named = [f"{name}={x:.9g}" for name, x in zip(names, values, strict=False)]
        return ", ".join(named) + (", ..." if len(names) > MOST_NAMED else "")
