"""Noticing outputs that do not follow their design's rows."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsa._engine.runs import Runs
from torchsa._methods.order_statistics import average_ranks
from torchsa._methods.sobol.settings import PARTS
from torchsa._sampling.layout import Layout
from torchsa._wording import option

MOST_BLOCKS, FEWEST_BLOCKS, MOST_OUTPUTS, MOST_VALUES = 1024, 32, 8, 2**23  # that are looked at
FEWEST_DISTINCT = 16  # values of an output: rare events and round-off do not obey the bounds


class Bound(NamedTuple):
    """What a correlation cannot pass in any model, and the standard errors allowed beyond it."""

    limit: float
    errors: float


LEAST_SHARED = Bound(0.45, -3)  # AB's correlations with A and with B, added
MOST_APART = Bound(0.2, 5)  # between A and B
LEAST_EITHER = Bound(-0.1, -5)  # AB's with A, or with B
MOST_EXCESS = Bound(0.1, 4)  # the other groups' first-order indices, beyond AB's with A


def check_run_order(runs: Runs) -> None:
    """Refuse outputs whose rank correlations within a block no model would give.

    A and B share no factor. AB_i shares each factor with one or the other, so its correlations
    with the two are not negative, and add up to 1 less the factor's interactions. Those with B
    are first-order indices, and that with A is at least the sum of the other groups' ones.
    """
    layout, outputs = runs.plan.layout, runs.outputs.count
    affordable = max(MOST_VALUES // (layout.rows * min(outputs, MOST_OUTPUTS)), 2)
    batches = list(runs.batches(0, min(runs.plan.blocks, MOST_BLOCKS, affordable)))
    chosen = slice(None, None, -(-outputs // MOST_OUTPUTS))
    y = torch.cat(
        [
            batch.y[slice(None) if batch.valid is None else batch.valid][:, :, chosen]
            for batch in batches
        ]
    )
    if len(y) < FEWEST_BLOCKS:
        return

    def allowed(bound: Bound, deviation: Tensor | float = 1) -> Tensor | float:
        return bound.limit + bound.errors * deviation / math.sqrt(len(y))

    ranks = average_ranks(y.flatten(0, 1)).view_as(y)
    apart, with_a, with_b = _products(ranks, layout)
    # A pure interaction, such as x1·x2, shows in the sizes of the outputs but not in their signs.
    _, *of_sizes = _products((ranks - ranks.mean((0, 1))).abs(), layout)
    strength = torch.fmax((with_a + with_b).mean((0, 1)), torch.add(*of_sizes).mean((0, 1)))
    excess = ((layout.groups - 1) * (with_b - apart) - with_a).mean(1)
    faults = (
        (strength < allowed(LEAST_SHARED, math.sqrt(2 / layout.groups)))
        | (apart.mean((0, 1)).abs() > allowed(MOST_APART))
        | (torch.minimum(with_a.mean((0, 1)), with_b.mean((0, 1))) < allowed(LEAST_EITHER))
        | (excess.mean(0) > allowed(MOST_EXCESS, excess.std(0)))
    )
    telling = (ranks[:, 0].sort(0).values.diff(dim=0) != 0).sum(0) >= FEWEST_DISTINCT
    if telling.any() and faults[telling].all():
        raise ValueError(
            "The outputs do not follow the design's rows: they look shuffled, shifted, sorted or "
            "made for another design. Put them in the order of the samples. If they are in order, "
            f"as with a very noisy model, turn this check off ({option('check_order', False)})."
        )


def _products(y: Tensor, layout: Layout) -> tuple[Tensor, Tensor, Tensor]:
    """A·B, A·AB_i and B·AB_i of standardised outputs, whose means over blocks are correlations."""
    z = (y - y.mean(0)) / y.std(0)
    a, b = (z[:, layout.spans[PARTS[letter]].start, None] for letter in "ab")
    mixed = z[:, 1 : 1 + layout.groups]
    return a * b, a * mixed, b * mixed
