"""The course of a study: run a stage, add it to the ledger, estimate, and choose the next."""

import numpy as np
import torch
from torch import Tensor

from torchsa._engine.analysis import Analysis, report_of
from torchsa._engine.checkpoint import UNTOUCHED
from torchsa._engine.evaluators.plain import Plain
from torchsa._engine.plan import Plan
from torchsa._engine.runner import Runner
from torchsa._engine.runs import blank_report
from torchsa._engine.study import Study
from torchsa._inputs.factors import Factors
from torchsa._methods.fitted.effects import Effects, effects_of
from torchsa._methods.fitted.shares import MOMENTS, Shares
from torchsa._methods.fitted.terms import Bases
from torchsa._methods.indices import schedule
from torchsa._methods.indices.ledger import Ledger
from torchsa._methods.indices.measures import INDICES
from torchsa._methods.indices.schedule import FEWEST_BLOCKS, Goal, Verdict
from torchsa._methods.indices.slopes import obstacle_to_gradients
from torchsa._methods.indices.stage import PARTS, RUNS_PER_GRADIENT, Stage
from torchsa._results.intervals import Segments
from torchsa._results.report import Report
from torchsa._sampling.layout import Layout
from torchsa._sampling.sobol import SobolPoints
from torchsa._wording import either, option

GRADIENT_SHARE = 0.1  # of a block's runs, that its gradients may cost unless they are asked for


class IndicesCourse:
    """A `Course`. All that it decides follows from the study's extras and sums, which are saved."""

    def __init__(self, factors: Factors, goal: Goal, gradients: bool | None) -> None:
        self.goal, self._gradients = goal, gradients
        self._factors, self._groups = factors, len(factors.group_names)
        self._effects: Effects | None = None

    def first_analysis(self, seed: int, replicates: int | None) -> Analysis:
        """No more than what the model is met with, since each stage brings its own sums."""
        factors, layout = self._factors, Layout(PARTS, self._factors.group_of)
        replicates = replicates or schedule.replicates_for(self._groups, self.goal)
        self._bases = Bases(factors, replicates)
        draw = SobolPoints(
            len(factors),
            layout.matrices,
            seed,
            replicates=replicates,
            has_fields=factors.layout.has_fields,
        ).draw
        settings = {"replicates": replicates, "gradients": self._gradients}
        plan = Plan(INDICES, factors, FEWEST_BLOCKS, seed, layout, draw, settings, replicates)
        return Analysis(plan, lambda _: {}, report_of, evaluator=lambda calls, _: Plain(calls))

    def analysis(self, first: Analysis, extras: dict[str, Tensor]) -> Analysis:
        return Stage.stored(extras).analysis(first, self._bases)

    def run(self, study: Study) -> Report:
        with study.team.together():
            first = None if study.stage else self._first_stage(study.runner)
        if first := study.team.broadcast(first):
            self._begin(study, Ledger.empty(self._groups, study.sums.shift), first)
        while True:
            before, stage = Ledger.stored(study.extras), Stage.stored(study.extras)
            self._require_budget(before, stage)
            study.run(stage.stop)
            with study.team.together():
                ledger = before.plus(stage, study.sums)
                shares = self._shares(before, ledger, stage)
                report = _report(study, ledger, shares)
                if ledger.scale.is_meta:
                    return report
                if not before.blocks:
                    verdict = Verdict(self.goal, ledger, shares, report.findings)
                    fewest = self._fewest_sloped(stage.gradients)
                    ledger = schedule.after_first_stage(ledger, stage, verdict, fewest)
                if stage.start == before.blocks:
                    ledger = schedule.after_check(ledger, stage, study.sums, shares)
                verdict = Verdict(self.goal, ledger, shares, report.findings)
                following = verdict.next_stage(stage.stop, study.runner.outputs.count)
            if (following := study.team.broadcast(following)) is None:
                return self._concluded(report, ledger, verdict)
            self._begin(study, ledger, following)

    def _begin(self, study: Study, ledger: Ledger, stage: Stage) -> None:
        with study.team.together():
            study.begin_stage(ledger.tensors() | stage.tensors(), stage.start)

    def _first_stage(self, runner: Runner) -> Stage:
        outputs = runner.outputs.count
        is_wanted = self._gradients is not False and self._groups >= self._fewest_sloped(outputs)
        obstacle = obstacle_to_gradients(runner) if is_wanted else None
        if obstacle and self._gradients:
            raise ValueError(
                f"The model has no gradient with respect to its input ({obstacle}). Keep to "
                "differentiable torch operations, or leave out gradients=True."
            )
        return schedule.first_stage(
            self._groups, outputs if is_wanted and not obstacle else 0, self.goal.budget
        )

    def _fewest_sloped(self, outputs: int) -> float:
        """How many groups' rows the gradients must be able to spare."""
        return 0 if self._gradients else RUNS_PER_GRADIENT * outputs / GRADIENT_SHARE

    def _require_budget(self, before: Ledger, stage: Stage) -> None:
        cost = before.cost + (stage.stop - stage.start) * stage.block_cost
        if cost > self.goal.budget:
            raise ValueError(
                f"The study to resume has taken on {cost:,} runs, which is past "
                f"{option('max_evaluations')}={self.goal.budget:,}. {UNTOUCHED}"
            )

    def _shares(self, before: Ledger, ledger: Ledger, stage: Stage) -> Shares:
        """Only the groups that the stage has added to are fitted again."""
        basis = self._bases.for_outputs(len(ledger.scale))
        values = sum(term.numel() for term in ledger.terms.values()) // self._groups
        if self._effects is None or ledger.scale is not before.scale:
            self._effects = effects_of(basis, np.arange(self._groups), ledger.sample, values)
        elif len(stage.involved):
            fresh = effects_of(basis, stage.involved, ledger.sample, values)
            self._effects = self._effects.updated(stage.involved, fresh)
        return Shares(self._effects, ledger.terms, ledger.counts, ledger.reach)

    def _concluded(self, report: Report, ledger: Ledger, verdict: Verdict) -> Report:
        goal, findings = self.goal, report.findings
        findings.settings |= {"tol": goal.tol, "rtol": goal.rtol}
        findings.converged = None if goal.is_open else verdict.is_done
        report.remarks.append(_account(ledger))
        if findings.converged is False:
            again = either("resume the study", "run it again; a --checkpoint keeps the runs")
            report.warnings.append(
                f"Not converged: after {ledger.cost:,} runs {verdict.shortfall()}. Raise "
                f"{option('max_evaluations')} and {again}."
            )
        return report


def _report(study: Study, ledger: Ledger, shares: Shares) -> Report:
    runner = study.runner
    report = blank_report(runner, ledger.blocks)
    report.findings.evaluations = ledger.evaluations
    report.findings.gradient_evaluations = ledger.gradient_evaluations
    a, b, a_squared, b_squared = (ledger.terms[name][:, 0] for name in MOMENTS)
    pooled = {"a": (a + b) / 2, "a*a": (a_squared + b_squared) / 2}
    segments = Segments(ledger.counts, pooled, replicated=True)
    report.add_moments(runner.outputs, segments, study.sums.shift, ledger.scale)
    report.note_dropped(0 if a.is_meta else ledger.blocks - segments.count, ledger.blocks)
    for name in "first_order", "total_order":
        shares.add_index(report, name, None if runner.noisy else report.only_cause())
    shares.add_overall(report)
    shares.note_strays(report)
    report.add("blocks", torch.from_numpy(ledger.stepped).to(ledger.scale))
    return report


def _account(ledger: Ledger) -> str:
    """What the runs went on."""
    fewest, most = ledger.stepped.min(), ledger.stepped.max()
    text = f"Main effects were fitted to {most:,} blocks of runs"
    if most < ledger.blocks:
        text += f", and checked up to block {ledger.blocks:,}"
    if fewest < most:
        early, groups = (ledger.stepped < most).sum(), len(ledger.stepped)
        text += f"; {early:,} of {groups:,} factors stopped earlier, from {fewest:,} blocks on"
    if ahead := (ledger.watched > ledger.stepped).sum():
        text += f". Gradients, corrected by runs, stood in for further blocks of {ahead:,}"
    elif ledger.gradient_evaluations:
        text += ". Gradients were tried, and spared no runs"
    return text + "."
