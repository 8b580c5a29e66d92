"""Saving a study as it goes, and telling whether a saved one is the same study."""

import math
import time
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchsa._checks import warn
from torchsa._engine.batch import Batch
from torchsa._engine.kept import KEPT_ROWS
from torchsa._engine.witness import NOISE_REACH, SMALL_CALL_ROWS, Witness
from torchsa._io.checkpoint import Snapshot, read_checkpoint, write_checkpoint

EXTREMES_WITHIN = 0.05  # of their range
UNTOUCHED = "It has been left untouched: repeat the call that made it, or start a new study."


class Saver:
    """Writes snapshots to `path`, if there is one."""

    def __init__(self, path: Path | None, seconds: float, stored: Snapshot | None) -> None:
        self.path, self.seconds = path, seconds
        self._saved = _progress(stored) if stored and stored.path == path else (0, 0, 0, 0)
        self._saved_at, self._is_failing = time.monotonic(), False

    @property
    def is_due(self) -> bool:
        return self.path is not None and time.monotonic() - self._saved_at >= self.seconds

    def write(self, snapshot: Snapshot) -> None:
        if self.path is None or _progress(snapshot) == self._saved:
            return
        try:
            write_checkpoint(self.path, snapshot)
        except OSError as error:  # stopping now would lose more than going on
            if not self._is_failing:
                self._is_failing = True
                warn(
                    f"Cannot save the checkpoint ({error}). The study goes on, and the last saved "
                    "state stands."
                )
        else:
            self._saved, self._is_failing = _progress(snapshot), False
        self._saved_at = time.monotonic()


def _progress(snapshot: Snapshot) -> tuple[int, ...]:
    kept = len(snapshot.tensors.get(KEPT_ROWS, ()))
    return *snapshot.position, sum(name.startswith("extra/") for name in snapshot.tensors), kept


def latest_state(path: Path | None, given: Snapshot | None) -> Snapshot | None:
    """The state to go on from. Only the same study's later one may take a checkpoint's place."""
    saved = None if path is None else read_checkpoint(path)
    return saved if saved and not (given and given.continues(saved)) else given


def require_same_study(stored: dict[str, Any], identity: dict[str, Any], source: str) -> None:
    for name in identity | stored:
        if (theirs := stored.get(name)) != (ours := identity.get(name)):
            found = "another problem" if name == "problem" else f"{name}={theirs!r}, not {ours!r}"
            raise ValueError(f"{source} is for {found}. {UNTOUCHED}")


def is_same_model(witness: Witness, block_rows: int, first: Tensor, extremes: Tensor) -> bool:
    """Whether the model gave these `first` rows and `extremes`, as far as its noise can tell."""
    count = min(len(first), len(witness.y))
    rows = [block * block_rows for block in range(count)] + extremes[:, 0].long().tolist()
    theirs, ours = torch.cat([first[:count], extremes[:, 1:]]), witness.y[:count]
    if len(extremes):
        ours = torch.cat([ours, witness.outputs_at(rows[count:])])
    if not torch.equal(theirs.isfinite(), ours.isfinite()):
        return False
    if not witness.differs(theirs, ours):
        return True
    # In a larger call, since kernels for a few rows round in another way than a batch's.
    again = witness.outputs_at(rows * (SMALL_CALL_ROWS // len(rows)))[: len(rows)]
    witness.check_repeat(again, ours)
    change = (again - ours).abs().nan_to_num(0, 0)
    allowance = NOISE_REACH * change.amax(0).expand_as(ours)
    if len(extremes) and (change > witness.outputs.round_off(ours)).any():
        # A row depends on its call, as with a solver's shared steps, and these had a large one.
        span = (extremes[-1, 1:] - extremes[0, 1:]).abs().maximum(witness.spread)
        allowance[count:] += EXTREMES_WITHIN * span
    return not witness.differs(theirs, ours, allowance)


def with_extremes(extremes: Tensor, batch: Batch) -> Tensor:
    """The least and the greatest run so far, each as its row's number and then its outputs.

    They tell models apart that differ only in a rare event.
    """
    totals, rows = batch.totals(), batch.y.shape[1]
    ends = torch.stack([-totals.amin(1), totals.amax(1)])
    if batch.valid is not None:
        if not batch.valid.any():
            return extremes
        ends.masked_fill_(~batch.valid, -math.inf)
    block = ends.argmax(1)
    row = torch.stack([-totals[block][0], totals[block][1]]).argmax(1)
    numbers = ((batch.start + block) * rows + row).double()
    found = torch.cat([numbers[:, None], batch.outputs_of(batch.y[block, row])], 1)
    both = torch.cat([extremes, found])
    ordered = both[both[:, 1:].sum(1).argsort(stable=True)]
    return torch.cat([ordered[:1], ordered[-1:]])
