"""The course of a study with a surrogate: fit it if need be, compare the two, and check.

If the surrogate spares no runs, the course of `indices` takes the study over.
"""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchsa._engine.analysis import Analysis
from torchsa._engine.checkpoint import UNTOUCHED
from torchsa._engine.runner import Runner
from torchsa._engine.runs import blank_report
from torchsa._engine.study import Study
from torchsa._inputs.factors import Factors
from torchsa._methods.chaos.fit import require_few_columns
from torchsa._methods.fitted.shares import Shares
from torchsa._methods.fitted.terms import Bases
from torchsa._methods.given.dataset import FEWEST_ROWS
from torchsa._methods.indices.course import IndicesCourse
from torchsa._methods.indices.schedule import STUDY_BLOCKS
from torchsa._methods.indices.surrogate.cheap import Cheap, fit_to, of_expansion, other_seed
from torchsa._methods.indices.surrogate.comparison import COUNTS, Comparison
from torchsa._methods.indices.surrogate.given import Given
from torchsa._methods.indices.surrogate.record import PREFIX, Record
from torchsa._methods.indices.surrogate.schedule import FIT_START, Schedule, Verdict
from torchsa._methods.indices.surrogate.stages import Kind
from torchsa._models.model import ModelFunction
from torchsa._results.intervals import Segments
from torchsa._results.report import Report
from torchsa._sampling.sobol import SobolPoints
from torchsa._wording import option

CHAOS = "chaos"
LOST = PREFIX + "lost"  # the runs that went on a surrogate which has been set aside


class SurrogateCourse:
    """A `Course`. `alone` is that of the same study without a surrogate."""

    def __init__(
        self, factors: Factors, alone: IndicesCourse, surrogate: ModelFunction | str
    ) -> None:
        if isinstance(surrogate, str) and surrogate == CHAOS:
            require_few_columns(len(factors))
        elif not callable(surrogate):
            given = surrogate if isinstance(surrogate, str) else type(surrogate).__name__
            raise ValueError(
                f"surrogate must be a model or {CHAOS!r}, not {given!r}. Of a result of chaos(), "
                "pass its .model, and of a regressor, numpy_model(regressor.predict)."
            )
        self.goal, self._alone, self._factors = alone.goal, alone, factors
        self._given = surrogate if callable(surrogate) else None
        self._groups = len(factors.group_names)
        self._schedule = Schedule(self.goal, self._groups)
        self._first = self._schedule.first(fits=self._given is None)
        self._cheap: Cheap | None = None
        self._is_fitting = False

    def first_analysis(self, seed: int, replicates: int | None) -> Analysis:
        first, k = self._alone.first_analysis(seed, replicates), len(self._factors)
        own = SobolPoints(k, 1, other_seed(seed), pairing=False)

        def draw(start: int, stop: int, device: torch.device) -> Tensor:
            if not self._is_fitting:
                return first.plan.draw(start, stop, device)
            # A fit that had seen the compared rows would seem better on them than it is.
            rows = own.draw(2 * (start - FIT_START), 2 * (stop - FIT_START), device)
            return rows.reshape(-1, 2, k)

        assert first.plan.replicates is not None
        self._bases = Bases(self._factors, first.plan.replicates)
        settings = first.plan.settings | {"surrogate": CHAOS if self._given is None else "given"}
        return replace(first, plan=replace(first.plan, draw=draw, settings=settings))

    def analysis(self, first: Analysis, extras: dict[str, Tensor]) -> Analysis:
        if LOST in extras:
            return self._alone.analysis(first, extras)
        stage = Record.stored(extras)[1]
        self._is_fitting = stage.kind == Kind.FIT
        return stage.analysis(first, self._cheap_outputs, self._bases)

    def run(self, study: Study) -> Report:
        if LOST in study.extras:
            return self._without(study, int(study.extras[LOST]))
        with study.team.together():
            if not study.stage:
                given = self._given
                kept = {} if given is None else {"probed": Given(given, study.runner).probed()}
                study.begin_stage(Record(kept=kept).tensors(self._first), self._first.start)
        while True:
            record, stage = Record.stored(study.extras)
            with study.team.together():
                self._require_budget(record.spent + stage.runs(self._groups))
                if stage.kind != Kind.FIT and self._cheap is None:
                    self._cheap = self._made(record, study.runner)
            study.run(stage.stop)
            with study.team.together():
                record = record.plus(stage, study)
            if stage.kind == Kind.FIT:
                record = self._with_fit(record, study)
                following = self._schedule.after_fit(stage, record.kept["misfit"])
            else:
                with study.team.together():
                    report, verdict = self._judged(record, study)
                is_useless, chosen = study.team.broadcast(
                    (verdict.is_better_alone, verdict.next_stage())
                )
                if is_useless:
                    return self._without(study, record.spent)
                if chosen is None:
                    return self._concluded(report, verdict)
                following = chosen
            with study.team.together():
                study.begin_stage(record.tensors(following), following.start)

    def _cheap_outputs(self, x: Tensor) -> Tensor:
        assert self._cheap is not None
        return self._cheap.outputs(x)

    def _made(self, record: Record, runner: Runner) -> Cheap:
        if self._given is None:
            return of_expansion(self._factors, record.kept)
        return Given(self._given, runner).cheap(record.kept["probed"], self.goal)

    def _with_fit(self, record: Record, study: Study) -> Record:
        """The first rank fits for all, since round-off could make them choose other terms."""
        x, y, fit = record.kept["x"], record.kept["y"], {}
        with study.team.together():
            if len(x) < FEWEST_ROWS:
                raise ValueError(
                    f"Only {len(x)} of {record.fitted:,} runs are left to fit an expansion to. "
                    "Mend the model, or narrow the factors to where it works."
                )
            if study.team.rank == 0:
                fit = {name: each.cpu() for name, each in fit_to(self._factors, x, y).items()}
        shared = {name: each.to(y.device) for name, each in study.team.broadcast(fit).items()}
        return replace(record, kept=record.kept | shared)

    def _judged(self, record: Record, study: Study) -> tuple[Report, Verdict]:
        assert self._cheap is not None
        report, alone = _blank(record, study), _blank(record, study)
        checks = record.checks if record.blocks < STUDY_BLOCKS else {}  # or they add nothing
        fit_error = record.kept.get("misfit")
        comparison = Comparison(record.sums, checks, self._cheap.known, report.scale, fit_error)
        comparison.add_to(report)
        report.add("blocks", report.scale.new_full((self._groups,), record.blocks))
        misfit = float(comparison.misfit.masked_fill(report.constant, 0).nan_to_num(0, 0).max())
        report.remarks.append(_account(record, misfit))
        shares = Shares.of(self._bases, record.sums, record.sums[COUNTS])
        for name in "first_order", "total_order":
            shares.add_index(alone, name, None)
        return report, Verdict(self.goal, report.findings, alone.findings, record, misfit)

    def _concluded(self, report: Report, verdict: Verdict) -> Report:
        goal, findings = self.goal, report.findings
        findings.settings |= {"tol": goal.tol, "rtol": goal.rtol}
        findings.converged = None if goal.is_open else verdict.is_done
        if findings.converged is False:
            report.warnings.append(
                f"Not converged: after {findings.evaluations:,} runs {verdict.shortfall()}. Raise "
                f"{option('max_evaluations')} and resume the study."
            )
        return report

    def _without(self, study: Study, lost: int) -> Report:
        self._require_budget(lost)
        self._alone.goal = replace(self.goal, budget=self.goal.budget - lost)
        report = self._alone.run(cast(Study, _TakenOver(study, lost)))
        report.findings.evaluations += lost
        report.remarks.append(
            f"The surrogate was too poor to help, which took {lost:,} runs to see."
        )
        return report

    def _require_budget(self, runs: int) -> None:
        if runs > self.goal.budget:
            raise ValueError(
                f"The study to resume has taken on {runs:,} runs, which is past "
                f"{option('max_evaluations')}={self.goal.budget:,}. {UNTOUCHED}"
            )


class _TakenOver:
    """The study as another course is to see it: not begun, and with the `lost` runs kept."""

    def __init__(self, study: Study, lost: int) -> None:
        self._study, self._lost = study, {LOST: torch.from_numpy(np.array(lost))}

    @property
    def stage(self) -> int:
        return self._study.stage if LOST in self._study.extras else 0

    def begin_stage(self, extras: dict[str, Tensor], start: int) -> None:
        self._study.begin_stage(extras | self._lost, start)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._study, name)


def _blank(record: Record, study: Study) -> Report:
    """A report with the compared rows' own mean and variance."""
    report, sums = blank_report(study.runner, record.blocks), record.sums
    report.findings.evaluations = record.spent
    segments = Segments(sums[COUNTS], {"a": sums["y"], "a*a": sums["y*y"]}, replicated=True)
    report.add_moments(study.runner.outputs, segments, study.sums.shift, record.kept["scale"])
    report.note_dropped(record.blocks - segments.count, record.blocks)
    return report


def _account(record: Record, misfit: float) -> str:
    """What the runs went on."""
    fitted = f", an expansion of {record.fitted:,} runs," if record.fitted else ""
    text = (
        f"The surrogate{fitted} misses {misfit:.1e} of the variance. "
        f"It was corrected by {record.blocks:,} blocks of the model's runs"
    )
    if record.checked > record.blocks:
        text += f", and checked on {2 * (record.checked - record.blocks):,} more runs"
    return text + "."
