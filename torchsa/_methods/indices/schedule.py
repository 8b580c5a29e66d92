"""Which groups are known, which may rest, and what the next stage therefore runs."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchsa._checks import MAX_POINTS
from torchsa._devices import on_host, power_of_two_within
from torchsa._engine.sums import Sums, rescaled
from torchsa._methods.fitted.effects import NORMAL_KURTOSIS
from torchsa._methods.fitted.estimate import Estimate
from torchsa._methods.fitted.shares import Shares
from torchsa._methods.fitted.terms import PREFIX
from torchsa._methods.indices.ledger import Ledger
from torchsa._methods.indices.stage import (
    BUNDLE_FOURTHS,
    BUNDLE_SQUARES,
    MISS_SQUARES,
    RUNS_PER_GRADIENT,
    STEPPED,
    Stage,
)
from torchsa._results.findings import Findings
from torchsa._wording import option

FEWEST_BLOCKS = 32  # that give any estimate
BLOCKS_AT_LEAST = 16  # in a stage, which then has as many for each replicate
FEW_GROUPS, MANY_GROUPS = 64, 4096
GROUP_BLOCKS, SLOPED_BLOCKS = 256, 128  # of true steps that a group has before it may rest
INSURANCE_RUNS = 2**15
STUDY_BLOCKS = 2048  # in which an event of one run in a thousand shows with 98% chance
# A group rests only when so many of its steps count, unless it has had this many blocks.
FEWEST_LARGE_STEPS, PATIENT_BLOCKS = 12, 2**14
# Beyond this, more must count: a sample that lacks the largest steps understates its kurtosis too.
HEAVY_KURTOSIS = 20
FEWEST_TRUE_STEPS = 4  # among those, where gradients predict the others
FEWEST_RESTING = 6  # fewer would save too little, with the rows that check them
# A bundle ends where its groups' total indices reach these sums, so that large ones mask no small.
BUNDLE_SHARES = 1e-6, 0.03
MOST_BUNDLES = 32  # of about equal shares, in the first STUDY_BLOCKS, where rare events are sought
# A main effect finer than the basis is ruled out down to the half-width allowed, or to this share.
LEAST_UNSEEN = 0.01
# A bundle's step is too large by this many standard errors, or its fourth power by this factor.
ALARM_ERRORS, ALARM_FOURTHS = 4, 6
NEGLIGIBLE_SHARE = 1e-9  # of the variance, which round-off may cause
GREATEST_MISS = 0.2  # of a predicted step's square, if gradients are to stand in for true steps
ROUGH_ERRORS = 2  # in a half-width
MUCH, MOST = 0.4, 0.8  # of a half-width, that the error of predicted steps may take up
SLOWEST_PER_GRADIENT = 2 * RUNS_PER_GRADIENT
CLOSE = 0.9  # of the half-width allowed, above which a group joins a stage that is run anyway
OPEN_TARGET = 0.25  # of the widest interval, to which groups are run when no accuracy is asked for
LEAST_GROWTH = 0.25  # that is worth a last stage, for the balance that its points lose


@dataclass(frozen=True)
class Goal:
    tol: float | None
    rtol: float | None
    budget: int

    @property
    def is_open(self) -> bool:
        return self.tol is None and self.rtol is None

    def allowed(self, totals: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """The half-width that will do for each group and output."""
        if self.is_open:
            return np.full_like(totals, OPEN_TARGET * widths.max())
        return np.maximum(self.tol or 0, (self.rtol or 0) * totals)


class Verdict:
    """Where a study stands against its goal. Arrays are `[groups]` or `[groups, outputs]`."""

    def __init__(self, goal: Goal, ledger: Ledger, shares: Shares, findings: Findings) -> None:
        self._goal, self._ledger, self._shares = goal, ledger, shares
        margins = [findings.margins(name)[1] for name in ("first_order", "total_order")]
        # A constant output's NaN asks for nothing.
        self.widths = np.nan_to_num(on_host(torch.maximum(*margins)), nan=0, posinf=np.inf)
        self._totals = np.nan_to_num(on_host(findings["total_order"].value)).clip(0)
        self.allowed = goal.allowed(self._totals, self.widths)
        self.is_wide = (self.widths > self.allowed).any(1)
        self._is_close = (self.widths > CLOSE * self.allowed).any(1)
        self._tails = tails = on_host(shares.effects.kurtosis) * (self._totals > NEGLIGIBLE_SHARE)
        least, fewest_true = least_blocks(len(tails)), least_blocks(len(tails), SLOPED_BLOCKS)
        per_step = (tails * (tails / HEAVY_KURTOSIS).clip(1)).max(1)
        true, any_kind = (
            np.minimum(steps * per_step, PATIENT_BLOCKS)
            for steps in (FEWEST_TRUE_STEPS, FEWEST_LARGE_STEPS)
        )
        self._lacks_steps = ledger.stepped < true.clip(ledger.required).clip(fewest_true)
        if not goal.is_open:
            unseen = on_host(shares.effects.unseen / shares.variance.mean(0))
            may_hide = (unseen > self.allowed.clip(LEAST_UNSEEN)) & (self._totals > 0)
            self._lacks_steps |= may_hide.any(1) & (ledger.stepped < PATIENT_BLOCKS)
        self._is_short = ledger.watched < np.maximum(any_kind, least)
        self._is_unknown = self.is_wide | self._lacks_steps | self._is_short
        self.is_done = not self._is_unknown.any() and ledger.blocks >= STUDY_BLOCKS

    def next_stage(self, after: int, gradients: int) -> Stage | None:
        """None if all is known, or the budget is spent. The last stage ended at block `after`."""
        if self.is_done:
            return None
        ledger, wants_steps = self._ledger, self._wants_steps(gradients)
        position = np.where(wants_steps, ledger.stepped, ledger.watched)
        # Stages sweep from the groups that lag most to new blocks, so that they share their rows.
        waiting = position[self._is_unknown]
        ahead = waiting[waiting >= after] if after < ledger.blocks else waiting
        start = int((ahead if len(ahead) else waiting).min(initial=ledger.blocks))
        is_due = (self._is_unknown | self._is_close) & (position == start)
        stepped = is_due & wants_steps
        if (~stepped).sum() < FEWEST_RESTING:
            stepped |= ledger.stepped == start
        # A catch-up's bundle has been checked in these blocks before.
        bundle = self._bundles(~stepped) if start == ledger.blocks else np.zeros_like(position)
        is_alone = np.bincount(bundle, ~stepped)[bundle] == 1
        stepped |= is_alone & (ledger.stepped == start)
        has_slopes = (ledger.is_sloped & (stepped | is_due)).any()
        # A gradient that is taken anyway serves every group.
        watched = is_due | stepped | (has_slopes & self._is_rough(MUCH * self.allowed))
        watched &= ledger.watched == start
        bundle = np.where(stepped, STEPPED, bundle)
        stop = max(1 << start.bit_length(), 0 if is_due.any() else STUDY_BLOCKS)
        stage = Stage(start, stop, bundle, watched, gradients if has_slopes else 0)
        stage = _within(stage, self._goal.budget - ledger.cost)
        is_worth_it = stage.stop == stop or stage.stop > start * (1 + LEAST_GROWTH)
        return stage if is_worth_it and stop <= MAX_POINTS else None

    def shortfall(self) -> str:
        """Why the study is not done."""
        if not self.is_wide.any():
            return "the intervals are narrow enough, but a rare event may not have shown yet"
        worst = np.unravel_index((self.widths - self.allowed).argmax(), self.widths.shape)
        return (
            f"{self.is_wide.sum():,} of {len(self.is_wide):,} factors have too wide an interval, "
            f"at worst with a half-width of {self.widths[worst]:.2g} for {self.allowed[worst]:.2g}"
        )

    def _wants_steps(self, gradients: int) -> np.ndarray:
        """Whether a group is better served by true steps than by predicted ones."""
        ledger, gains = self._ledger, self._is_rough(MUCH * self.widths)
        # Doubling the gradients has one price, however many groups' true steps it spares.
        level = np.unique(ledger.watched, return_inverse=True)[1]
        spared = np.bincount(level, ledger.stepped * (gains & self._is_unknown))[level]
        pays = spared >= RUNS_PER_GRADIENT * gradients * ledger.watched
        wants_gradients = self._is_short | (gains & (pays | self._is_rough(MOST * self.allowed)))
        return self._lacks_steps | ~(ledger.is_sloped & wants_gradients)

    def _is_rough(self, widths: np.ndarray) -> np.ndarray:
        """Whether the error of a group's predicted steps alone would pass these half-widths."""
        spread = np.sqrt((self._tails - 1).clip(0) / self._ledger.watched[:, None])
        return self._ledger.is_sloped & (ROUGH_ERRORS * self._totals * spread > widths).any(1)

    def _bundles(self, is_resting: np.ndarray) -> np.ndarray:
        shares = self._totals.max(1) * is_resting
        order, bundle = shares.argsort(kind="stable"), np.zeros(len(shares), dtype=np.int64)
        ends, whole = np.array(BUNDLE_SHARES), shares.sum()
        if self._ledger.blocks < STUDY_BLOCKS:
            ends = np.append(ends, np.arange(ends[-1], whole, max(ends[-1], whole / MOST_BUNDLES)))
        bundle[order] = np.searchsorted(ends, shares[order].cumsum())
        return bundle


def replicates_for(groups: int, goal: Goal) -> int:
    """Stopping on an interval needs sure errors, and so does choosing among many groups.

    Otherwise fewer replicates keep more of the points' balance, and take less memory.
    """
    needs_sure_errors = not goal.is_open or groups > FEW_GROUPS
    return 16 if needs_sure_errors and groups <= MANY_GROUPS else 8


def least_blocks(groups: int, fewest: int = GROUP_BLOCKS) -> int:
    """Before which no group rests. With few groups, more of them are cheap insurance."""
    return min(max(power_of_two_within(INSURANCE_RUNS // groups), fewest), STUDY_BLOCKS)


def first_stage(groups: int, gradients: int, budget: int) -> Stage:
    stop = least_blocks(groups, SLOPED_BLOCKS if gradients else GROUP_BLOCKS)
    everyone = np.ones(groups, dtype=bool)
    stage = _within(Stage(0, stop, STEPPED * everyone, everyone, gradients), budget)
    if stage.stop < FEWEST_BLOCKS:
        raise ValueError(
            f"{option('max_evaluations')}={budget:,} is too few: any estimate for {groups:,} "
            f"factors takes {FEWEST_BLOCKS * stage.block_cost:,} runs. Raise it, or group them."
        )
    return stage


def _within(stage: Stage, budget: int) -> Stage:
    """The stage, cut to the blocks that the budget pays for."""
    blocks = budget // stage.block_cost // BLOCKS_AT_LEAST * BLOCKS_AT_LEAST
    return replace(stage, stop=min(stage.stop, stage.start + blocks))


def after_first_stage(ledger: Ledger, stage: Stage, verdict: Verdict, fewest: float) -> Ledger:
    """With the groups whose steps the gradient predicts well, if they are not too few to pay."""
    if not stage.gradients:
        return ledger
    misses, squares = (on_host(ledger.terms[n].sum(0)) for n in (MISS_SQUARES, PREFIX + "d*d"))
    # A group that has not been seen to act has not tested the gradient.
    is_sloped = (misses <= GREATEST_MISS * squares).all(1) & squares.any(1)
    # The groups that will run longest would in the end be too few to pay for a gradient.
    with np.errstate(all="ignore"):
        lag = np.nan_to_num(verdict.widths / verdict.allowed).max(1)
    is_sloped[(-lag).argsort(kind="stable")[: SLOWEST_PER_GRADIENT * stage.gradients]] = False
    return replace(ledger, is_sloped=is_sloped & (is_sloped.sum() >= fewest))


def after_check(ledger: Ledger, stage: Stage, sums: Sums, shares: Shares) -> Ledger:
    """With true steps required up to this stage's end, in any bundle that moved the output by
    more than its groups can: a set's total effect is at most the sum of its members'."""
    required, blocks = ledger.required.copy(), sums.counts.sum().clamp_min(1)
    own = {name: sums.terms[name] for name in (BUNDLE_SQUARES, BUNDLE_FOURTHS)}
    squares, fourths = (
        t.sum(0) / blocks for t in rescaled(own, sums.scale / ledger.scale).values()
    )
    for number, members in enumerate(stage.bundles):
        if _is_alarming(squares[number], fourths[number], blocks, members, shares):
            required[members] = required[members].clip(stage.stop)
    return replace(ledger, required=required)


def _is_alarming(
    square: Tensor, fourth: Tensor, blocks: Tensor, members: np.ndarray, shares: Shares
) -> bool:
    index = torch.from_numpy(members).to(square.device)
    each = 2 * shares.effects.total.values.index_select(1, index)  # a step's mean square
    credit = Estimate.of(each.sum(1))
    error = (credit.squared_error + (fourth - square**2).clamp_min(0) / blocks).sqrt()
    tails = shares.effects.kurtosis[index].clamp_min(NORMAL_KURTOSIS)
    credited_fourth = (tails.sqrt() * each.mean(0)).sum(0).square()
    is_large = square > credit.value + ALARM_ERRORS * error
    is_real = square > NEGLIGIBLE_SHARE * shares.variance.mean(0)
    return bool((is_real & (is_large | (fourth > ALARM_FOURTHS * credited_fourth))).any())
