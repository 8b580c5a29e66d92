"""From a group's sums to the variances of its main effect and of its total effect.

The step d is regressed on the change of the basis, and the fit serves as a control variate: what
it explains is known exactly, since the basis is orthonormal, and only the rest is sampled.
"""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa._methods.fitted.basis import Basis
from torchsa._methods.fitted.estimate import Estimate, segment_values

RIDGE = 0.5  # blocks' worth of pull towards 0, for functions that the sample has hardly met
PENALTY = 4  # for a further function, in units of the noise that it would fit by chance
BLOCKS_PER_FUNCTION = 8
NORMAL_KURTOSIS, USUAL_KURTOSIS, RARE_KURTOSIS = 3, 10, 150
MOST_PENALTY_GROWTH = 30
SURE_FUNCTIONS = 4  # that count in the main effect whatever the evidence
# Standard errors beyond which a band hints at more in the next one, or stands on its own.
HINT, EVIDENCE = 1.5, 3.5
NEXT_BAND = 1.5  # how much a band may hold, over what the one before it does
MISSED_STEPS = 2  # how many large steps a sample that holds few of them may lack
LEAST_ERROR = 1e-6  # of a total effect: the basis is orthonormal to about this
STRAY_PER_FUNCTION, STRAY_ALLOWANCE = 4, 30  # of a chi-square statistic with mean 1 a function
WORK_VALUES = 2**19
TINY = torch.finfo(torch.float64).tiny


class Sample(NamedTuple):
    """Some groups' terms as `segment_values`, and what is known of their true steps."""

    means: dict[str, Tensor]
    blocks: Tensor  # [groups, 1]
    kurtosis: Tensor  # [groups, outputs]

    @classmethod
    def of(cls, sums: Mapping[str, Tensor]) -> "Sample":
        counts = sums["(1)"][:, :, 0]
        means = {name: segment_values(term, counts) for name, term in sums.items()}
        return cls(means, counts.sum(0)[:, None], kurtosis(means["d*d"], means["d*d*d*d"]))


class Effects(NamedTuple):
    """Each is `[segments, groups, outputs]` or `[groups, outputs]`."""

    first: Estimate
    total: Estimate
    control: Tensor  # has the mean 0, and follows the error of the output's sample variance
    kurtosis: Tensor
    is_stray: (
        Tensor  # whether the sample defies the group's distribution, so that nothing is fitted
    )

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
    is_stray = _is_stray(mean["(f)*(1)"], blocks)
    fit, is_used, misfit = _fit(gram.sum(2).mean(0), moments.sum(2).mean(0), sample, is_stray)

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

    is_single, is_complete = (
        torch.from_numpy(flags[groups, None]).to(blocks.device)
        for flags in (basis.is_single, basis.is_complete)
    )
    can_miss = ~is_single | (sample.kurtosis > RARE_KURTOSIS) | (basis.size < SURE_FUNCTIONS)
    is_complete = is_complete & ~is_stray
    first = _main_effect(
        at_a, at_b, unbiased, total, (can_miss & ~is_complete) | is_stray, is_complete
    )
    # The scatter of a few large steps says little about their mean.
    missed = MISSED_STEPS * (sample.kurtosis - USUAL_KURTOSIS).clamp_min(0) / blocks
    doubt = (missed * misfit / 2).square() + (LEAST_ERROR * total.mean(0)).square()
    return Effects(
        first._replace(doubt=first.doubt + doubt),
        Estimate.of(total)._replace(doubt=doubt),
        control,
        sample.kurtosis,
        is_stray,
    )


def _is_stray(functions: Tensor, blocks: Tensor) -> Tensor:
    """Whether the functions' means are far from the 0 that the distribution gives them."""
    statistic = 2 * blocks * functions.mean((0, 2)).square().sum(1)
    return statistic > STRAY_PER_FUNCTION * functions.shape[3] + STRAY_ALLOWANCE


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
    left = (squares - gains.square().cumsum(1)).maximum(squares * LEAST_ERROR**2).clamp_min(TINY)
    # Steps with heavy tails explain more by chance.
    penalty = PENALTY * (sample.kurtosis / NORMAL_KURTOSIS).clamp(1, MOST_PENALTY_GROWTH)
    order = torch.arange(size, device=gram.device)[:, None]
    is_allowed = (BLOCKS_PER_FUNCTION * (order + 1) <= blocks) & ~is_stray[:, None]
    scores = (blocks * left.log() + penalty[:, None] * order).masked_fill(~is_allowed, torch.inf)
    is_used = (order <= scores.argmin(1, keepdim=True)) & is_allowed
    fit = torch.linalg.solve_triangular(root.mT, gains * is_used, upper=True)
    return fit, is_used, left.where(is_used, squares).amin(1)


def _main_effect(
    at_a: Tensor,
    at_b: Tensor,
    unbiased: Tensor,
    total: Tensor,
    needs_all: Tensor,
    is_complete: Tensor,
) -> Estimate:
    """The sum over bands of ever finer functions, the last of which is all that lies beyond them.

    A band that seems empty would only add noise. So each counts as far as what it may hold
    outweighs its error, and what is left out of that goes into the doubt.
    """
    size = at_a.shape[2]
    edges = [0, *(2**power for power in range(1, size.bit_length()))] if size > 1 else [0, 1]
    bands = [Estimate.product(at_a[:, :, i:j], at_b[:, :, i:j]) for i, j in pairwise(edges)]
    resolved = torch.stack([band.values for band in bands]).sum(0)
    bands.append(Estimate.of(unbiased - resolved))
    stacked = Estimate(*(torch.stack(parts, -3) for parts in zip(*bands, strict=True)))
    seen, noise = stacked.value.clamp_min(0).square(), stacked.squared_error

    may_hold = (seen - EVIDENCE**2 * noise).clamp_min(0)
    may_hold[1:] += NEXT_BAND**2 * (seen - HINT**2 * noise).clamp_min(0)[:-1]
    room = (total - resolved).mean(0).clamp_min(0)  # no main effect exceeds the total
    may_hold[-1] = may_hold[-1].minimum(room.square()) * ~is_complete
    weights = may_hold / (may_hold + noise).clamp_min(TINY)
    weights[: sum(edge <= SURE_FUNCTIONS for edge in edges[1:])] = 1
    weights[:-1].masked_fill_(is_complete, 1)
    weights[-1].masked_fill_(needs_all, 1)
    weights = weights.flip(0).cummax(0).values.flip(0)
    return Estimate(
        (weights * stacked.values).sum(1),
        ((weights - weights[-1]).square() * stacked.overcount).sum(0),
        ((1 - weights).square() * may_hold).sum(0),
    )


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-2)


def _product(left: Tensor, right: Tensor) -> Tensor:
    """Each segment's value for the dot product of two means."""
    centre, other = left.mean(0), right.mean(0)
    return _dot(left, other) + _dot(right, centre) - _dot(centre, other)
