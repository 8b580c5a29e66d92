"""The ANOVA component functions f_i and f_ij on a grid (Saltelli et al. 2008, section 4.3)."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from torchsa._api.problem import Problem, factors_of
from torchsa._api.result import Result
from torchsa._api.study import study_result
from torchsa._checks import whole_number
from torchsa._devices import Resident
from torchsa._engine.analysis import Analysis, report_of
from torchsa._engine.batch import Piece
from torchsa._engine.options import StudyOptions
from torchsa._engine.runner import Runner
from torchsa._engine.sums import Sums
from torchsa._inputs.base import Marginal
from torchsa._inputs.factors import Factors
from torchsa._inputs.precision import PROBES
from torchsa._inputs.quantiles import quantile_map
from torchsa._methods.sample import sample_plan, sample_sums
from torchsa._models.model import ModelFunction
from torchsa._results.measures import GRID, MAIN_EFFECT, Method, detail
from torchsa._results.report import Report
from torchsa._sampling.layout import Fill
from torchsa._sampling.sobol import note_balance

MAX_BLOCK_ROWS, MAX_POINTS = 2**22, 4096

PAIR_EFFECT = detail(
    "pair_effect",
    "what a pair adds to its two main effects",
    "pair",
    "point",
    "other_point",
    degree=1,
)._replace(plot="interactions")
COMPONENTS = Method("anova_components", (MAIN_EFFECT, PAIR_EFFECT, GRID))


def anova_components(
    model: ModelFunction,
    problem: Problem,
    n: int = 1024,
    *,
    factors: Sequence[str] | None = None,
    pairs: Sequence[Sequence[str]] = (),
    points: int = 32,
    replicates: int | None = None,
    **options: Unpack[StudyOptions],
) -> Result:
    """How the mean output depends on single factors and pairs, from n runs per grid point.

    A main effect is fᵢ = E(Y | Xᵢ) − E(Y), and a pair's effect E(Y | Xᵢ, Xⱼ) − fᵢ − fⱼ − E(Y).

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
        **options: The run options of every method, and those of a long study: `tol`,
            `checkpoint`, `process_group` and so on. `tol` is about the effects, in standard
            deviations of the output.

    Returns:
        A result with `grid` `[factors, points]`, `main_effect` `[factors, points, *output_shape]`
        and, for pairs, `pair_effect` `[pairs, points, points, *output_shape]`.

    Examples:
        >>> import torchsa as sa
        >>> f = sa.functions.linear([1, 2])
        >>> parts = sa.anova_components(f, f.problem, factors=["x2"], points=2, seed=0)
        >>> parts.grid.numpy().round(2), parts.main_effect.numpy().round(2)
        (array([[0.25, 0.75]]), array([[-0.5,  0.5]]))

    References:
        Sobol' (1993) and Saltelli et al. (2008); see docs/bibliography.md.
    """

    def analysis(seed: int, replicates: int | None) -> Analysis:
        known = factors_of(problem)
        grid = Grid(known, factors, pairs, points)
        plan = sample_plan(
            COMPONENTS,
            known,
            n,
            seed,
            replicates,
            rows=grid.rows,
            settings=grid.settings,
            fill=grid.filler,
        )
        note_balance(plan.n, replicates)
        return Analysis(plan, _changes, partial(_report, grid), ("main_effect", "pair_effect"))

    return study_result(model, analysis, options, replicates)


class Grid:
    """A block is a row of the sample, then that row with one or two factors at each grid point.

    `main_rows` and `pair_rows` give each grid point's row in a block, or 0 where it is padding.
    """

    def __init__(self, factors: Factors, names: Any, pairs: Any, points: int) -> None:
        self._factors, points = factors, whole_number("points", points, 2, MAX_POINTS)
        paired = _pair_columns(factors, pairs)
        chosen = factors.columns(factors.names if names is None else names)
        self._columns = list(dict.fromkeys([*chosen, *paired]))
        if not self._columns:
            raise ValueError("factors is empty. Name some factors, or leave it out to take all.")
        size = len(self._columns) * points + len(paired) // 2 * points**2
        whole_number("The number of grid points", size, maximum=MAX_BLOCK_ROWS)
        self.pairs = np.array([*map(self._columns.index, paired)], dtype=np.int64).reshape(-1, 2)
        names = [factors.names[column] for column in self._columns]
        pairs = [[names[i] for i in pair] for pair in self.pairs]
        self.settings: dict[str, Any] = {"factors": names, "pairs": pairs, "points": points}
        self._grid = np.stack([_grid(factors.marginals[i], points) for i in self._columns])
        is_main = ~np.isnan(self._grid)
        is_pair = is_main[self.pairs[:, 0], :, None] & is_main[self.pairs[:, 1], None]
        self.main_rows = is_main * is_main.cumsum().reshape(is_main.shape)
        self.pair_rows = is_pair * (is_main.sum() + is_pair.cumsum().reshape(is_pair.shape))
        # The two places in the flattened grid that each row takes; a main effect's are the same.
        pair, *point = is_pair.nonzero()
        singles = np.flatnonzero(is_main)[:, None].repeat(2, 1)
        self._places = np.concatenate([singles, self.pairs[pair] * points + np.stack(point, 1)])
        self.rows = 1 + len(self._places)
        self._moves: dict[tuple[torch.device, torch.dtype], tuple[Tensor, Tensor]] = {}

    def values_in(self, dtype: torch.dtype) -> Tensor:
        """The grid as the model gets it: rounded, but never onto the end of a factor's range."""
        ends = torch.from_numpy(PROBES[[0, -1]].repeat(len(self._factors), 1))
        low, high = quantile_map(self._factors, ends.device, dtype)(ends)[:, self._columns, None]
        return torch.from_numpy(self._grid).to(dtype).clamp(low, high)

    def filler(self, rows: range, out: Tensor) -> Fill:
        key = out.device, out.dtype
        if key not in self._moves:
            moved = torch.from_numpy(np.array(self._columns)[self._places // len(self._grid.T)])
            grid = self.values_in(out.dtype).flatten()[torch.from_numpy(self._places)]
            self._moves[key] = moved.to(out.device), grid.to(out.device)
        own = slice(max(rows.start - 1, 0), rows.stop - 1)
        columns, values = (tensor[own].expand(len(out), -1, -1) for tensor in self._moves[key])
        moving = out[:, int(rows.start == 0) :]
        return lambda sample: (out.copy_(sample), moving.scatter_(2, columns, values))


def _changes(piece: Piece) -> dict[str, Tensor]:
    return sample_sums(piece) | {"d": (piece.z - piece.z[:, :, :1]).sum(1)}


def _report(grid: Grid, runs: Runner, sums: Sums) -> Report:
    report, device = report_of(runs, sums), runs.outputs.device
    main_rows, pair_rows, members = Resident(grid.main_rows, grid.pair_rows, grid.pairs).on(device)

    def main_effect(means: Mapping[str, Tensor], rows: Tensor = main_rows) -> Tensor:
        return means["d"][:, rows].masked_fill((rows == 0)[..., None], math.nan)

    def pair_effect(means: Mapping[str, Tensor]) -> Tensor:
        left, right = main_effect(means, main_rows[members]).unbind(2)
        return means["d"][:, pair_rows] - left[:, :, :, None] - right[:, :, None]

    report.findings.names, labels = grid.settings["factors"], report.findings.coordinates
    report.add("grid", grid.values_in(runs.witness.dtype).double().to(device))
    report.estimate("main_effect", main_effect)
    labels["point"] = range(grid.settings["points"])
    if grid.settings["pairs"]:
        report.estimate("pair_effect", pair_effect)
        labels["pair"] = [", ".join(pair) for pair in grid.settings["pairs"]]
        labels["other_point"] = labels["point"]
    return report


def _grid(marginal: Marginal, points: int) -> np.ndarray:
    values, listed = marginal.quantile((np.arange(points) + 0.5) / points), marginal.listed_values
    if listed is not None and len(listed) <= points:
        values = listed  # the rare ones too
    if marginal.is_discrete:
        values = np.unique(values)
    return np.pad(values, (0, points - len(values)), constant_values=math.nan)


def _pair_columns(factors: Factors, pairs: Any) -> list[int]:
    """The columns of all the pairs, one pair after another."""
    columns = []
    for pair in pairs if isinstance(pairs, Iterable) else [pairs]:
        is_two = isinstance(pair, Collection) and not isinstance(pair, str) and len(pair) == 2
        if not is_two or len(factors.columns(pair)) != 2 or not set(pair) <= set(factors.names):
            raise ValueError(
                "pairs must be a list of pairs of two different factors, not groups, such as "
                f"[('x1', 'x3')], but it holds {pair!r}."
            )
        columns += factors.columns(pair)
    return columns
