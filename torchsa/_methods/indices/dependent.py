"""Full and independent indices, which `indices` gives for a dependent problem."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torchsa._api.result import Result
from torchsa._api.study import study_result
from torchsa._checks import MAX_POINTS
from torchsa._devices import Resident, on_host, power_of_two_within
from torchsa._engine.analysis import Analysis, report_of
from torchsa._engine.batch import Piece
from torchsa._engine.options import LongOptions
from torchsa._engine.run_study import TOL_REPLICATES
from torchsa._engine.runs import Runs
from torchsa._engine.study import Study
from torchsa._engine.sums import Sums
from torchsa._inputs.factors import Factors
from torchsa._methods.dependent.redraws import Redraws, remarks_on_scores
from torchsa._methods.indices.schedule import Goal
from torchsa._methods.sample import sample_plan
from torchsa._models.model import ModelFunction
from torchsa._results.findings import Findings
from torchsa._results.measures import FIRST_ORDER, TOTAL_ORDER, Method, aggregate
from torchsa._results.report import Report, variance
from torchsa._wording import option

FIRST_BLOCKS, FEWEST_BLOCKS = 512, 2 * TOL_REPLICATES
MEASURES = (
    FIRST_ORDER._replace(
        meaning="the full first-order index: the share of the variance that knowing a factor "
        "removes, with all that it tells of the others",
    ),
    TOTAL_ORDER._replace(
        meaning="the independent total: the share that is left once all the others are known",
        priority=1,
    ),
    FIRST_ORDER._replace(
        name="independent_first_order",
        meaning="the share caused alone by the part of a factor that the others cannot predict",
    ),
    TOTAL_ORDER._replace(
        name="full_total_order",
        meaning="the share of a factor with its interactions and all that it carries into the "
        "others",
    ),
)
DEPENDENT = Method("indices", (*MEASURES, *map(aggregate, MEASURES)))
# Each index, and the total of its own kind, which rtol is a share of.
TOTAL_OF = {
    "first_order": "full_total_order",
    "total_order": "total_order",
    "independent_first_order": "total_order",
    "full_total_order": "full_total_order",
}
CAUTION = (
    "The factors are dependent, so first_order may exceed total_order. A small total_order does "
    "not make a factor harmless: the others may merely predict it well, and fixing it may still "
    "change the output."
)


def dependent_indices(
    model: ModelFunction,
    factors: Factors,
    goal: Goal,
    options: LongOptions,
    unsupported: Mapping[str, Any],
) -> Result:
    """`unsupported` are the options of `indices` that only independent factors can use."""
    for name, value in unsupported.items():
        if value is not None and value is not False:
            remedy = ", and make the model's seed a factor with Seed()" if name == "noisy" else ""
            raise ValueError(
                f"{option(name)} needs independent factors, and these are dependent. Leave it "
                f"out{remedy}."
            )
    redraws = Redraws(factors)
    if goal.budget < (least := FEWEST_BLOCKS * redraws.layout.rows):
        raise ValueError(f"These factors need {option('max_evaluations')} of {least:,} or more.")
    n = min(FIRST_BLOCKS, power_of_two_within(goal.budget // redraws.layout.rows))
    # The course decides when to stop. Any tol tells the study that it may have grown past n.
    given: Any = {**options, "tol": 1.0}
    return study_result(
        model, partial(_analysis, factors, redraws, n), given, course=_Doubling(goal)
    )


def with_own_meanings(findings: Findings) -> Findings:
    """Stored findings, with these measures in place of the usual ones if they are dependent."""
    if findings.method != DEPENDENT.name or "full_total_order" not in findings.quantities:
        return findings
    members = [with_own_meanings(member) for member in findings.members]
    return replace(findings, measures=DEPENDENT.measure_of, members=members)


def _analysis(
    factors: Factors, redraws: Redraws, n: int, seed: int, replicates: int | None
) -> Analysis:
    rows: Any = {"layout": redraws.layout}
    if len(redraws.linked):  # else they are the layout's own, and a network keeps its shortcut
        rows |= {"place": redraws.place, "fill": redraws.filler}
    plan = sample_plan(DEPENDENT, factors, n, seed, replicates, matrices=2, **rows)
    return Analysis(
        plan, partial(_sums, redraws.layout.groups), partial(_report, Resident(redraws.linked))
    )


def _sums(groups: int, piece: Piece) -> dict[str, Tensor]:
    """d is U − A, and e is W − B."""
    z = piece.z
    a, b = z[:, :, :1], z[:, :, groups + 1 : groups + 2]
    d, e = z[:, :, 1 : groups + 1] - a, z[:, :, groups + 2 :] - b
    sums = {"a": (a + b).sum((1, 2)) / 2, "a*a": (a * a + b * b).sum((1, 2)) / 2}
    sums |= {"d": d.sum(1), "b*d": (b * d).sum(1), "d*d": d.square_().sum(1)}
    if e.shape[2]:
        sums |= {"e": e.sum(1), "a*e": (a * e).sum(1), "e*e": e.square_().sum(1)}
    return sums


def _report(linked: Resident, runs: Runs, sums: Sums) -> Report:
    Means = Mapping[str, Tensor]

    def first(other: str, step: str, means: Means) -> Tensor:
        return means[f"{other}*{step}"] - means["a"][:, None] * means[step]

    def total(step: str, means: Means) -> Tensor:
        return means[f"{step}*{step}"] / 2

    def share(
        own: Callable[[Means], Tensor], full: Callable[[Means], Tensor] | None, means: Means
    ) -> Tensor:
        """A group that depends on no other has full indices that equal its independent ones."""
        parts = own(means)
        (groups,) = linked.on(parts.device)
        if full and len(groups):
            parts = parts.index_copy(1, groups, full(means))
        return parts / variance(means)[:, None]

    report = report_of(runs, sums)
    known = None if runs.noisy else report.only_cause()
    for name, statistic in {
        "first_order": partial(share, partial(first, "b", "d"), partial(first, "a", "e")),
        "total_order": partial(share, partial(total, "d"), None),
        "independent_first_order": partial(share, partial(first, "b", "d"), None),
        "full_total_order": partial(share, partial(total, "d"), partial(total, "e")),
    }.items():
        report.estimate(name, statistic, known=known, skewed=name.endswith("total_order"))
        report.estimate_aggregate(name, statistic)
    if "e" in sums.terms:
        report.remarks += [CAUTION, *remarks_on_scores(runs.plan.factors)]
    return report


@dataclass
class _Doubling:
    """A `Course` of one stage, which doubles until it meets the goal or the budget."""

    goal: Goal

    def analysis(self, first: Analysis, extras: dict[str, Tensor]) -> Analysis:
        return first

    def run(self, study: Study) -> Report:
        n, most = study.n, min(self.goal.budget // study.analysis.plan.layout.rows, MAX_POINTS)
        if self.goal.tol is None and self.goal.rtol is None:
            study.run(max(n, power_of_two_within(most)))
            return study.report()
        while True:
            study.run(n)
            if (report := study.report()).scale.is_meta:
                return report
            excess = study.team.broadcast(self._excess(report.finished(quiet=True)))
            if not excess > 0 or 2 * n > most:
                break
            n *= 2
        report.findings.converged = excess <= 0
        if excess > 0:
            report.warnings.append(
                f"Not converged: after {report.findings.evaluations:,} runs a 95% half-width is "
                f"{excess:.2g} wider than was asked. Raise {option('max_evaluations')}."
            )
        return report

    def _excess(self, findings: Findings) -> float:
        """How much too wide the worst interval is. It is NaN if no output varies."""
        excess = []
        for name, total in TOTAL_OF.items():
            width, totals = on_host(findings.margins(name)[1]), on_host(findings[total].value)
            allowed = np.maximum(self.goal.tol or 0, (self.goal.rtol or 0) * totals)
            excess.append(width - allowed)
        return float(np.fmax.reduce(excess, axis=None))
