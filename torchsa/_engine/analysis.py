"""What a method that streams hands to the engine."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torchsa._engine.batch import Batch, Reducer
from torchsa._engine.evaluators.shortcut.evaluator import SkipFirstLayer
from torchsa._engine.plan import Plan, Points
from torchsa._engine.runner import EvaluatorMaker
from torchsa._engine.runs import Runs, blank_report
from torchsa._engine.sums import Sums
from torchsa._models.outputs import AS_THEY_ARE, Transform
from torchsa._results.intervals import Statistic
from torchsa._results.report import Report


@dataclass(frozen=True)
class Analysis:
    """The rows to run, the sums to keep of their outputs, and what to make of those."""

    plan: Plan
    reducer: Reducer
    report: Callable[[Any, Sums], Report]  # of the `Runs` and their sums; see `report_of`
    watched: tuple[str, ...] = ()  # the quantities that `tol` is about
    transform: Transform = AS_THEY_ARE
    evaluator: EvaluatorMaker = SkipFirstLayer
    extras: dict[str, int] = field(default_factory=dict)  # that the evaluator adds, by their rows

    def empty_sums(self, runs: Runs) -> Sums:
        plan, shift = self.plan, runs.outputs.shift
        y = shift.expand(1, plan.layout.rows, -1)
        extras = {name: shift.expand(1, rows, -1) for name, rows in self.extras.items()}
        example = Batch(0, y, Points(plan, 0, 1, shift.device, shift.dtype), extras)
        return Sums(self.reducer, shift, example, plan.blocks, plan.replicates)

    def of(self, runs: Runs) -> Report:
        """The report on all of the runs, in one pass."""
        sums = self.empty_sums(runs)
        for batch in runs.batches():
            sums.add(batch)
        runs.check()
        return self.report(runs, sums)


def report_of(runs: Runs, sums: Sums, *moments: Statistic) -> Report:
    """A report with the mean and the variance: by default from the sums "a" and "a*a"."""
    report, (segments, scale) = blank_report(runs, sums.done), sums.segments()
    report.add_moments(runs.outputs, segments, sums.shift, scale, *moments)
    report.note_dropped(0 if scale.is_meta else sums.done - segments.count, sums.done)
    return report
