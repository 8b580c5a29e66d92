"""Sums per segment of blocks: the whole state of a streamed study."""

import copy
import math
from collections.abc import Iterator
from functools import partial
from typing import Self

import torch
from torch import Tensor

from torchsa._checks import require_fits
from torchsa._devices import CHUNK_VALUES
from torchsa._engine.batch import Arrangement, Batch, Piece, Reducer, degree_of, scale_above
from torchsa._results.intervals import Segments

MOST_SEGMENTS, FEWEST_SEGMENTS = 64, 16
COMFORTABLE_BYTES = 2**23


class Sums:
    """Float64 sums of products of outputs, for each segment.

    Outputs enter as (y - shift) / scale, where a segment's scale follows its largest output.
    Segments are `length` consecutive blocks; with no length, they take the blocks in turn.
    """

    def __init__(
        self, reducer: Reducer, shift: Tensor, example: Batch, blocks: int, replicates: int | None
    ) -> None:
        self._reducer, self.shift = reducer, shift
        shapes = term_shapes(reducer, example)
        segments = segment_count(shapes, replicates)
        self.length = None if replicates else _segment_length(blocks, segments)
        self._segments_at_once = max(2 * COMFORTABLE_BYTES // max(_bytes_of(shapes), 1), 1)
        self.done = 0
        self.counts = shift.new_zeros(segments)
        self.scale = shift.new_full((segments, len(shift)), torch.finfo(torch.float64).tiny)
        self.terms = {name: shift.new_zeros(segments, *shape) for name, shape in shapes.items()}

    @classmethod
    def of(cls, whole: Batch, reducer: Reducer, shift: Tensor, replicates: int | None) -> Self:
        """The sums of outputs that are all at hand, a bounded number at a time."""
        y, valid, step = whole.y, whole.valid, max(CHUNK_VALUES // whole.y[0].numel(), 1)
        sums = cls(reducer, shift, Batch(0, y[:1]), len(y), replicates)
        for start in range(0, len(y), step):
            some = slice(start, start + step)
            sums.add(Batch(start, y[some], valid=None if valid is None else valid[some]))
        return sums

    def add(self, batch: Batch) -> None:
        least_scale = scale_above(batch.peak.double().maximum(self.shift.abs()), batch.y.dtype)
        for arranged, segments, done in self._pieces(batch.start, len(batch.y)):
            scale = torch.maximum(self.scale[segments].amax(0), least_scale)
            added = batch.reduce(self._reducer, arranged, self.shift, scale)
            terms = self._rescaled(segments, scale, added) if self.done else added
            valid = batch.valid
            count = arranged(batch.y).shape[1] if valid is None else arranged(valid).sum(1)
            state = (segments, self.counts[segments] + count, scale, terms, done)
            try:
                self._commit(*state)
            except KeyboardInterrupt:  # finish first, so that a checkpoint can be saved
                self._commit(*state)
                raise

    def per_segment(self, blocks: int) -> int:
        """How many of a batch's blocks go to one segment."""
        return min(blocks, self.length) if self.length else blocks // len(self.counts)

    def set_scale(self, scale: Tensor) -> None:
        """Move to a larger scale, `[outputs]` or `[segments, outputs]`."""
        if self.scale.is_cpu and (self.scale == scale).all():
            return
        # One statement each here and in `grow`, so that Ctrl-C cannot leave half a change.
        self.terms, self.scale = (
            self._rescaled(slice(None), scale),
            scale.expand_as(self.scale).clone(),
        )

    def grow(self, blocks: int) -> None:
        """Make room for `blocks` blocks in all, by merging neighbouring segments."""
        while self.length and self.length * len(self.counts) < blocks:
            self.set_scale(self.scale.amax(0))
            terms = {name: _merged_pairs(term) for name, term in self.terms.items()}
            self.counts, self.terms, self.length = (
                _merged_pairs(self.counts),
                terms,
                2 * self.length,
            )

    def copy(self, *, emptied: bool = False) -> Self:
        other = copy.copy(self)
        duplicate = torch.zeros_like if emptied else torch.clone
        other.counts, other.scale = duplicate(self.counts), self.scale.clone()
        other.terms = {name: duplicate(term) for name, term in self.terms.items()}
        return other

    def segments(self) -> tuple[Segments, Tensor]:
        """The sums ready for estimates, and the one scale per output that they then share."""
        scale = self.scale.amax(0)
        self.set_scale(scale)
        return Segments(self.counts, self.terms, replicated=self.length is None), scale

    def _pieces(self, start: int, count: int) -> Iterator[tuple[Arrangement, slice, int]]:
        """Cut a range of blocks into rectangles, each with its segments and the block after it."""
        period, offset = self.length or len(self.counts), 0
        while offset < count:
            cycle, phase = divmod(start + offset, period)
            width = min(period - phase, count - offset)
            cycles = (count - offset) // period if width == period else 1
            if self.length:
                cycles = min(cycles, self._segments_at_once)
                segments = slice(cycle, cycle + cycles)
            else:
                segments = slice(phase, phase + width)
            arranged = partial(self._by_segment, offset, (cycles, width))
            offset += cycles * width
            yield arranged, segments, start + offset

    def _by_segment(self, offset: int, shape: tuple[int, int], values: Tensor) -> Tensor:
        rectangle = values[offset : offset + math.prod(shape)].unflatten(0, shape)
        return rectangle if self.length else rectangle.transpose(0, 1)

    def _rescaled(
        self, segments: slice, scale: Tensor, added: dict[str, Tensor] | None = None
    ) -> dict[str, Tensor]:
        """These segments' sums at a larger scale, with any that are `added` at that scale."""
        terms = {name: term[segments] for name, term in self.terms.items()}
        return rescaled(terms, self.scale[segments] / scale, added)

    def _commit(
        self, segments: slice, counts: Tensor, scale: Tensor, terms: dict[str, Tensor], done: int
    ) -> None:
        self.counts[segments], self.scale[segments], self.done = counts, scale, done
        for name, term in terms.items():
            self.terms[name][segments] = term


def rescaled(
    terms: dict[str, Tensor], ratio: Tensor, added: dict[str, Tensor] | None = None
) -> dict[str, Tensor]:
    """The sums for outputs that are `ratio` `[segments, outputs]` times as large, plus `added`."""
    factors: dict[tuple[int, int], Tensor] = {}
    found = {}
    for name, term in terms.items():
        kind = degree, axes = degree_of(name), term.ndim - 2
        if not degree:  # it has no axis of outputs
            found[name] = term if added is None else term + added[name]
            continue
        if kind not in factors:
            factors[kind] = (ratio**degree)[:, *[None] * axes]
        old = term, factors[kind]
        found[name] = torch.mul(*old) if added is None else torch.addcmul(added[name], *old)
    return found


def term_shapes(reducer: Reducer, example: Batch) -> dict[str, torch.Size]:
    """The shape of each sum, found by reducing no segments of a batch of one block."""

    def nothing(values: Tensor) -> Tensor:
        return values[None][:0]

    piece = Piece(nothing(example.y), example, nothing, example.y.new_empty(()))
    return {name: term.shape[1:] for name, term in reducer(piece).items()}


def segment_count(shapes: dict[str, torch.Size], replicates: int | None) -> int:
    """How many segments to keep: fewer when each is large. Refuses sums past the limit."""
    each, segments = _bytes_of(shapes), replicates or MOST_SEGMENTS
    while not replicates and segments > FEWEST_SEGMENTS and segments * each > COMFORTABLE_BYTES:
        segments //= 2
    require_fits(
        "The study's sums",
        segments * each,
        "Group the factors, return fewer outputs, or ask for no indices of pairs.",
    )
    return segments


def _bytes_of(shapes: dict[str, torch.Size]) -> int:
    return 8 * sum(math.prod(shape) for shape in shapes.values())


def _segment_length(blocks: int, segments: int) -> int:
    return 1 << (-(-blocks // segments) - 1).bit_length()


def _merged_pairs(values: Tensor) -> Tensor:
    merged = values[0::2] + values[1::2]
    return torch.cat([merged, torch.zeros_like(merged)])
