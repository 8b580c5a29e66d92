"""How the rows of one block are put together from the same row of a few sample matrices."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Part(NamedTuple):
    """Copies of a row of matrix `base`; or, with a donor, one for each group, in which that
    group's columns come from the donor."""

    base: int
    donor: int | None = None
    copies: int = 1


class Layout:
    """The parts of a block, in order.

    `sets` (boolean, `[sets, groups]`) adds to each mixed part one row per set of groups. With
    `stairs`, the groups before the one that moves come from the last matrix.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        group_of: Sequence[int],
        *,
        sets: np.ndarray | None = None,
        stairs: bool = False,
    ) -> None:
        self.parts = tuple(parts)
        self.stairs = stairs
        self.groups = max(group_of) + 1
        self.matrices = 1 + max(max(part.base, part.donor or 0) for part in parts)
        self.ungrouped = self.groups == len(group_of)
        self.width = self.groups + (0 if sets is None else len(sets))
        self.spans: dict[Part, range] = {}
        self.rows = 0
        for part in parts:
            size = part.copies if part.donor is None else self.width
            self.spans[part] = range(self.rows, self.rows + size)
            self.rows += size
        owner = np.asarray(group_of, dtype=np.int64)
        masks = np.zeros((0, len(owner)), dtype=bool) if sets is None else sets[:, owner]
        self._tensors = {torch.device("cpu"): (torch.from_numpy(owner), torch.from_numpy(masks))}

    def owner(self, device: torch.device) -> Tensor:
        """The group of each column."""
        return self._on(device)[0]

    def pieces(self, rows: range) -> Iterator[tuple[Part, range, slice]]:
        """Each part that `rows` meets: which of its own rows, and where they lie in `rows`."""
        for part, span in self.spans.items():
            low, high = max(span.start, rows.start), min(span.stop, rows.stop)
            if low < high:
                own = range(low - span.start, high - span.start)
                yield part, own, slice(low - rows.start, high - rows.start)

    def expand(self, points: Tensor, rows: range, out: Tensor, owner: Tensor | None = None) -> None:
        """Fill `out` `[blocks, len(rows), columns]` from `points` `[blocks, matrices, columns]`.

        `owner` gives the columns' groups where the columns are not the factors themselves.
        """
        pieces, matrices = list(self.pieces(rows)), points.unsqueeze(2).unbind(1)
        for matrix, neighbours in itertools.groupby(pieces, lambda piece: piece[0].base):
            places = [place for _, _, place in neighbours]
            start, stop = places[0].start, places[-1].stop
            copy = out.narrow(1, start, 1).copy_(matrices[matrix])
            if stop > start + 1:  # faster than from the points, whose rows lie apart
                out.narrow(1, start + 1, stop - start - 1).copy_(copy)
        for part, own, place in pieces:
            if part.donor is None:
                continue
            base, donor, target = matrices[part.base], matrices[part.donor], out[:, place]
            singles = range(own.start, min(own.stop, self.groups))
            if singles:
                self._swap_groups(target[:, : len(singles)], singles, donor, matrices[-1], owner)
            if len(singles) < len(own):
                first = max(own.start - self.groups, 0)
                masks = self._on(out.device)[1][first : own.stop - self.groups]
                target[:, len(singles) :] = torch.where(masks, donor, base)

    def _swap_groups(
        self, target: Tensor, groups: range, donor: Tensor, last: Tensor, owner: Tensor | None
    ) -> None:
        on_diagonal = owner is None and self.ungrouped
        owner = self.owner(target.device) if owner is None else owner
        if self.stairs:
            moving = torch.arange(groups.start, groups.stop, device=target.device)
            torch.where(owner < moving[:, None], last, target, out=target)
        if on_diagonal:
            target.diagonal(groups.start, 1, 2).copy_(donor[:, 0, groups.start : groups.stop])
            return
        # Every column is written once, so that no shape depends on which of them move.
        row = owner - groups.start
        nearest = row.clamp(0, len(groups) - 1)
        index = nearest.expand_as(donor)
        target.scatter_(1, index, torch.where(row == nearest, donor, target.gather(1, index)))

    def _on(self, device: torch.device) -> tuple[Tensor, Tensor]:
        if device not in self._tensors:
            owner, masks = self._tensors[torch.device("cpu")]
            self._tensors[device] = owner.to(device), masks.to(device)
        return self._tensors[device]
