"""Doubling a study until its intervals are narrow enough, and its estimates at each size."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsa._checks import MAX_POINTS
from torchsa._engine.study import Study
from torchsa._results.findings import Findings
from torchsa._results.report import Report
from torchsa._wording import either, option


def grow(study: Study, tol: float, budget: int) -> Report:
    """Double the study for as long as `tol` asks and the budget allows."""
    n, watched = study.n, study.analysis.watched
    while True:
        study.run(n)
        report = study.report()
        step = report.finished(quiet=True)
        for name in _kept(watched):
            if name in step.quantities:
                study.extras[f"{n}/{name}"] = torch.stack([step[name].value, step.std_error(name)])
        widest = study.team.broadcast(_widest_half_width(step, watched))
        if not widest > tol or 2 * step.evaluations > budget or 2 * n > MAX_POINTS:
            break
        n *= 2
    report.findings.converged = widest <= tol
    if widest > tol:
        again = either("resume the study", "run it again; a --checkpoint keeps the runs")
        report.warnings.append(
            f"Not converged: after {step.evaluations:,} runs the widest 95% half-width is "
            f"{widest:.2g}, above tol={tol:g}. Raise {option('max_evaluations')} and {again}."
        )
    return report


def history(kept: dict[str, Tensor], final: Findings, watched: tuple[str, ...]) -> list[Findings]:
    """The findings at each size, from the smallest, out of what `grow` has kept."""
    steps = []
    for n in sorted({int(key.partition("/")[0]) for key in kept}):
        quantities = {
            name: replace(final[name], value=kept[f"{n}/{name}"][0], error=kept[f"{n}/{name}"][1])
            for name in _kept(watched)
            if f"{n}/{name}" in kept
        }
        axes = {axis for quantity in quantities.values() for axis in quantity.axes}
        labels = {axis: final.coordinates[axis] for axis in axes & final.coordinates.keys()}
        step = replace(final, n=n, evaluations=final.evaluations // final.n * n, coordinates=labels)
        steps.append(replace(step, quantities=quantities, notes=(), converged=None, dropped=0))
    return steps


def _kept(watched: tuple[str, ...]) -> list[str]:
    return ["mean", "variance", *watched, *(f"aggregate_{name}" for name in watched)]


def _widest_half_width(step: Findings, watched: tuple[str, ...]) -> float:
    """The widest side of any 95% interval, with the output's standard deviation as its unit.

    It is NaN if no output varies.
    """
    deviation = step["variance"].value.sqrt()
    widths = torch.cat(
        [
            (step.margins(name)[1] / deviation ** step.measure(name).degree).flatten()
            for name in watched
            if name in step.quantities
        ]
    )
    return float(widths.max() if widths.isnan().all() else widths[~widths.isnan()].max())
