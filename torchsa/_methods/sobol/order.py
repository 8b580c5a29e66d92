"""Noticing outputs that do not follow their design's rows."""

import math

import torch
from torch import Tensor

from torchsa._engine.ranked import average_ranks
from torchsa._engine.runs import Runs
from torchsa._methods.sobol.settings import PARTS
from torchsa._sampling.layout import Layout


def check_run_order(runs: Runs) -> None:
    """Refuse outputs whose rank correlations within a block no model would give.

    A and B share no factor. AB_i shares each factor with one or the other, so its correlations
    with the two are not negative, and add up to 1 less the factor's interactions. Those with B
    are first-order indices, and that with A is at least the sum of the other groups' ones.
    """
    layout, outputs = runs.design._layout, runs.outputs
    stop = min(runs.design._blocks, 1024, max(2**23 // (layout.rows * min(outputs, 8)), 2))
    batches = list(runs.batches(0, stop))
    runs.forget_failures()
    chosen = slice(None, None, -(-outputs // 8))
    y = torch.cat(
        [
            batch.y[slice(None) if batch.valid is None else batch.valid][:, :, chosen]
            for batch in batches
        ]
    )
    if len(y) < 32:
        return
    noise = 1 / math.sqrt(len(y))
    ranks = average_ranks(y.flatten(0, 1)).view_as(y)
    apart, with_a, with_b = _products(ranks, layout)
    # A pure interaction, such as x1·x2, shows in the sizes of the outputs but not in their signs.
    _, *of_sizes = _products((ranks - ranks.mean((0, 1))).abs(), layout)
    strength = torch.fmax((with_a + with_b).mean((0, 1)), torch.add(*of_sizes).mean((0, 1)))
    excess = ((layout.groups - 1) * (with_b - apart) - with_a).mean(1)
    faults = (
        (strength < 0.45 - 3 * noise * math.sqrt(2 / layout.groups))
        | (apart.mean((0, 1)).abs() > 0.2 + 5 * noise)
        | (torch.minimum(with_a.mean((0, 1)), with_b.mean((0, 1))) < -0.1 - 5 * noise)
        | (excess.mean(0) > 0.1 + 4 * noise * excess.std(0))
    )
    # Rare events and round-off have too few distinct values for the bounds to hold.
    telling = (ranks[:, 0].sort(0).values.diff(dim=0) != 0).sum(0) >= 16
    if telling.any() and faults[telling].all():
        raise ValueError(
            "The outputs do not follow the design's rows: they look shuffled, shifted, sorted or "
            "made for another design. Put them in the order of the samples. If they are in order, "
            "as with a very noisy model, turn this check off (check_order=False)."
        )


def _products(y: Tensor, layout: Layout) -> tuple[Tensor, Tensor, Tensor]:
    """A·B, A·AB_i and B·AB_i of standardised outputs, whose means over blocks are correlations."""
    z = (y - y.mean(0)) / y.std(0)
    a, b = (z[:, layout.spans[PARTS[letter]].start, None] for letter in "ab")
    mixed = z[:, 1 : 1 + layout.groups]
    return a * b, a * mixed, b * mixed
