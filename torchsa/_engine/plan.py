"""A study's rows. They come in blocks, and any range of blocks can be made."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsa._checks import MAX_POINTS, whole_number
from torchsa._devices import CHUNK_VALUES, float64_device
from torchsa._inputs.factors import Factors
from torchsa._inputs.quantiles import quantile_map
from torchsa._results.measures import Method
from torchsa._sampling.layout import Fill, Layout

# Blocks `start` to `stop` as new float64 points `[blocks, matrices, k]`, inside the unit cube.
Draw = Callable[[int, int, torch.device], Tensor]


@dataclass
class Points:
    """The points of a range of blocks. Each form is made once, when it is first asked for."""

    plan: "Plan"
    start: int
    stop: int
    device: torch.device
    dtype: torch.dtype
    narrowest: torch.dtype | None = None  # that the model works in, once it is known

    def first(self, blocks: int) -> "Points":
        """The first of these blocks, with the forms that have been made."""
        fewer = replace(self, stop=self.start + blocks)
        for form in vars(self).keys() & {"unit", "values"}:
            setattr(fewer, form, getattr(self, form)[:blocks])
        return fewer

    @cached_property
    def unit(self) -> Tensor:
        """In the unit cube, as float64."""
        return self.plan.draw(self.start, self.stop, float64_device(self.device))

    @cached_property
    def values(self) -> Tensor:
        """The factors' values, `[blocks, matrices, k]`."""
        return self.plan.place(self).to(self.device)


def at_quantiles(points: Points) -> Tensor:
    """The factors' values at the unit points. Each matrix is a sample of their joint law."""
    plan, device = points.plan, float64_device(points.device)
    # The map overwrites its input, and a copy costs a pass.
    unit = points.unit.clone() if plan.reads_unit else plan.draw(points.start, points.stop, device)
    if plan.factors.dependence is not None:
        unit = plan.factors.dependence.couple(unit)
    return quantile_map(plan.factors, device, points.dtype)(unit)


@dataclass(frozen=True)
class Plan:
    """From a block's number to its points (`draw`), their values (`place`) and its rows (`fill`).

    The first row of a block is always the first matrix's.
    """

    method: Method
    factors: Factors
    n: int
    seed: int | None
    layout: Layout
    draw: Draw
    settings: dict[str, Any] = field(default_factory=dict)  # that make the same plan again
    replicates: int | None = None  # independent samples, which take the blocks in turn
    repeats: int = 1  # of n blocks each
    can_grow: bool = True  # the points of a Latin hypercube depend on n
    reads_unit: bool = False  # whether the analysis needs the unit points too
    place: Callable[[Points], Tensor] = at_quantiles
    fill: Callable[[range, Tensor], Fill] | None = None  # in place of the layout's own

    @property
    def blocks(self) -> int:
        return self.n * self.repeats

    @property
    def evaluations(self) -> int:
        return self.blocks * self.layout.rows

    def filler(self, rows: range, out: Tensor) -> Fill:
        """What writes the given rows of some values' blocks to `out`, `[blocks, len(rows), k]`."""
        return (self.fill or self.layout.filler)(rows, out)

    def rows(self, values: Tensor, rows: range) -> Tensor:
        """The given rows of each block as a new tensor `[blocks * len(rows), k]`."""
        out = values.new_empty(len(values), len(rows), values.shape[-1])
        self.filler(rows, out)(values)
        return out.flatten(0, 1)

    def row(self, index: int, points_of: Callable[[int, int], Points]) -> Tensor:
        """One of all the rows, `[1, k]`."""
        block, row = divmod(index, self.layout.rows)
        return self.rows(points_of(block, block + 1).values, range(row, row + 1))

    def chunks(self, device: torch.device, dtype: torch.dtype) -> Iterator[Tensor]:
        """All the rows in order, a bounded number at a time."""
        block, most_rows = range(self.layout.rows), max(CHUNK_VALUES // len(self.factors), 1)
        step = max(most_rows // len(block), 1)
        for start in range(0, self.blocks, step):
            values = Points(self, start, min(start + step, self.blocks), device, dtype).values
            for row in block[::most_rows]:
                yield self.rows(values, block[row : row + most_rows])


def checked_size(n: Any) -> int:
    return whole_number("n", n, 2, MAX_POINTS)
