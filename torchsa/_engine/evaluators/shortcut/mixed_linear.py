"""A linear layer's outputs for mixed rows, from its outputs for their base rows."""

import torch
from torch import Tensor
from torch.nn import functional

from torchsa._devices import CHUNK_VALUES
from torchsa._sampling.layout import Layout, Part


class MixedLinear:
    """`linear(x, weight, bias)` for the rows x of some blocks, without making x.

    `points` is `[blocks, matrices, columns]`, and `owner` each column's group.
    """

    def __init__(
        self, layout: Layout, points: Tensor, owner: Tensor, weight: Tensor, bias: Tensor | None
    ) -> None:
        self._layout, self.points, self._owner = layout, points, owner
        self.weight, self._bias = weight, bias
        self._by_column = weight.T.contiguous()
        self._column_sizes = torch.linalg.vector_norm(self._by_column, dim=1)
        self._is_diagonal = layout.ungrouped and owner is layout.owner(owner.device)
        self._ready = range(0)

    def is_for(self, weight: Tensor, bias: Tensor | None) -> bool:
        if bias is None or self._bias is None:
            return bias is self._bias and torch.equal(weight, self.weight)
        return torch.equal(bias, self._bias) and torch.equal(weight, self.weight)

    def outputs(self, blocks: range, rows: range, out: Tensor | None = None) -> Tensor | None:
        """The layer's output for the given rows of each of these blocks, if it can be had."""
        if blocks.start not in self._ready or blocks.stop > self._ready.stop:
            self._prepare(blocks)
        if not self._is_finite:
            return None
        if out is None:
            out = self._by_column.new_empty(len(rows) * len(blocks), self._by_column.shape[1])
        by_row = out.view(len(rows), len(blocks), -1)
        some = slice(blocks.start - self._ready.start, blocks.stop - self._ready.start)
        for part, own, place in self._layout.pieces(rows):
            target, start = by_row[place], self._starts[part.base][some]
            if part.donor is None:
                target.copy_(start)
                continue
            if self._is_diagonal:
                moving = slice(own.start, own.stop)
                change = self._changes[part][moving, some]
                torch.addcmul(start, change, self._by_column[moving, None], out=target)
            else:
                change = self._changes[part][:, some, 0].T
                torch.add(start, _group_sums(change, self._owner, self._by_column, own), out=target)
            if not self._is_even:
                self._redo_largest(target, some, part, own)
        return out

    def plain_outputs(self, blocks: range, rows: range) -> Tensor:
        """The same, the long way."""
        x = plain_rows(self._layout, self.points[blocks.start : blocks.stop], rows, self._owner)
        return functional.linear(x, self.weight, self._bias)

    def _prepare(self, blocks: range) -> None:
        """What these blocks' rows start from, and those of the next few small calls."""
        calls = CHUNK_VALUES // (len(blocks) * self._layout.matrices * len(self.weight))
        self._ready = ready = range(blocks.start, blocks.start + max(calls, 1) * len(blocks))
        self._matrices = points = self.points[ready.start : ready.stop].transpose(0, 1).contiguous()
        at_base = functional.linear(points, self.weight, self._bias)
        self._starts = at_base.unbind()
        self._changes = {
            part: (points[part.donor] - points[part.base]).T[:, :, None]
            for part in self._layout.parts
            if part.donor is not None
        }
        self._terms = points.abs().mul_(self._column_sizes)
        self._is_even = self._is_diagonal and points.is_cpu and _is_even(self._terms)
        # Infinities do not subtract. Only the CPU can look for them without a wait.
        self._is_finite = self._is_even or not points.is_cpu or bool(at_base.sum().isfinite())

    def _redo_largest(self, target: Tensor, blocks: slice, part: Part, groups: range) -> None:
        """Subtracting a huge or infinite term leaves its round-off behind, so compute in full
        the row that replaces each block's largest term."""
        points, largest = self._matrices[:, blocks], self._terms[part.base, blocks].argmax(1)
        group = self._owner[largest].clamp(groups.start, groups.stop - 1)
        moves = self._owner == group[:, None]
        row = torch.where(moves, points[part.donor], points[part.base])
        every_block = torch.arange(len(row), device=row.device)
        target[group - groups.start, every_block] = functional.linear(row, self.weight, self._bias)


def plain_rows(layout: Layout, points: Tensor, rows: range, owner: Tensor) -> Tensor:
    """The given rows of each block, one matrix after another."""
    x = points.new_empty(len(rows), len(points), len(owner))
    layout.filler(rows, x.transpose(0, 1), owner)(points)
    return x.flatten(0, 1)


def _is_even(terms: Tensor) -> bool:
    """Whether every sum is finite, and loses at most a digit without its largest term."""
    total = terms.sum(2)
    return bool(total.div(total - terms.amax(2)).amax() < 10)


def _group_sums(change: Tensor, owner: Tensor, by_column: Tensor, groups: range) -> Tensor:
    """Σ change[:, j] · by_column[j] over the columns j of each group: `[groups, blocks, width]`."""
    blocks, columns = change.shape
    ordered, order = owner.sort(stable=True)
    # The columns before and after `groups` fall into one more bag at either end.
    edges = torch.arange(groups.start - 1, groups.stop + 1, device=owner.device)
    starts = torch.searchsorted(ordered, edges)
    starts = starts * (edges >= groups.start)
    offsets = starts + columns * torch.arange(blocks, device=owner.device)[:, None]
    sums = functional.embedding_bag(
        order.repeat(blocks),
        by_column,
        offsets.flatten(),
        mode="sum",
        per_sample_weights=change[:, order].flatten(),
    )
    return sums.view(blocks, len(edges), -1)[:, 1:-1].transpose(0, 1)
