"""A linear layer's outputs for mixed rows, from its outputs for their base rows."""

import torch
from torch import Tensor
from torch.nn import functional

from torchsa._sampling.layout import Layout, Part


class MixedLinear:
    """`linear(x, weight, bias)` for the rows x of some blocks, without making x.

    `points` is `[blocks, matrices, columns]`, and `owner` each column's group.
    """

    def __init__(
        self, layout: Layout, points: Tensor, owner: Tensor, weight: Tensor, bias: Tensor | None
    ) -> None:
        points = points.transpose(0, 1).contiguous()
        self._layout, self._points, self._owner = layout, points, owner
        self._weight, self._bias = weight, bias
        self._by_column = weight.T.contiguous()
        at_base = functional.linear(points, weight, bias)
        self._starts = at_base.unbind()
        self._changes = {
            part: (points[part.donor] - points[part.base]).T[:, :, None]
            for part in layout.parts
            if part.donor is not None
        }
        self._terms = points.abs().mul_(torch.linalg.vector_norm(self._by_column, dim=1))
        self._is_diagonal = layout.ungrouped and owner is layout.owner(owner.device)
        self._is_even = self._is_diagonal and points.is_cpu and _is_even(self._terms)
        # Infinities do not subtract. Only the CPU can look for them without a wait.
        self._is_finite = self._is_even or not points.is_cpu or bool(at_base.sum().isfinite())

    def is_for(self, weight: Tensor, bias: Tensor | None) -> bool:
        if bias is None or self._bias is None:
            return bias is self._bias and torch.equal(weight, self._weight)
        return torch.equal(bias, self._bias) and torch.equal(weight, self._weight)

    def outputs(self, blocks: range, rows: range) -> Tensor | None:
        """The layer's output for the given rows of each of these blocks, if it can be had."""
        if not self._is_finite:
            return None
        some = slice(blocks.start, blocks.stop)
        out = self._by_column.new_empty(len(rows), len(blocks), self._by_column.shape[1])
        for part, own, place in self._layout.pieces(rows):
            target, start = out[place], self._starts[part.base][some]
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
        return out.flatten(0, 1)

    def _redo_largest(self, target: Tensor, blocks: slice, part: Part, groups: range) -> None:
        """Subtracting a huge or infinite term leaves its round-off behind, so compute in full
        the row that replaces each block's largest term."""
        points, largest = self._points[:, blocks], self._terms[part.base, blocks].argmax(1)
        group = self._owner[largest].clamp(groups.start, groups.stop - 1)
        moves = self._owner == group[:, None]
        row = torch.where(moves, points[part.donor], points[part.base])
        every_block = torch.arange(len(row), device=row.device)
        target[group - groups.start, every_block] = functional.linear(row, self._weight, self._bias)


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
