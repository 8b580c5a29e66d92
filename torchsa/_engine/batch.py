"""The outputs of a range of blocks, and their way into sums."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

# From shifted, scaled outputs [segments, blocks, rows, outputs], which it may overwrite, to named
# sums over the blocks, [segments, ..., outputs]. A name is a product, such as "a" or "a*b", and a
# block of zeros adds nothing to any.
Reducer = Callable[[Tensor], dict[str, Tensor]]

FEW_OUTPUTS = 16


@dataclass
class Batch:
    """Outputs `[blocks, rows, outputs]` from block `start` on, valid until the next batch.

    A block that is not `valid` holds the runs' shift in every row.
    """

    start: int
    y: Tensor
    valid: Tensor | None = None

    @cached_property
    def peak(self) -> Tensor:
        """Each output's largest magnitude."""
        y = self.y.detach()
        return torch.maximum(y.amax((0, 1)), y.amin((0, 1)).neg_())

    def outputs_of(self, y: Tensor) -> Tensor:
        """The outputs for some rows of `y`."""
        return y

    def totals(self) -> Tensor:
        """Each row's sum of outputs, `[blocks, rows]`."""
        return self.y.sum(2)

    def reduce(
        self, reducer: Reducer, y: Tensor, shift: Tensor, scale: Tensor
    ) -> dict[str, Tensor]:
        """The sums for some blocks of `y`, with the outputs as (y - shift) / scale."""
        z, inverse = widened(y), scale.reciprocal()
        if z is not y:  # a copy, with room for the difference
            return reducer(z.sub_(shift).mul_(inverse))
        return reducer(torch.addcmul((-shift * inverse).to(y.dtype), y, inverse.to(y.dtype)))


def widened(y: Tensor) -> Tensor:
    """Outputs `[..., outputs]` in the dtype to work in.

    With many outputs the products are the cost, and shifted float32 loses next to nothing.
    """
    return y.double() if y.shape[-1] <= FEW_OUTPUTS else y


def by_block(y: Tensor, rows: int) -> Tensor:
    """A call's outputs, which come one matrix after another, seen as `[blocks, rows, ...]`."""
    return y.unflatten(0, (rows, -1)).transpose(0, 1)


def scale_above(peak: Tensor, dtype: torch.dtype) -> Tensor:
    """A power of two to divide by: exactly, and so that squares neither overflow nor vanish."""
    limits = torch.finfo(dtype)
    return peak.clamp(limits.tiny, limits.max / 8).log2().ceil().exp2()


def degree_of(term: str) -> int:
    """How many outputs are multiplied in a sum's name."""
    return 1 + term.count("*")
