"""From a block's outputs to the sums that the estimators read."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsa._methods.sobol.settings import PARTS, Settings
from torchsa._sampling.layout import Layout

Products = Callable[[Tensor, Tensor], Tensor]


def _products(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(1)


def reduce_blocks(
    settings: Settings, layout: Layout, z: Tensor, products: Products = _products
) -> dict[str, Tensor]:
    """Sums over the blocks of `z`, `[segments, blocks, rows, outputs]`."""
    rows = {part: z[:, :, span.start : span.stop] for part, span in layout.spans.items()}
    letters = {letter: rows[part] for letter, part in PARTS.items() if part in settings.parts}
    if settings.is_plain:
        for letter in letters.keys() - {"a", "b"}:
            base = z[:, :, layout.spans[PARTS[letter]._replace(donor=None)].start, None]
            letters[letter] = (
                letters[letter] - base if z.requires_grad else letters[letter].sub_(base)
            )
    else:
        letters["d"] = _typical_steps(list(rows.values()), layout.stairs)
    return {term: _sum_of(term, letters, layout.groups, products) for term in settings.terms}


def _sum_of(term: str, letters: dict[str, Tensor], groups: int, products: Products) -> Tensor:
    factors = [letters[factor[0]] for factor in term.split("*")]
    if "_" in term:
        left, right = (factor[:, :, :groups].permute(0, 3, 2, 1).double() for factor in factors)
        return (left @ right.mT).permute(0, 2, 3, 1)
    return factors[0].sum(1) if len(factors) == 1 else products(*factors)


def _typical_steps(parts: list[Tensor], stairs: bool) -> Tensor:
    """The root mean square difference among the rows of a block that differ in one group."""
    start, *resamples = parts
    if stairs:
        start = torch.cat([start, resamples[-1][:, :, :-1]], 2)
    steps = torch.stack([resample - start for resample in resamples])
    count = len(resamples) + 1
    over_pairs = count * steps.square().sum(0) - steps.sum(0).square()
    # The floor keeps the root's gradient finite for a factor that does nothing.
    return (
        (over_pairs * (2 / (count * (count - 1)))).clamp_min(torch.finfo(steps.dtype).tiny).sqrt()
    )
