"""The ANOVA component functions f_i and f_ij on a grid (Saltelli et al. 2008, section 4.3)."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from torchsa._checks import whole_number
from torchsa._engine.model import Model
from torchsa._engine.model_runs import ModelRuns
from torchsa._engine.options import RunOptions
from torchsa._engine.sums import Sums
from torchsa._inputs.base import Distribution
from torchsa._inputs.discrete import Stepped
from torchsa._inputs.precision import PROBES
from torchsa._inputs.problem import Problem
from torchsa._inputs.quantiles import quantile_map
from torchsa._methods.sample import SampleDesign, report_of, sample_sums
from torchsa._results.intervals import Quantity
from torchsa._results.result import Result
from torchsa._sampling.layout import Fill
from torchsa._sampling.sobol import note_balance

MAX_BLOCK_ROWS = 2**22


def anova_components(
    model: Model,
    problem: Problem,
    n: int = 1024,
    *,
    factors: Sequence[str] | None = None,
    pairs: Sequence[Sequence[str]] = (),
    points: int = 32,
    replicates: int | None = None,
    **options: Unpack[RunOptions],
) -> Result:
    """How the mean output depends on single factors and pairs, from n runs per grid point.

    Args:
        model: A callable from `[rows, k]` to `[rows, *output_shape]`.
        problem: The factors. Their groups play no part.
        n: Base rows, best a power of two. All grid points share them.
        factors: The factors to take, all by default. A group's name stands for its factors,
            and the factors of `pairs` are always taken.
        pairs: Pairs of factor names. Each takes `points`² grid points.
        points: Quantiles in a factor's grid, at the middles of equally likely slices. A discrete
            factor has each value once, and NaN for the points left over.
        replicates: Take the intervals from this many independent scrambles, as in `sobol`.
        **options: The run options of every method; see docs/reference.md.

    Returns:
        A result with `grid` `[factors, points]`, `main_effect` `[factors, points, *output_shape]`
        and, for pairs, `pair_effect` `[pairs, points, points, *output_shape]`.
    """
    design = ComponentsDesign(
        problem, n, options.get("seed"), replicates, factors=factors, pairs=pairs, points=points
    )
    note_balance(design.n, design.replicates)
    with ModelRuns(model, design, options) as runs:
        report = report_of(runs, Sums.of(runs, _changes, design.replicates))
    main_rows, pair_rows, members = (
        torch.from_numpy(array).to(runs.device)
        for array in (design.main_rows, design.pair_rows, design.pairs)
    )

    def main_effect(means: Mapping[str, Tensor], rows: Tensor = main_rows) -> Tensor:
        return means["d"][:, rows].masked_fill((rows == 0)[..., None], math.nan)

    def pair_effect(means: Mapping[str, Tensor]) -> Tensor:
        left, right = main_effect(means, main_rows[members]).unbind(2)
        return means["d"][:, pair_rows] - left[:, :, :, None] - right[:, :, None]

    axes, settings = ("factor", "point"), design._settings()
    grid = design.grid_in(runs.input_dtype).double().to(runs.device)
    report.add("grid", Quantity(grid, None, axes, per_output=False))
    report.add_measure("main_effect", main_effect, axes)
    report.coordinates["point"] = range(settings["points"])
    if settings["pairs"]:
        report.add_measure("pair_effect", pair_effect, ("pair", "point", "other_point"))
        report.coordinates["pair"] = [", ".join(pair) for pair in settings["pairs"]]
        report.coordinates["other_point"] = report.coordinates["point"]
    return report.result(names=settings["factors"])


class ComponentsDesign(SampleDesign):
    """Each row of the sample, then that row with one or two factors moved to each grid point.

    `main_rows` and `pair_rows` give each grid point's row in a block, or 0 where it is padding.
    """

    _method = "anova_components"

    def __init__(
        self, *arguments: Any, factors: Any, pairs: Any, points: int, **keywords: Any
    ) -> None:
        super().__init__(*arguments, **keywords)
        points = whole_number("points", points, 2, 4096)
        paired = _pair_columns(self.problem, pairs)
        chosen = self.problem._columns(self.problem.names if factors is None else factors)
        self._columns = list(dict.fromkeys([*chosen, *paired]))
        if not self._columns:
            raise ValueError("factors is empty. Name some factors, or leave it out to take all.")
        size = len(self._columns) * points + len(paired) // 2 * points**2
        whole_number("The number of grid points", size, maximum=MAX_BLOCK_ROWS)
        self.pairs = np.array([*map(self._columns.index, paired)], dtype=np.int64).reshape(-1, 2)
        self._grid = np.stack([_grid(self.problem.distributions[i], points) for i in self._columns])
        is_main = ~np.isnan(self._grid)
        is_pair = is_main[self.pairs[:, 0], :, None] & is_main[self.pairs[:, 1], None]
        self.main_rows = is_main * is_main.cumsum().reshape(is_main.shape)
        self.pair_rows = is_pair * (is_main.sum() + is_pair.cumsum().reshape(is_pair.shape))
        # The two places in the flattened grid that each row takes; a main effect's are the same.
        pair, *point = is_pair.nonzero()
        singles = np.flatnonzero(is_main)[:, None].repeat(2, 1)
        self._places = np.concatenate([singles, self.pairs[pair] * points + np.stack(point, 1)])
        self._set_rows(1 + len(self._places))
        self._moves: dict[tuple[torch.device, torch.dtype], tuple[Tensor, Tensor]] = {}

    def grid_in(self, dtype: torch.dtype) -> Tensor:
        """The grid as the model gets it: rounded, but never onto the end of a factor's range."""
        ends = torch.from_numpy(PROBES[[0, -1]].repeat(len(self.problem), 1))
        low, high = quantile_map(self.problem, ends.device, dtype)(ends)[:, self._columns, None]
        return torch.from_numpy(self._grid).to(dtype).clamp(low, high)

    def _settings(self) -> dict[str, Any]:
        names = [self.problem.names[column] for column in self._columns]
        pairs = [[names[i] for i in pair] for pair in self.pairs]
        return {"factors": names, "pairs": pairs, "points": len(self._grid.T)} | super()._settings()

    def _filler(self, rows: range, out: Tensor) -> Fill:
        key = out.device, out.dtype
        if key not in self._moves:
            moved = torch.from_numpy(np.array(self._columns)[self._places // len(self._grid.T)])
            grid = self.grid_in(out.dtype).flatten()[torch.from_numpy(self._places)]
            self._moves[key] = moved.to(out.device), grid.to(out.device)
        own = slice(max(rows.start - 1, 0), rows.stop - 1)
        columns, values = (tensor[own].expand(len(out), -1, -1) for tensor in self._moves[key])
        copy, moving = super()._filler(rows, out), out[:, int(rows.start == 0) :]
        return lambda points: (copy(points), moving.scatter_(2, columns, values))


def _changes(z: Tensor) -> dict[str, Tensor]:
    return sample_sums(z) | {"d": (z - z[:, :, :1]).sum(1)}


def _grid(distribution: Distribution, points: int) -> np.ndarray:
    values = distribution._quantile((np.arange(points) + 0.5) / points)
    if isinstance(distribution, Stepped) and len(distribution._table.pieces) <= points:
        values = distribution._table.pieces  # the rare ones too
    if distribution._discrete:
        values = np.unique(values)
    return np.pad(values, (0, points - len(values)), constant_values=math.nan)


def _pair_columns(problem: Problem, pairs: Any) -> list[int]:
    """The columns of all the pairs, one pair after another."""
    columns = []
    for pair in pairs if isinstance(pairs, Iterable) else [pairs]:
        is_two = isinstance(pair, Collection) and not isinstance(pair, str) and len(pair) == 2
        if not is_two or len(problem._columns(pair)) != 2 or not set(pair) <= set(problem.names):
            raise ValueError(
                "pairs must be a list of pairs of two different factors, not groups, such as "
                f"[('x1', 'x3')], but it holds {pair!r}."
            )
        columns += problem._columns(pair)
    return columns
