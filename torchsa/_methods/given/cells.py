"""Rows sorted into cells by one variable, and counted by the cells of two."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsa._devices import accumulate
from torchsa._methods.given.columns import Sorted

FARTHEST = 10  # widths of a kernel; beyond lie tiny numbers, which are slow to work with


class Cut(NamedTuple):
    """Into how many cells of equal count, or of a count that `narrows` towards both ends."""

    cells: int
    narrows: bool = False


class Cells(NamedTuple):
    of_row: Tensor
    counts: Tensor  # none is empty
    is_ordered: bool  # categories are not
    is_exact: bool  # whether each cell holds a single value
    values: int  # how many distinct ones

    @classmethod
    def of(cls, x: Sorted, cut: Cut, *, is_ordered: bool = True, splits: bool = False) -> "Cells":
        """The cells of one column. Equal values share a cell, unless it `splits` the ties that are
        too few to fill one: then all nearly continuous columns get the same counts."""
        cell, rows = x.level[0], x.level.shape[1]
        values = int(cell[-1]) + 1
        is_exact = values <= cut.cells or not is_ordered
        if not is_exact:
            place = torch.arange(0.5, rows, dtype=torch.float64, device=cell.device) / rows
            if values < rows:
                ties = cell.bincount()
                shared = mid_ranks(ties.double())[cell]
                place = shared.where(ties[cell] * cut.cells >= rows, place) if splits else shared
            cell = ((stretched(place) if cut.narrows else place) * cut.cells).long()
            cell = cell.unique_consecutive(return_inverse=True)[1]
        of_row = torch.empty_like(cell, dtype=torch.int16)
        of_row[x.order[0]] = cell.short()
        return cls(of_row, cell.bincount().double(), is_ordered, is_exact, values)

    def pattern(self) -> tuple[object, ...]:
        """What columns must share for noise to treat them alike."""
        return self.is_ordered, self.is_exact, *self.counts.tolist()


def tables(columns: Sequence[Tensor], x: Cells, y: Cells) -> Tensor:
    """Counts `[columns, 2, x cells, y cells]`, in each half of the rows."""
    height, width = len(x.counts), len(y.counts)
    place = y.of_row.int()
    place[len(place) // 2 :] += height * width
    counts = [
        place.add(each, alpha=width).bincount(minlength=2 * height * width) for each in columns
    ]
    return torch.stack(counts).view(-1, 2, height, width).double()


def running(values: Tensor) -> Tensor:
    """Sums along the last axis before each position, and of all."""
    return accumulate(torch.nn.functional.pad(values, (1, 0)))


def mid_ranks(counts: Tensor) -> Tensor:
    """The middle of each cell, as a share of the rows."""
    ends = running(counts)
    return (ends[..., 1:] - counts / 2) / ends[..., -1:]


def stretched(share: Tensor) -> Tensor:
    """A map of [0, 1] onto itself that gives both tails more room."""
    return share.sqrt().asin() * (2 / math.pi)


def gaussian(places: Tensor, width: float, is_ordered: bool) -> Tensor:
    """A kernel `[..., cells, cells]` between cells at these places. Categories lie far apart."""
    gaps = places[..., None] - places[..., None, :]
    if not is_ordered:
        return (gaps == 0).double()
    return (gaps / width).square().clamp_max(FARTHEST**2).div(-2).exp()
