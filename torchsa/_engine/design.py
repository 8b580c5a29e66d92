"""What every design shares: its rows come in blocks, and any range of blocks can be made."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchsa._checks import MAX_POINTS, require_fits, whole_number
from torchsa._engine.options import float64_device, resolve_device, resolve_dtype
from torchsa._inputs.problem import Problem
from torchsa._inputs.quantiles import quantile_map
from torchsa._sampling.layout import Fill, Layout
from torchsa._sampling.seeds import resolve_seed

CHUNK_VALUES = 2**19

PointMaker = Callable[[int, int], Tensor]


class Design(ABC):
    """The rows of a study. A subclass sets `_layout` and gives `_unit_points` and `_settings`."""

    _method: ClassVar[str]
    _layout: Layout

    def __init__(self, problem: Problem, n: int, seed: int | None) -> None:
        if not isinstance(problem, Problem):
            raise ValueError(
                f"problem must be a torchsa.Problem, not a {type(problem).__name__}. Build one "
                "with Problem({name: distribution}), or with Problem.from_salib(dict)."
            )
        self.problem = problem
        self.n = whole_number("n", n, 2, MAX_POINTS)
        self.seed: int | None = resolve_seed(seed)

    @property
    def evaluations(self) -> int:
        """The number of rows, which is the number of model runs."""
        return self._blocks * self._layout.rows

    def samples(
        self, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None
    ) -> Tensor:
        """Every row of inputs, `[evaluations, k]`, in torch's default dtype unless one is given."""
        dtype, device = resolve_dtype(dtype), resolve_device(device)
        require_fits(
            f"The design's {self.evaluations:,} rows",
            self.evaluations * len(self.problem) * dtype.itemsize,
            "Lower n, or let torchsa call the model, which needs no stored design.",
        )
        x = torch.empty(self.evaluations, len(self.problem), dtype=dtype, device=device)
        filled = 0
        for chunk in self._sample_chunks(dtype, device):
            x[filled : filled + len(chunk)] = chunk
            filled += len(chunk)
        return x

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({len(self.problem):,} factors, n={self.n}, seed={self.seed}: "
            f"{self.evaluations:,} runs)"
        )

    @property
    def _blocks(self) -> int:
        return self.n

    @abstractmethod
    def _settings(self) -> dict[str, Any]:
        """The keywords which, with the problem, n and the seed, build this design again."""

    @abstractmethod
    def _unit_points(self, start: int, stop: int, device: torch.device) -> Tensor:
        """Fresh float64 points `[blocks, matrices, k]`, strictly inside the unit cube."""

    def _point_maker(self, device: torch.device, dtype: torch.dtype) -> PointMaker:
        """A function from a range of blocks to its factor values `[blocks, matrices, k]`."""
        exact_device = float64_device(device)
        quantiles = quantile_map(self.problem, exact_device, dtype)
        return lambda start, stop: quantiles(self._unit_points(start, stop, exact_device)).to(
            device
        )

    def _filler(self, rows: range, out: Tensor) -> Fill:
        """What writes the given rows of some points' blocks to `out`, `[blocks, len(rows), k]`."""
        return self._layout.filler(rows, out)

    def _rows(self, points: Tensor, rows: range) -> Tensor:
        """The given rows of each block as a new tensor `[blocks * len(rows), k]`."""
        out = points.new_empty(len(points), len(rows), points.shape[-1])
        self._filler(rows, out)(points)
        return out.flatten(0, 1)

    def _first_rows(self, points: Tensor) -> Tensor:
        """The first row of each block, which may be a view of the points."""
        return self._rows(points, range(1))

    def _sample_chunks(self, dtype: torch.dtype, device: torch.device) -> Iterator[Tensor]:
        """The rows in order, a bounded number at a time."""
        make_points = self._point_maker(device, dtype)
        block, most_rows = range(self._layout.rows), max(CHUNK_VALUES // len(self.problem), 1)
        step = max(most_rows // len(block), 1)
        for start in range(0, self._blocks, step):
            points = make_points(start, min(start + step, self._blocks))
            for row in block[::most_rows]:
                yield self._rows(points, block[row : row + most_rows])
