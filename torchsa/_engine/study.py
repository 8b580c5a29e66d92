"""A study that can grow, be saved, be resumed and be shared among ranks."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchsa._checks import warn
from torchsa._engine.batch import Batch, Reducer
from torchsa._engine.model_runs import ModelRuns
from torchsa._engine.sums import Sums
from torchsa._engine.team import Team
from torchsa._io.checkpoint import Snapshot, write_checkpoint

POLL_SECONDS, ROUND_SECONDS = 1.0, 5.0


class Study:
    """Fills `sums` up to the design's n. `extras` are tensors that are saved along with them.

    A reducer that `takes_hidden` values can spare a network its last layer.
    """

    def __init__(
        self,
        runs: ModelRuns,
        reducer: Reducer,
        replicates: int | None,
        team: Team,
        path: Path | None,
        save_seconds: float,
        takes_hidden: bool,
    ) -> None:
        self._takes_hidden = takes_hidden
        self._runs, self._team, self._path, self._save_seconds = runs, team, path, save_seconds
        self.sums = Sums(reducer, runs.shift, runs.design._layout.rows, runs.design.n, replicates)
        self.extras: dict[str, Tensor] = {}
        self._saved = (0, 0)
        self._saved_at = time.monotonic()
        self._saving_fails = False
        runs.progress.visible &= team.rank == 0
        runs.progress.ranks = team.size
        # Row numbers and outputs of the least and the greatest run, which tell rare events apart.
        self._extremes = runs.shift.new_empty(0, 1 + runs.outputs)
        self._batch_seconds = max(save_seconds, POLL_SECONDS)
        if path is not None:
            # What a batch has done is lost with it, so it must fit between two saves.
            runs.one_call_per_batch = True
            runs.pace(self._batch_seconds)

    def restore(self, snapshot: Snapshot, source: str) -> None:
        """Go on from `snapshot`, if it is this study's."""
        runs, sums, header = self._runs, self.sums, snapshot.header
        remedy = "It has been left untouched: repeat the call that made it, or start a new study."
        for name, value in self._identity.items():
            if (stored := header["identity"].get(name)) != value:
                found = (
                    "another problem" if name == "problem" else f"{name}={stored!r}, not {value!r}"
                )
                raise ValueError(f"{source} is for {found}. {remedy}")
        if header["n"] > runs.design.n:
            raise ValueError(
                f"{source} is for n={header['n']}, and a study cannot shrink. {remedy}"
            )
        tensors = {
            name: value.to(runs.device, copy=True) for name, value in snapshot.tensors.items()
        }
        if header["output_shape"] != list(runs.output_shape) or not runs.matches(
            tensors["witness"], tensors["extremes"]
        ):
            raise ValueError(
                f"{source} is for another model: the same rows gave other outputs. {remedy}"
            )
        runs.shift = sums.shift = tensors["shift"]
        sums.counts, sums.scale = tensors["counts"], tensors["scale"]
        sums.terms = {name: tensors[f"sum/{name}"] for name in sums.terms}
        sums.done, sums.length = header["done"], header["segment_length"]
        self.extras = {
            name.removeprefix("extra/"): value
            for name, value in tensors.items()
            if name.startswith("extra/")
        }
        self._extremes = tensors["extremes"]
        if snapshot.path == self._path:
            self._saved = (sums.done, len(self.extras))

    def agree(self, plan: object) -> None:
        """Make sure that every rank has the first rank's study and `plan`, and take its shift."""
        if self._team.size == 1:
            return
        snapshot, first_plan = self._team.leaders(
            (self.snapshot() if self._team.rank == 0 else None, plan)
        )
        with self._team.together():
            if plan != first_plan:
                raise ValueError("Every rank must pass the same n, tol, budget and checkpoint.")
            if self._team.rank > 0 and snapshot is not None:
                self.restore(snapshot, "Rank 0's study")

    def snapshot(self) -> Snapshot:
        runs, sums = self._runs, self.sums
        header = {
            "identity": self._identity,
            "n": runs.design.n,
            "done": sums.done,
            "segment_length": sums.length,
            "output_shape": list(runs.output_shape),
        }
        tensors = {
            "witness": runs.witness,
            "extremes": self._extremes,
            "shift": sums.shift,
            "counts": sums.counts,
            "scale": sums.scale,
        }
        tensors |= {f"sum/{name}": term for name, term in sums.terms.items()}
        tensors |= {f"extra/{name}": value for name, value in self.extras.items()}
        return Snapshot(header, tensors)

    def run(self) -> None:
        """Run the blocks that are still missing."""
        design = self._runs.design
        self.sums.grow(design.n)
        self._runs.progress.restart(self.sums.done * design._layout.rows, design.evaluations)
        self._run_shared() if self._team.size > 1 else self._run_alone()

    @contextmanager
    def saving(self) -> Iterator[None]:
        """However the block ends, what is done gets saved."""
        try:
            yield
        except BaseException:
            self._write()
            raise
        self._save()

    def _save(self) -> None:
        with self._team.together():
            self._write()

    def _batches(self, start: int, stop: int) -> Iterator[Batch]:
        per_segment = self.sums.per_segment if self._takes_hidden else None
        for batch in self._runs.batches(start, stop, per_segment):
            if self._path:
                self._note_extremes(batch)
            yield batch

    def _note_extremes(self, batch: Batch) -> None:
        blocks, rows, _ = batch.y.shape
        y, index = batch.y.flatten(0, 1), torch.arange(blocks * rows, device=batch.y.device)
        if batch.valid is not None:
            index = index[batch.valid.repeat_interleave(rows)]
        if len(index):
            totals = batch.totals().flatten()[index]
            ends = index[torch.stack([totals.argmin(), totals.argmax()])]
            numbers = (ends + batch.start * rows).double()
            found = torch.cat([numbers[:, None], batch.outputs_of(y[ends])], 1)
            both = torch.cat([self._extremes, found])
            self._extremes = both[both[:, 1:].sum(1).argsort(stable=True)[[0, -1]]]

    def _run_alone(self) -> None:
        checked_at = time.monotonic()
        for batch in self._batches(self.sums.done, self._runs.design.n):
            # Failed runs must not get into a checkpoint; without one, spare the device the wait.
            if self._path or time.monotonic() - checked_at > POLL_SECONDS:
                self._runs.check()
                checked_at = time.monotonic()
            self.sums.add(batch)
            if self._is_save_due():
                self._write()
        self._runs.check()

    def _run_shared(self) -> None:
        """Rounds of a few seconds, in which each rank adds a slice of blocks to its own sums."""
        runs, team, n = self._runs, self._team, self._runs.design.n
        own = self.sums.copy(emptied=team.rank > 0)
        share, done = team.leaders(runs.batch_blocks), self.sums.done
        # Each round ends with a wait for the slowest rank, so they are as long as saving allows.
        longest = min(self._batch_seconds, ROUND_SECONDS)
        while done < n:
            rest = -(-(n - done) // team.size)
            share = rest if rest < 1.5 * share else share
            before, began = own.copy() if self._path else None, time.monotonic()
            try:
                with team.together():
                    start = min(done + team.rank * share, n)
                    for batch in self._batches(start, min(start + share, n)):
                        own.add(batch)
                        team.check_interrupt()
                    runs.check()
            except BaseException:
                if before is not None and team.in_step:
                    self._pool(before, done)
                raise
            done = min(done + team.size * share, n)
            runs.progress.restart(done * runs.design._layout.rows, runs.design.evaluations)
            growth = min(max(int(longest / max(time.monotonic() - began, 1e-9)), 1), 32)
            share, is_due = team.leaders((share * growth, self._is_save_due()))
            if is_due or done == n:
                self._pool(own, done)
            if is_due:
                self._save()

    def _pool(self, own: Sums, done: int) -> None:
        self.sums = self._team.total(own)
        self.sums.done = done

    def _is_save_due(self) -> bool:
        return self._path is not None and time.monotonic() - self._saved_at >= self._save_seconds

    def _write(self) -> None:
        progress = (self.sums.done, len(self.extras))
        if self._path is None or self._team.rank > 0 or progress == self._saved:
            return
        try:
            write_checkpoint(self._path, self.snapshot())
        except OSError as error:  # stopping now would lose more than going on
            if not self._saving_fails:
                self._saving_fails = True
                warn(
                    f"Cannot save the checkpoint ({error}). The study goes on, and the last saved "
                    "state stands."
                )
        else:
            self._saved, self._saving_fails = progress, False
        self._saved_at = time.monotonic()

    @cached_property
    def _identity(self) -> dict[str, Any]:
        design = self._runs.design
        return {
            "problem": design.problem._digest,
            "seed": design.seed,
            "dtype": str(self._runs.input_dtype),
            **design._settings(),
        }
