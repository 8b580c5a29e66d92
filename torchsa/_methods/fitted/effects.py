"""From a group's sums to the variances of its main effect and of its total effect.

The step d is regressed on the change of the basis, and the fit serves as a control variate: what
it explains is known exactly, since the basis is orthonormal, and only the rest is sampled.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa._methods.fitted import tails
from torchsa._methods.fitted.bands import SURE_FUNCTIONS, Outlook, main_effect
from torchsa._methods.fitted.basis import Basis
from torchsa._methods.fitted.estimate import TINY, Estimate, segment_values

RIDGE = 0.5  # blocks' worth of pull towards 0, for functions that the sample has hardly met
PENALTY = 4  # for a further function, in units of the noise that it would fit by chance
BLOCKS_PER_FUNCTION = 8
NORMAL_KURTOSIS, USUAL_KURTOSIS, RARE_KURTOSIS = 3, 10, 150
MOST_PENALTY_GROWTH = 30
MISSED_STEPS = 2  # how many large steps a sample that holds few of them may lack
LEAST_ERROR = 1e-6  # of a total effect: the basis is orthonormal to about this
STRAY_PER_FUNCTION, STRAY_ALLOWANCE = 4, 30  # of a chi-square statistic with mean 1 a function
GAP_ERRORS = 3  # standard errors, beyond which dropped blocks have changed a fit's variance
WORK_VALUES = 2**19


class Sample(NamedTuple):
    """Some groups' terms as `segment_values`, and what is known of their true steps."""

    means: dict[str, Tensor]
    blocks: Tensor  # [groups, 1]
    kurtosis: Tensor  # [groups, outputs]
    has_gaps: np.ndarray  # [groups]: whether failed blocks were dropped

    @classmethod
    def of(cls, sums: Mapping[str, Tensor], has_gaps: bool) -> "Sample":
        counts = sums["(1)"][:, :, 0]
        means = {name: segment_values(term, counts) for name, term in sums.items()}
        shapes = kurtosis(means["d*d"], means["d*d*d*d"])
        return cls(means, counts.sum(0)[:, None], shapes, np.full(len(shapes), has_gaps))


class Effects(NamedTuple):
    """Each is `[segments, groups, outputs]` or `[groups, outputs]`."""

    first: Estimate
    total: Estimate
    control: Tensor  # has the mean 0, and follows the error of the output's sample variance
    kurtosis: Tensor
    is_stray: Tensor  # whether the sample defies the distribution, so that nothing is fitted
    unseen: Tensor  # the most that the main effect may have in functions finer than the basis
    tail: Tensor  # the error from values beyond the sample, which the variance has as well

    def updated(self, groups: np.ndarray, fresh: "Effects") -> "Effects":
        """With fresh effects for these groups."""
        index = torch.from_numpy(groups).to(self.control.device)
        return _combined([self, fresh], lambda pair: pair[0].index_copy(-2, index, pair[1]))


def kurtosis(squares: Tensor, fourth_powers: Tensor) -> Tensor:
    """Of a step, from its segments' means. Blocks over this is how many of the steps count."""
    return fourth_powers.mean(0) / squares.mean(0).square().clamp_min(TINY)


def effects_of(
    basis: Basis, groups: np.ndarray, sample: Callable[[np.ndarray], Sample], values_each: int
) -> Effects:
    """These groups' effects, a few at a time. A group's sample holds `values_each` numbers."""
    parts = np.array_split(groups, -(-len(groups) // max(WORK_VALUES // values_each, 1)))
    found = [_effects(sample(part), basis, part) for part in parts]
    return _combined(found, lambda tensors: torch.cat(tensors, -2))


def _combined(parts: list[Effects], combine: Callable[[tuple[Tensor, ...]], Tensor]) -> Effects:
    """Each tensor made from the like ones of all parts."""
    firsts, totals, *others = zip(*parts, strict=True)
    first, total = (Estimate(*map(combine, zip(*each, strict=True))) for each in (firsts, totals))
    return Effects(first, total, *map(combine, others))


def _effects(sample: Sample, basis: Basis, groups: np.ndarray) -> Effects:
    mean, blocks = sample.means, sample.blocks.clamp_min(1)
    sides = blocks.new_tensor([-1, 1])[:, None, None]  # the step leaves A and reaches B
    gram, moments = mean["(f)*(df)"] * sides, mean["(f)*d"] * sides
    pooled = gram.sum(2).mean(0)
    is_unfit = is_stray = _is_stray(mean["(f)*(1)"], pooled, blocks)
    fit, is_used, misfit = _fit(pooled, moments.sum(2).mean(0), sample, is_unfit)
    if sample.has_gaps.any():
        has_gaps = torch.from_numpy(sample.has_gaps[:, None]).to(fit.device)
        is_unfit = is_stray | (has_gaps & _reaches_into_gap(fit, gram.sum(2)))
        fit, is_used, misfit = _fit(pooled, moments.sum(2).mean(0), sample, is_unfit)

    # Each side alone estimates every coefficient. Their errors are all but independent, so their
    # product has none of a square's upward bias, with replicates or without.
    fitted = (gram.flatten(2, 3) @ fit).view_as(moments)
    at_a, at_b = (fit[:, None] + moments - fitted).unbind(2)
    known = _dot(fit, fit)
    total = known + (mean["d*d"] - _dot(fit, fitted.sum(2))) / 2

    centre = mean["a+b"].mean(0) / 2
    offsets = mean["(f)*(1)"] * centre[:, None, None]
    with_a, with_b = mean["(f)*a"] - offsets[:, :, 0], mean["(f)*b"] - offsets
    # The usual ⟨B·d⟩, with the fit taken out of both: noisier, but blind to no effect however fine.
    unbiased = mean["b*d"] - centre * mean["d"] + _dot(fit, at_a - with_b.diff(dim=2)[:, :, 0])
    at_a_used = at_a * is_used
    control = (_product(at_a_used, with_b[:, :, 1]) + _product(at_b * is_used, with_a)) / 2
    control -= _product(at_a_used, at_b)

    outlook = _outlook(basis, groups, sample, is_unfit)
    first, unseen = main_effect(at_a, at_b, unbiased, total, outlook)
    # The scatter of a few large steps says little about their mean.
    missed = MISSED_STEPS * (sample.kurtosis - USUAL_KURTOSIS).clamp_min(0) / blocks
    doubt = (missed * misfit / 2).square() + (LEAST_ERROR * total.mean(0)).square()
    tail = tails.unfitted(mean["d*d"], mean["d*d*d*d"], sample.kurtosis, blocks, misfit)
    tail += tails.guessed(basis.far_out(fit, groups, blocks), sample.kurtosis, blocks)
    return Effects(
        first.with_doubt(doubt),
        Estimate.of(total).with_doubt(doubt),
        control,
        sample.kurtosis,
        is_stray,
        unseen,
        tail,
    )


def _outlook(basis: Basis, groups: np.ndarray, sample: Sample, is_stray: Tensor) -> Outlook:
    is_single, is_complete = (
        torch.from_numpy(flags[groups, None]).to(is_stray.device)
        for flags in (basis.is_single, basis.is_complete)
    )
    # A group's basis lacks the interactions among its members.
    can_miss = ~is_single | (sample.kurtosis > RARE_KURTOSIS) | (basis.size < SURE_FUNCTIONS)
    narrowness = (sample.kurtosis / USUAL_KURTOSIS - 1).clamp_min(0)
    is_needed, is_even = (can_miss & ~is_complete) | is_stray, sample.kurtosis < NORMAL_KURTOSIS
    return Outlook(is_needed, is_complete & ~is_stray, narrowness, is_even)


def _is_stray(functions: Tensor, gram: Tensor, blocks: Tensor) -> Tensor:
    """Whether the functions' means are far from the 0 that the distribution gives them."""
    spread = (gram.diagonal(0, 1, 2) / 2).clamp_min(1)  # so that one far value raises no alarm
    statistic = 2 * blocks * (functions.mean((0, 2)).square() / spread[:, :, None]).sum(1)
    return statistic > STRAY_PER_FUNCTION * functions.shape[3] + STRAY_ALLOWANCE


def _reaches_into_gap(fit: Tensor, gram: Tensor) -> Tensor:
    """Whether the fit has another variance over the factor's distribution than in the runs.

    It then counts what it guesses for the values at which the model fails.
    """
    excess = Estimate.of(_dot(fit, fit) - _dot(fit, gram @ fit) / 2)
    return excess.value.square() > GAP_ERRORS**2 * excess.squared_error


def _fit(
    gram: Tensor, moments: Tensor, sample: Sample, is_stray: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Least squares on as many of the first functions as pay for themselves.

    Returns the coefficients `[groups, size, outputs]`, which are used, and the mean square left.
    """
    size, blocks = gram.shape[1], sample.blocks.clamp_min(1)[:, None]
    identity = torch.eye(size, dtype=gram.dtype, device=gram.device)
    root = torch.linalg.cholesky_ex(gram + RIDGE / blocks * identity).L
    gains = torch.linalg.solve_triangular(root, moments, upper=False)
    squares = sample.means["d*d"].mean(0)[:, None]
    explained = torch.ones_like(identity).tril() @ gains.square()  # a GPU's cumsum does not repeat
    left = (squares - explained).maximum(squares * LEAST_ERROR**2).clamp_min(TINY)
    # Steps with heavy tails explain more by chance.
    penalty = PENALTY * (sample.kurtosis / NORMAL_KURTOSIS).clamp(1, MOST_PENALTY_GROWTH)
    order = torch.arange(size, device=gram.device)[:, None]
    is_allowed = (BLOCKS_PER_FUNCTION * (order + 1) <= blocks) & ~is_stray[:, None]
    scores = (blocks * left.log() + penalty[:, None] * order).masked_fill(~is_allowed, torch.inf)
    is_used = (order <= scores.argmin(1, keepdim=True)) & is_allowed
    fit = torch.linalg.solve_triangular(root.mT, gains * is_used, upper=True)
    return fit, is_used, left.where(is_used, squares).amin(1)


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-2)


def _product(left: Tensor, right: Tensor) -> Tensor:
    """Each segment's value for the dot product of two means."""
    centre, other = left.mean(0), right.mean(0)
    return _dot(left, other) + _dot(right, centre) - _dot(centre, other)
