"""A main effect's variance as a sum over bands of ever finer functions.

The last band is all that lies beyond the basis. A band that seems empty would only add noise, so
each counts as far as what it may hold outweighs its error. What is left out goes into the doubt.
"""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchsa._methods.fitted.estimate import TINY, Estimate

SURE_FUNCTIONS = 4  # that count whatever the evidence
# Standard errors beyond which a band hints at more in the next one, or stands on its own.
HINT, EVIDENCE = 1.5, 3.5
NEXT_BAND = 1.5  # how much a band may hold, over what the one before it does
# Most of an effect lies beyond the basis if so much of the total is left, and either the finest
# band holds so much of what is resolved, or the steps are as even in size as a wave's.
MOSTLY_LEFT, UNFADED = 1 / 2, 1 / 3
UPPER_ERRORS = 2  # above an estimate, that the truth may be


class Outlook(NamedTuple):
    """What is known beforehand of the last band, for each group."""

    is_needed: Tensor
    is_empty: Tensor  # since the basis is complete, which makes all the other bands count
    narrowness: Tensor  # 0 for usual steps, and more as a few large ones matter
    is_even: Tensor  # whether steps have lighter tails than a product with another factor gives


def main_effect(
    at_a: Tensor, at_b: Tensor, unbiased: Tensor, total: Tensor, outlook: Outlook
) -> tuple[Estimate, Tensor]:
    """From two estimates of the coefficients, a noisy one of the whole, and the total effect.

    Also returns the most that the runs leave possible beyond the basis, of what is not counted.
    """
    size = at_a.shape[2]
    edges = [0, *(2**power for power in range(1, size.bit_length()))] if size > 1 else [0, 1]
    sure = sum(edge <= SURE_FUNCTIONS for edge in edges[1:])
    each = [Estimate.product(at_a[:, :, i:j], at_b[:, :, i:j]) for i, j in pairwise(edges)]
    resolved = torch.stack([band.values for band in each]).sum(0)
    each.append(Estimate.of(unbiased - resolved))
    bands = Estimate(*(torch.stack(parts, -3) for parts in zip(*each, strict=True)))

    # These are all squares of variances.
    seen, noise = bands.value.clamp_min(0).square(), bands.squared_error
    may_hold = (seen - EVIDENCE**2 * noise).clamp_min(0)
    may_hold[1:] += NEXT_BAND**2 * (seen - HINT**2 * noise).clamp_min(0)[:-1]
    # A narrow spike spreads thinly over all bands. An empty band's error is its overcount alone.
    evident = (seen - EVIDENCE**2 * bands.overcount).clamp_min(0)
    room = (total - resolved).mean(0).clamp_min(0)  # no main effect exceeds the total
    beyond = may_hold[-1] + evident[sure:-1].sum(0) * outlook.narrowness.square()
    is_unfaded = (evident[-2] > 0) & (bands.value[-2] > UNFADED * resolved.mean(0))
    is_fine = (is_unfaded | outlook.is_even) & (room > MOSTLY_LEFT * total.mean(0))
    beyond = beyond.masked_fill(is_fine, torch.inf)
    may_hold[-1] = beyond.minimum(room.square()) * ~outlook.is_empty

    weights = may_hold / (may_hold + noise).clamp_min(TINY)
    weights[:sure] = 1
    weights[:-1].masked_fill_(outlook.is_empty, 1)
    weights[-1].masked_fill_(outlook.is_needed, 1)
    weights = weights.flip(0).cummax(0).values.flip(0)  # a band counts as much as any finer one
    estimate = Estimate(
        (weights * bands.values).sum(1),
        ((weights - weights[-1]).square() * bands.overcount).sum(0),
        ((1 - weights).square() * may_hold).sum(0),
    )
    possible = room.minimum(seen[-1].sqrt() + UPPER_ERRORS * noise[-1].sqrt())
    return estimate, (1 - weights[-1]) * possible * ~outlook.is_empty
