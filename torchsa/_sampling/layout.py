"""How the rows of one block are put together from the same row of a few sample matrices."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa._devices import Resident

Fill = Callable[[Tensor], object]


class Part(NamedTuple):
    """Copies of a row of matrix `base`; or, with a donor, one for each group, in which that
    group's columns come from the donor."""

    base: int
    donor: int | None = None
    copies: int = 1


class Layout:
    """The parts of a block, in order. Groups are numbered in the order of their first columns.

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
        self._arrays = Resident(owner, masks)

    def owner(self, device: torch.device) -> Tensor:
        """The group of each column."""
        return self._arrays.on(device)[0]

    def pieces(self, rows: range) -> Iterator[tuple[Part, range, slice]]:
        """Each part that `rows` meets: which of its own rows, and where they lie in `rows`."""
        for part, span in self.spans.items():
            low, high = max(span.start, rows.start), min(span.stop, rows.stop)
            if low < high:
                own = range(low - span.start, high - span.start)
                yield part, own, slice(low - rows.start, high - rows.start)

    def filler(self, rows: range, out: Tensor, owner: Tensor | None = None) -> Fill:
        """What fills `out` `[blocks, len(rows), columns]` from `[blocks, matrices, columns]`.

        `owner` gives the columns' groups where the columns are not the factors themselves. The
        points go through a buffer, so that every view is made once: making them takes longer than
        a cache-sized copy.
        """
        staged = out.new_empty(self.matrices, len(out), out.shape[2]).transpose(0, 1)
        steps = list(self._steps(staged.split(1, 1), rows, out, owner))

        def fill(points: Tensor) -> None:
            staged.copy_(points)
            for step in steps:
                step()

        return fill

    def _steps(
        self, matrices: Sequence[Tensor], rows: range, out: Tensor, owner: Tensor | None
    ) -> Iterator[Callable[[], object]]:
        pieces = list(self.pieces(rows))
        for matrix, neighbours in itertools.groupby(pieces, lambda piece: piece[0].base):
            places = [place for _, _, place in neighbours]
            yield partial(out[:, places[0].start : places[-1].stop].copy_, matrices[matrix])
        for part, own, place in pieces:
            if part.donor is None:
                continue
            donor, target = matrices[part.donor], out[:, place]
            singles = range(own.start, min(own.stop, self.groups))
            if singles:
                yield from self._swaps(
                    target[:, : len(singles)], singles, donor, matrices[-1], owner
                )
            if len(singles) < len(own):
                first, sets = max(own.start - self.groups, 0), target[:, len(singles) :]
                masks = self._arrays.on(out.device)[1][first : own.stop - self.groups]
                yield partial(torch.where, masks, donor, sets, out=sets)

    def _swaps(
        self, target: Tensor, groups: range, donor: Tensor, last: Tensor, owner: Tensor | None
    ) -> Iterator[Callable[[], object]]:
        on_diagonal = owner is None and self.ungrouped
        owner = self.owner(target.device) if owner is None else owner
        if self.stairs:
            moving = torch.arange(groups.start, groups.stop, device=target.device)
            yield partial(torch.where, owner < moving[:, None], last, target, out=target)
        if on_diagonal:
            diagonal = target.diagonal(groups.start, 1, 2)
            yield partial(diagonal.copy_, donor[:, 0, groups.start : groups.stop])
            return
        # Every column is written once, so that no shape depends on which of them move.
        row = owner - groups.start
        nearest = row.clamp(0, len(groups) - 1)
        index, moves = nearest.expand_as(donor), row == nearest
        yield lambda: target.scatter_(1, index, torch.where(moves, donor, target.gather(1, index)))
