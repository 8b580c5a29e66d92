"""A linear layer's outputs for mixed rows, from its outputs for their base rows."""

import torch
from torch import Tensor
from torch.nn import functional

from torchsa._sampling.layout import Layout


def mixed_linear(
    layout: Layout,
    rows: range,
    points: Tensor,
    owner: Tensor,
    at_base: Tensor,
    weight: Tensor,
    bias: Tensor | None,
) -> Tensor:
    """`linear(x, weight, bias)` for the given rows of each block, without making x.

    `points` is `[blocks, matrices, columns]`, `owner` each column's group, and `at_base` the
    layer's output for the points.
    """
    blocks = len(points)
    out = at_base.new_empty(blocks, len(rows), len(weight))
    by_column = weight.T.contiguous()
    reach = torch.linalg.vector_norm(by_column, dim=1)
    is_diagonal = layout.ungrouped and owner is layout.owner(owner.device)
    for part, own, place in layout.pieces(rows):
        target, start = out[:, place], at_base[:, part.base, None]
        if part.donor is None:
            target.copy_(start)
            continue
        base, donor = points[:, part.base], points[:, part.donor]
        moving = slice(own.start, own.stop)
        if is_diagonal:
            torch.addcmul(start, (donor - base)[:, moving, None], by_column[moving], out=target)
        else:
            torch.add(start, _group_sums(donor - base, owner, by_column, own), out=target)
        # Subtracting a huge or infinite term would leave its round-off behind, so the row that
        # replaces each block's largest term is computed in full.
        group = owner[(base.abs() * reach).argmax(1)].clamp(own.start, own.stop - 1)
        row = torch.where(owner == group[:, None], donor, base)
        every_block = torch.arange(blocks, device=out.device)
        target[every_block, group - own.start] = functional.linear(row, weight, bias)
    return out.flatten(0, 1)


def _group_sums(change: Tensor, owner: Tensor, by_column: Tensor, groups: range) -> Tensor:
    """Σ change[:, j] · by_column[j] over the columns j of each group: `[blocks, groups, width]`."""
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
    return sums.view(blocks, len(edges), -1)[:, 1:-1]
