"""A study that can grow, be saved, be resumed and be shared among ranks."""

import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Protocol

from torch import Tensor

from torchsa._engine.analysis import Analysis
from torchsa._engine.batch import Batch
from torchsa._engine.checkpoint import (
    UNTOUCHED,
    Saver,
    is_same_model,
    require_same_study,
    with_extremes,
)
from torchsa._engine.evaluators.shortcut.evaluator import SkipLastLayer
from torchsa._engine.ranks import Team
from torchsa._engine.runner import Runner
from torchsa._engine.sums import Sums
from torchsa._io.checkpoint import Snapshot
from torchsa._results.report import Report
from torchsa._wording import option

POLL_SECONDS, ROUND_SECONDS = 1.0, 5.0
MOST_ROUND_GROWTH = 32


class Course(Protocol):
    """Leads a study through stages, each with rows and sums of its own, for the same points."""

    @property
    def goal(self) -> object:
        """What all ranks must agree on."""

    def analysis(self, first: Analysis, extras: dict[str, Tensor]) -> Analysis:
        """That of the stage which began with these extras. Its plan's n is where it ends."""

    def run(self, study: "Study") -> Report:
        """Take the study to its end, from whatever stage it is in."""


class Study:
    """Fills `sums` up to `n` blocks. `extras` are tensors that are saved along with them.

    With a `course`, `stage` counts the stages that have begun.
    """

    def __init__(
        self,
        analysis: Analysis,
        runner: Runner,
        team: Team,
        saver: Saver,
        n: int,
        course: Course | None = None,
    ) -> None:
        self.analysis, self.team, self.runner, self._saver = analysis, team, runner, saver
        self._first, self._course, self.stage = analysis, course, 0
        plan, self.n, self.sums = analysis.plan, n, analysis.empty_sums(runner)
        self.extras: dict[str, Tensor] = {}
        self._extremes = self.sums.shift.new_empty(0, 1 + runner.outputs.count)
        self._evaluator = runner.evaluator
        if getattr(analysis.reducer, "is_bilinear", False):
            self._evaluator = SkipLastLayer.around(runner.evaluator, self.sums.per_segment)
        self._identity = {
            "method": plan.method.name,
            "problem": plan.factors.digest,
            "seed": plan.seed,
            "dtype": str(runner.witness.dtype),
            **plan.settings,
        }

    def report(self) -> Report:
        return self.analysis.report(self.runner, self.sums)

    def run(self, n: int) -> None:
        """Run the blocks that are still missing of the first n."""
        self.n, rows = n, self.analysis.plan.layout.rows
        self.sums.grow(n)
        self.runner.progress.restart(self.sums.done * rows, n * rows)
        if self.team.size > 1:
            self._run_shared()
        else:
            self._run_alone()

    def begin_stage(self, extras: dict[str, Tensor], start: int) -> None:
        """Go on from block `start` with new sums. `extras` must hold all that came before."""
        assert self._course is not None
        analysis = self._course.analysis(self._first, extras)
        runner = self.runner.for_rows(analysis.plan, analysis.evaluator)
        sums = analysis.empty_sums(runner)
        sums.done, sums.shift = start, self.sums.shift
        self.analysis, self.runner, self._evaluator = analysis, runner, runner.evaluator
        # One statement, so that Ctrl-C cannot leave half a change to be saved.
        self.sums, self.extras, self.n, self.stage = sums, extras, analysis.plan.n, self.stage + 1

    def snapshot(self) -> Snapshot:
        sums = self.sums
        header = {
            "identity": self._identity,
            "stage": self.stage,
            "n": self.n,
            "done": sums.done,
            "segment_length": sums.length,
            "output_shape": list(self.runner.outputs.shape),
        }
        tensors = {"witness": self.runner.witness.y, "extremes": self._extremes}
        tensors |= {"shift": sums.shift, "counts": sums.counts, "scale": sums.scale}
        tensors |= {f"sum/{name}": term for name, term in sums.terms.items()}
        tensors |= {f"extra/{name}": value for name, value in self.extras.items()}
        tensors |= self.runner.kept.tensors()
        return Snapshot(header, tensors)

    def restore(self, snapshot: Snapshot, source: str, check_model: bool = True) -> None:
        """Go on from `snapshot`, if it is this study's."""
        runner, header = self.runner, snapshot.header
        require_same_study(header["identity"], self._identity, source)
        if header["n"] > self.n and not header["stage"]:
            raise ValueError(
                f"{source} is for n={header['n']}, and a study cannot shrink. {UNTOUCHED}"
            )
        device = runner.outputs.device
        tensors = {name: value.to(device, copy=True) for name, value in snapshot.tensors.items()}
        if header["output_shape"] != list(runner.outputs.shape):
            raise ValueError(f"{source} is for another model, with other outputs. {UNTOUCHED}")
        if check_model:
            rows = self.analysis.plan.layout.rows
            if not is_same_model(runner.witness, rows, tensors["witness"], tensors["extremes"]):
                raise ValueError(
                    f"{source} is for another model: the same rows gave other outputs. {UNTOUCHED} "
                    f"If you know that it is the same model, pass {option('check_model', False)}."
                )
            self._extremes = tensors["extremes"]
        names = (name for name in tensors if name.startswith("extra/"))
        self.extras = {name.removeprefix("extra/"): tensors[name] for name in names}
        if header["stage"]:
            self.begin_stage(self.extras, header["done"])
        sums, self.stage = self.sums, header["stage"]
        sums.shift, sums.counts, sums.scale = tensors["shift"], tensors["counts"], tensors["scale"]
        sums.terms = {name: tensors[f"sum/{name}"] for name in sums.terms}
        sums.done, sums.length = header["done"], header["segment_length"]
        self.runner.kept.restore(tensors)

    def agree(self, goal: object) -> None:
        """Make sure that every rank has the first rank's study and `goal`, and take its state."""
        team = self.team
        if team.size == 1:
            return
        snapshot, first_goal = team.broadcast(
            (self.snapshot().on_host() if team.rank == 0 else None, goal)
        )
        with team.together():
            if goal != first_goal:
                raise ValueError("Every rank must pass the same n, tol, budget and checkpoint.")
            if team.rank > 0 and snapshot is not None:
                self.restore(snapshot, "Rank 0's study")

    @contextmanager
    def saving(self) -> Iterator[None]:
        """However the block ends, what is done gets saved."""
        try:
            yield
        except BaseException:
            self._save()
            raise
        with self.team.together():
            self._save()

    def _save(self) -> None:
        if self._saver.path and self.team.rank == 0:
            self._saver.write(self.snapshot())

    def _batches(self, start: int, stop: int) -> Iterator[Batch]:
        for batch in self.runner.batches(start, stop, self._evaluator):
            # Rows are noted by their number, which holds in the first layout only.
            if self._saver.path and self.analysis.plan.layout is self._first.plan.layout:
                self._extremes = with_extremes(self._extremes, batch)
            yield batch

    def _run_alone(self) -> None:
        # A proxy, since a cycle would keep the sums alive until the garbage collector runs.
        self.runner.kept.save = partial(Study._save, weakref.proxy(self))
        checked_at = time.monotonic()
        for batch in self._batches(self.sums.done, self.n):
            # Failed runs must not get into a checkpoint; without one, spare the device the wait.
            if self._saver.path or time.monotonic() - checked_at > POLL_SECONDS:
                self.runner.check()
                checked_at = time.monotonic()
            self.sums.add(batch)
            if self._saver.is_due:
                self._save()
        self.runner.check()

    def _run_shared(self) -> None:
        """Rounds of a few seconds, in which each rank adds a slice of blocks to its own sums."""
        runner, team, n, rows = self.runner, self.team, self.n, self.analysis.plan.layout.rows
        own = self.sums.copy(emptied=team.rank > 0)
        # A round is saved whole or not at all, so the first is then one call.
        first = max(runner.sizer.rows // rows, 1) if self._saver.path else runner.sizer.batch_blocks
        share, done = team.broadcast(first), self.sums.done
        # Each round ends with a wait for the slowest rank, so they are as long as saving allows.
        longest = min(max(self._saver.seconds, POLL_SECONDS), ROUND_SECONDS)
        while done < n:
            rest = -(-(n - done) // team.size)
            share = rest if rest < 1.5 * share else share
            before, began = own.copy() if self._saver.path else None, time.monotonic()
            try:
                with team.together():
                    start = min(done + team.rank * share, n)
                    for batch in self._batches(start, min(start + share, n)):
                        own.add(batch)
                        team.check_interrupt()
                    runner.check()
            except BaseException:
                if before is not None and team.in_step:
                    self._pool(before, done)
                raise
            done = min(done + team.size * share, n)
            runner.progress.restart(done * rows, n * rows)
            growth = min(int(longest / max(time.monotonic() - began, 1e-9)), MOST_ROUND_GROWTH)
            share, is_due = team.broadcast((share * max(growth, 1), self._saver.is_due))
            if is_due or done == n:
                self._pool(own, done)
            if is_due:
                with team.together():
                    self._save()

    def _pool(self, own: Sums, done: int) -> None:
        self.sums = self.team.total(own)
        self.sums.done = done
