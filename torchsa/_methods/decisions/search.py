"""The search for a large set of groups whose own total index stays within a limit.

Factor fixing fixes that set. Variance cutting fixes all the others, since the variance expected
to remain is the total index of what is left free.
"""

import bisect
import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchsa._api.problem import Problem, factors_of
from torchsa._api.result import Result, result_of
from torchsa._checks import known_keywords, warn
from torchsa._devices import Resident
from torchsa._engine.analysis import Analysis, report_of
from torchsa._engine.options import RunOptions
from torchsa._engine.runner import running
from torchsa._engine.runs import Runs
from torchsa._engine.sums import Sums
from torchsa._methods.decisions.fixing_error import squared_changes
from torchsa._methods.sample import sample_plan
from torchsa._methods.sobol.measures import SOBOL
from torchsa._methods.sobol.run import sobol
from torchsa._models.model import ModelFunction
from torchsa._results.report import Report, variance
from torchsa._sampling.layout import Fill, Layout, Part
from torchsa._sampling.seeds import bit_stream

SEARCHING, CONFIRMING, DRAWING, MEASURING = range(4)  # each stage has its own seed
MOST_ROUNDS, MOST_CANDIDATES = 3, 1024


class Search:
    """Starts with the indices of every group, and counts all the runs it makes."""

    def __init__(
        self,
        model: ModelFunction,
        problem: Problem,
        n: int,
        replicates: int | None,
        limit: float,
        options: RunOptions,
    ) -> None:
        known_keywords(options, RunOptions.__annotations__)
        self.factors, self.replicates = factors_of(problem), replicates
        self._model, self._options = model, options
        self.screening = screening = sobol(model, problem, n, replicates=replicates, **options)
        assert screening.seed is not None
        self.n, self.seed, self.evaluations = screening.n, screening.seed, screening.evaluations
        self.groups = sorted(set(range(len(screening.names))) - set(self.factors.constant_groups))
        self._limit, self._has_dropped = limit, screening.dropped > 0
        self._constant = screening.total_order.isnan().all(0).flatten()
        if self._constant.all():
            raise ValueError("No output varies, so there is no variance to base a decision on.")
        self._plans = {
            stage: sample_plan(SOBOL, self.factors, n, self.seed_of(stage), replicates, matrices=2)
            for stage in (SEARCHING, CONFIRMING)
        }
        self._totals: dict[tuple[int, frozenset[int]], Result] = {}

    def seed_of(self, stage: int) -> int:
        return int(bit_stream(self.seed, 0, 0, stage).random_raw())

    def largest_set(self) -> tuple[list[int], Result]:
        """The set's groups, and its `subset_total` from runs that had no part in the search."""
        # Totals overrate groups that interact with each other, and first orders underrate them.
        orders = [
            sorted(self.groups, key=self.worst(index).tolist().__getitem__)
            for index in (self.screening.total_order, self.screening.first_order)
        ]
        chosen: list[int] = []
        for order in orders:
            if len(chosen) < len(order) and self._fits(order[: len(chosen) + 1], SEARCHING):
                chosen = self._longest_prefix(order, len(chosen) + 1, SEARCHING)
        for _ in range(MOST_ROUNDS):
            if not chosen or not (additions := self._additions(chosen, orders[0])):
                break
            chosen = self._longest_prefix(chosen + additions, len(chosen) + 1, SEARCHING)
        if not self._fits(chosen, CONFIRMING):
            chosen = self._longest_prefix(chosen[:-1], 0, CONFIRMING)
        return chosen, self._total(chosen, CONFIRMING)

    def worst(self, values: Tensor) -> Tensor:
        """The largest of `[items, *output_shape]` over the outputs that vary."""
        values = values.reshape(len(values), -1)
        values = values.masked_fill(values.isnan() & self._constant, -math.inf)
        return values.masked_fill(values.isnan(), math.inf).amax(1)

    def run(self, analysis: Analysis) -> Result:
        """One more study, without its warnings."""
        self.evaluations += analysis.plan.evaluations
        with running(self._model, analysis.plan, self._options) as runs:
            return result_of(analysis.of(runs).finished(quiet=True))

    def note_dropped(self, result: Result) -> Result:
        """Warn of dropped blocks once in a search."""
        if result.dropped and not self._has_dropped:
            self._has_dropped = True
            warn(result.notes[0])
        return result

    def _longest_prefix(self, order: list[int], known: int, stage: int) -> list[int]:
        """By bisection, as a set's total only grows with the set. The first `known` groups fit."""
        sizes = range(known + 1, len(order) + 1)
        more = bisect.bisect(sizes, False, key=lambda size: not self._fits(order[:size], stage))
        return order[: known + more]

    def _additions(self, chosen: list[int], order: list[int]) -> list[int]:
        """The groups that each still fit, such as those that act only with the chosen ones."""
        _, used = self._total(chosen, SEARCHING).interval("subset_total")
        first, total = (self.screening.interval(name)[0] for name in ("first_order", "total_order"))
        is_possible = (self.worst(torch.maximum(used + first, total)) <= self._limit).tolist()
        taken = set(chosen)
        candidates = [g for g in order if is_possible[g] and g not in taken][:MOST_CANDIDATES]
        if not candidates:
            return []
        highs = self._highs(self._totals_of([[*chosen, group] for group in candidates], SEARCHING))
        return [g for high, g in sorted(zip(highs, candidates, strict=True)) if high <= self._limit]

    def _fits(self, groups: list[int], stage: int) -> bool:
        return self._highs(self._total(groups, stage))[0] <= self._limit

    def _highs(self, result: Result) -> list[float]:
        return self.worst(result.interval("subset_total")[1]).tolist()

    def _total(self, groups: list[int], stage: int) -> Result:
        key = stage, frozenset(groups)
        if key not in self._totals:
            self._totals[key] = self._totals_of([groups], stage)
        return self._totals[key]

    def _totals_of(self, sets: list[list[int]], stage: int) -> Result:
        """From a row of A and, for each set, that row with the set's columns from B.

        Unlike `subsets=` of `sobol`, this spends no runs on the single groups.
        """
        masks = np.zeros((1 + len(sets), len(self.factors.group_names)), dtype=bool)
        for mask, groups in zip(masks[1:], sets, strict=True):
            mask[groups] = True
        plan = replace(
            self._plans[stage],
            layout=Layout([Part(0, copies=len(masks))], self.factors.group_of),
            fill=partial(_mixing, Resident(masks[:, self.factors.group_of])),
        )
        return self.note_dropped(self.run(Analysis(plan, squared_changes, _report)))


def _mixing(masks: Resident, rows: range, out: Tensor) -> Fill:
    from_b = masks.on(out.device)[0][rows.start : rows.stop]
    return lambda values: torch.where(from_b, values[:, 1:], values[:, :1], out=out)


def _report(runs: Runs, sums: Sums) -> Report:
    report = report_of(runs, sums)
    report.estimate(
        "subset_total", lambda means: means["d*d"] / (2 * variance(means)[:, None]), skewed=True
    )
    return report
