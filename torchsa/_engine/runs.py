"""A plan's outputs as a stream of batches, so that an analysis serves a model and a file alike."""

import math
from collections.abc import Iterator, Sequence
from typing import Protocol

import torch

from torchsa._checks import require_fits
from torchsa._engine.batch import Batch
from torchsa._engine.plan import Plan
from torchsa._engine.screen import Screen
from torchsa._inputs.shown import result_settings
from torchsa._models.outputs import Outputs
from torchsa._results.findings import Findings
from torchsa._results.report import Report


class Runs(Protocol):
    plan: Plan
    outputs: Outputs
    screen: Screen
    notes: Sequence[str]  # on the model

    @property
    def shortcut(self) -> bool: ...

    @property
    def noisy(self) -> bool: ...

    def batches(self, start: int = 0, stop: int | None = None) -> Iterator[Batch]:
        """Blocks `start` to `stop`, in order. Call `check` afterwards."""

    def check(self) -> None:
        """Raise if a run has failed and may not be dropped. This waits for the device."""


def collected(runs: Runs, remedy: str) -> Batch:
    """All outputs at once, as float64, for methods that cannot stream."""
    shape = (runs.plan.blocks, runs.plan.layout.rows, runs.outputs.count)
    require_fits("Keeping the outputs", 8 * math.prod(shape), remedy)
    y = runs.outputs.shift.new_empty(shape)
    valid = y.new_ones(len(y), dtype=torch.bool)
    for batch in runs.batches():
        place = slice(batch.start, batch.start + len(batch.y))
        y[place] = batch.y
        if batch.valid is not None:
            valid[place] = batch.valid
    runs.check()
    return Batch(0, y, valid=valid)


def blank_report(runs: Runs, n: int) -> Report:
    """A report that knows how the runs were made, and has no quantities yet."""
    plan = runs.plan
    findings = Findings(
        plan.method.name,
        plan.factors.group_names,
        runs.outputs.shape,
        runs.outputs.names,
        n,
        plan.evaluations // plan.n * n,
        plan.seed,
        plan.settings | result_settings(plan.factors),
        measures=plan.method.measure_of,
        shortcut=runs.shortcut,
        is_stacked=runs.outputs.has_members,
    )
    report = Report(findings, plan.factors.constant_groups)
    report.remarks += [*runs.notes, *plan.factors.notes]
    if runs.noisy and not plan.settings.get("noisy"):
        report.remarks.append("The model is noisy, which inflates total indices.")
    return report
