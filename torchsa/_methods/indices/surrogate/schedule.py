"""What a study with a surrogate runs next, and when it is better off without."""

import numpy as np
from torch import Tensor

from torchsa._devices import on_host, power_of_two_within
from torchsa._methods.indices.schedule import (
    BLOCKS_AT_LEAST,
    FEWEST_BLOCKS,
    LEAST_GROWTH,
    STUDY_BLOCKS,
    Goal,
    least_blocks,
)
from torchsa._methods.indices.surrogate.record import Record
from torchsa._methods.indices.surrogate.stages import Kind, Stage
from torchsa._results.findings import Findings
from torchsa._wording import option

FIT_START = BLOCKS_AT_LEAST  # the model was met with the first blocks, which must keep their points
FEWEST_FIT_RUNS, FIRST_FIT_RUNS, MOST_FIT_RUNS = 64, 256, 4096
# Of the least that a study without a surrogate takes. Both are lost if the surrogate is useless.
FIT_SHARE, TRIAL_SHARE = 1 / 4, 1 / 8
FEWEST_TRIED, FEWEST_COMPARED = 64, 128  # blocks
BLOCKS_PER_MISFIT = 10  # times the misfit over tol² is about how many must be compared
# Blocks grow as this power of the accuracy. Fitted main effects gain with size, so theirs is lower.
POWER, POWER_ALONE = 2, 1.5
USELESS_MISFIT = 0.5


class Schedule:
    def __init__(self, goal: Goal, groups: int) -> None:
        self._goal, self._groups, self._rows = goal, groups, groups + 2
        self._tried = _tried(groups)

    def first(self, fits: bool) -> Stage:
        budget, least = self._goal.budget, FEWEST_BLOCKS * self._rows + FEWEST_FIT_RUNS * fits
        if budget < least:
            raise ValueError(
                f"{option('max_evaluations')}={budget:,} is too few: any estimate for "
                f"{self._groups:,} factors takes {least:,} runs. Raise it, or group them."
            )
        if not fits:
            return self._trial(0)
        return Stage(Kind.FIT, FIT_START, FIT_START + min(FIRST_FIT_RUNS, self._most_fitted()) // 2)

    def after_fit(self, stage: Stage, misfit: Tensor) -> Stage:
        """Twice the runs for the fit, while that is less than a better fit could spare."""
        runs, tol = 2 * (stage.stop - FIT_START), self._goal.tol
        blocks = BLOCKS_PER_MISFIT * float(misfit.max()) / tol**2 if tol else np.inf
        if (blocks - self._tried) * self._rows > runs and 2 * runs <= self._most_fitted():
            return Stage(Kind.FIT, stage.stop, FIT_START + runs)
        return self._trial(runs)

    def _most_fitted(self) -> int:
        budget, alone = self._goal.budget, least_blocks(self._groups) * self._rows
        most = min(
            FIT_SHARE * alone, budget / 3, budget - FEWEST_BLOCKS * self._rows, MOST_FIT_RUNS
        )
        return max(power_of_two_within(int(most)), FEWEST_FIT_RUNS)

    def _trial(self, spent: int) -> Stage:
        return _within(Stage(Kind.COMPARE, 0, self._tried), self._groups, self._goal.budget - spent)


class Verdict:
    """Where a study stands. `alone` has what its runs would give without the surrogate."""

    def __init__(
        self, goal: Goal, findings: Findings, alone: Findings, record: Record, misfit: float
    ) -> None:
        # Going on with such a one could lose several times the first comparison's runs.
        self._is_useless = misfit > USELESS_MISFIT and record.blocks <= _tried(len(findings.names))
        self._goal, self._blocks, self._spent = goal, record.blocks, record.spent
        self._rows, self._checked = len(findings.names) + 2, max(record.checked, record.blocks)
        # As many independent runs as any study has, for a rare event to show in.
        self._to_check = STUDY_BLOCKS - record.fitted // 2
        widths, totals = _widths(findings), np.nan_to_num(on_host(findings["total_order"].value))
        allowed = goal.allowed(totals.clip(0), widths)
        with np.errstate(all="ignore"):
            self._excess, self._excess_alone = (
                np.nan_to_num(each / allowed, posinf=np.inf).max(1)
                for each in (widths, _widths(alone))
            )
        self._is_narrow = self._excess.max() <= 1 and self._blocks >= FEWEST_COMPARED
        self.is_done = bool(self._is_narrow and self._checked >= self._to_check)

    @property
    def is_better_alone(self) -> bool:
        """Whether a new study without the surrogate would take fewer runs than are to come."""
        if self._is_narrow or self._goal.budget - self._spent < 2 * self._spent:
            return False
        if self._is_useless:
            return True
        if self._goal.is_open:
            return bool(self._excess.max() >= self._excess_alone.max())
        blocks = max(self._blocks * self._excess.max() ** POWER, 2 * self._blocks)
        to_come = (blocks - self._blocks) * self._rows + 2 * max(self._to_check - blocks, 0)
        each = (self._blocks * self._excess_alone**POWER_ALONE).clip(least_blocks(self._rows - 2))
        return bool(each.sum() + 2 * max(each.max(), STUDY_BLOCKS) <= to_come)

    def next_stage(self) -> Stage | None:
        """None if all is known, or the budget is spent."""
        if self.is_done:
            return None
        stage = Stage(Kind.COMPARE, self._blocks, 1 << self._blocks.bit_length())
        if self._is_narrow and not self._goal.is_open:
            stage = Stage(Kind.CHECK, self._checked, self._to_check)
        cut = _within(stage, self._rows - 2, self._goal.budget - self._spent)
        return cut if cut == stage or cut.stop > cut.start * (1 + LEAST_GROWTH) else None

    def shortfall(self) -> str:
        if (excess := self._excess.max()) <= 1:
            return "the intervals are narrow enough, but a rare event may not have shown yet"
        return f"the widest interval is {excess:.2g} times as wide as is allowed"


def _tried(groups: int) -> int:
    """The blocks of the first comparison."""
    return max(int(TRIAL_SHARE * least_blocks(groups)), FEWEST_TRIED)


def _within(stage: Stage, groups: int, budget: int) -> Stage:
    """The stage, cut to the blocks that the budget pays for."""
    blocks = budget * (stage.stop - stage.start) // stage.runs(groups)
    stop = stage.start + blocks // BLOCKS_AT_LEAST * BLOCKS_AT_LEAST
    return stage._replace(stop=min(stage.stop, stop))


def _widths(findings: Findings) -> np.ndarray:
    """The wider half-width of each group's two indices. A constant output asks for nothing."""
    first, total = (on_host(findings.margins(name)[1]) for name in ("first_order", "total_order"))
    return np.nan_to_num(np.maximum(first, total), nan=0, posinf=np.inf)
