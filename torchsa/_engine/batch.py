"""The outputs of a range of blocks, and their way into sums."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchsa._engine.plan import Points

FEW_OUTPUTS = 16


def summed_products(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(1)


@dataclass
class Batch:
    """Outputs `[blocks, rows, outputs]` from block `start` on, valid until the next batch.

    `extras` are further values in the outputs' units, `[blocks, ..., outputs]`, such as gradients
    or a second model's changes. A block that is not `valid` holds finite values of no meaning.
    """

    start: int
    y: Tensor
    points: Points | None = None
    extras: dict[str, Tensor] | None = None
    valid: Tensor | None = None

    @cached_property
    def peak(self) -> Tensor:
        """Each output's largest magnitude."""
        peak = _largest(self.y)
        for extra in (self.extras or {}).values():
            peak = peak.maximum(_largest(extra.flatten(1, -2)))
        return peak

    def outputs_of(self, y: Tensor) -> Tensor:
        """The outputs for some rows of `y`."""
        return y

    def totals(self) -> Tensor:
        """Each row's sum of outputs, `[blocks, rows]`."""
        return self.y[:, :, 0] if self.y.shape[2] == 1 else self.y.sum(2)

    def reduce(
        self, reducer: "Reducer", arranged: "Arrangement", shift: Tensor, scale: Tensor
    ) -> dict[str, Tensor]:
        """The sums for the blocks that `arranged` picks."""
        z = standardised(arranged(self.y), shift, scale)
        if self.valid is not None:
            z = z * arranged(self.valid)[:, :, None, None]
        return reducer(Piece(z, self, arranged, scale))


# Picks some of a batch's blocks, `[blocks, ...]`, as `[segments, blocks in each, ...]`.
Arrangement = Callable[[Tensor], Tensor]


@dataclass
class Piece:
    """What a reducer sums: `z` is (y - shift) / scale, `[segments, blocks, rows, outputs]`.

    It is 0 in a dropped block, and may be overwritten.
    """

    z: Tensor
    batch: Batch
    arranged: Arrangement
    scale: Tensor
    products: Callable[[Tensor, Tensor], Tensor] = summed_products

    @property
    def unit(self) -> Tensor:
        """The blocks' points in the unit cube."""
        assert self.batch.points is not None
        return self.arranged(self.batch.points.unit)

    @property
    def values(self) -> Tensor:
        """The factors' values, `[segments, blocks, matrices, k]`."""
        assert self.batch.points is not None
        return self.arranged(self.batch.points.values)

    @property
    def valid(self) -> Tensor:
        """Which blocks have not been dropped."""
        if self.batch.valid is None:
            return self.z.new_ones(self.z.shape[:2], dtype=torch.bool)
        return self.arranged(self.batch.valid)

    def extra(self, name: str) -> Tensor:
        """One of the batch's extras, over the scale."""
        assert self.batch.extras is not None
        return self.arranged(self.batch.extras[name]) / self.scale


# From a piece to named sums over its blocks, `[segments, ..., outputs]`. A name is a product, such
# as "a" or "a*b". A reducer that takes every product from `piece.products` may have the attribute
# `is_bilinear`, which can spare a network its last layer.
Reducer = Callable[[Piece], dict[str, Tensor]]


def standardised(y: Tensor, shift: Tensor, scale: Tensor) -> Tensor:
    """(y - shift) / scale, as a new tensor."""
    z, inverse = widened(y), scale.reciprocal()
    if z is not y:  # a copy, with room for the difference
        return z.sub_(shift).mul_(inverse)
    return torch.addcmul((-shift * inverse).to(y.dtype), y, inverse.to(y.dtype))


def _largest(y: Tensor) -> Tensor:
    y = y.detach()
    return torch.maximum(y.amax((0, 1)), y.amin((0, 1)).neg_())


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
    """How many outputs are multiplied in a sum's name. What ends in a bracket is no output."""
    return sum(not factor.endswith(")") for factor in term.split("*"))
