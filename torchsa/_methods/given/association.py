"""What `delta`, `pawn`, `hsic` and `transport` share: each is a statistic of a table of counts.

A statistic's gradient in the counts is each row's influence, which gives its sampling error. The
same statistic of rows that are paired at random tells what noise alone does.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple, Protocol

import torch
from scipy.special import ndtri
from torch import Tensor

from torchsa._api.result import Result, result_of
from torchsa._checks import require_fits
from torchsa._devices import CHUNK_VALUES
from torchsa._inputs.data import SAMPLED_ROWS, strong_correlation
from torchsa._methods.given.cells import Cells, Cut, mid_ranks, tables
from torchsa._methods.given.columns import Column, Sorted
from torchsa._methods.given.dataset import NOISE_FLOOR, DataSet, variance_shares
from torchsa._methods.given.structure import MANY_REPEATS, REPEATED_ROWS, row_structure
from torchsa._results.measures import Measure, Method, aggregate

DRAWS, DRAWS_AT_FLOOR = 59, 3  # one more draw is among the largest 3 of all 60 in 5% of cases
MOST_CATEGORIES, ROWS_PER_CATEGORY = 1024, 4
TWO_SIDED, ONE_SIDED = float(ndtri(0.975)), float(ndtri(0.95))


class Estimator(Protocol):
    """For one output, and the columns whose cells have one pattern."""

    def statistics(self, table: Tensor, half: Tensor) -> Tensor:
        """`[statistics, tables]` from counts `[tables, x cells, y cells]` of all rows and of half
        of them. The first gives the sampling error, and does not change with the table's scale."""

    def estimate(self, found: Tensor, error: Tensor, noise: Callable[[], Tensor]) -> list[Tensor]:
        """The value, its error, its floor and any further quantities of the method.
        `noise()` gives the statistics of columns without any effect."""


class Recipe(NamedTuple):
    method: Method
    x_cut: Cut
    y_cut: Cut
    estimator: Callable[[Cells, Cells, Tensor], Estimator]  # also gets y's standard scores
    uses_ranks_only: bool = True


def declared(name: str, meaning: str, *more: Measure) -> Method:
    """A method that gives the quantity of its own name."""
    own = Measure(name, meaning, is_share=True, priority=1, plot="indices")
    return Method(name, (own._replace(floor=NOISE_FLOOR.name), aggregate(own), NOISE_FLOOR, *more))


def floor_of(values: Tensor) -> Tensor:
    """The noise floor, from the values that `noise()` leads to."""
    return values.topk(DRAWS_AT_FLOOR).values[-1]


def with_bias(error: Tensor, bias: Tensor) -> Tensor:
    """The error whose 95% interval still covers if the value is off by `bias`."""
    return error.maximum((bias + ONE_SIDED * error) / TWO_SIDED)


@torch.inference_mode(False)
def measured(data: DataSet, recipe: Recipe, **settings: Any) -> Result:
    """The method's quantities for every column and output."""
    report = data.report(recipe.method, settings | {"categories": data.categories})
    scores, deviation = data.standard_scores(report)
    size = 2 * len(data.columns) * len(data.rows)
    require_fits("Sorting the columns", size, "Pass fewer rows or columns.")
    columns = [_cells(column, data, recipe.x_cut) for column in data.columns]
    alike: dict[object, list[int]] = {}
    for i, x in enumerate(columns):
        if len(x.counts) > 1:
            alike.setdefault(x.pattern(), []).append(i)

    own, overall, *others = (measure.name for measure in recipe.method.measures)
    found = scores.new_zeros(2 + len(others), len(columns), len(scores))
    found[3:] = 1  # a constant column's p-value
    known: dict[object, Tensor] = {}
    for output in (~report.constant).nonzero()[:, 0].tolist():
        y = Cells.of(Sorted.of_values(data.y[None, :, output]), recipe.y_cut)
        if not recipe.uses_ranks_only:
            known.clear()
        for places in alike.values():
            same = [columns[i] for i in places]
            estimator = recipe.estimator(same[0], y, scores[output])
            found[:, places, output] = _estimates(estimator, same, y, known)
    value, error, *rest = found.masked_fill(report.constant, math.nan)
    report.add(own, value, error)
    if len(scores) > 1:
        report.add(overall, *_weighted(found[0], found[1], scores, variance_shares(deviation)))
    for name, values in zip(others, rest, strict=True):
        report.add(name, values)
    report.warnings += _doubts(data, columns)
    return result_of(report.finished())


def _cells(column: Column, data: DataSet, cut: Cut) -> Cells:
    x = Sorted.of([column], data.rows, data.y.device)
    if column.labels is not None:
        most = min(len(data.rows) // ROWS_PER_CATEGORY, MOST_CATEGORIES)
        if (count := int(x.level[0, -1]) + 1) > most:
            raise ValueError(
                f"Column {column.name!r} has {count:,} categories, and {len(data.rows):,} rows "
                f"allow {most:,}. Leave it out if it is an identifier, merge its categories, or "
                "convert it if it holds numbers as text."
            )
    return Cells.of(x, cut, is_ordered=column.labels is None, splits=True)


def _estimates(
    estimator: Estimator, columns: list[Cells], y: Cells, known: dict[object, Tensor]
) -> Tensor:
    x = columns[0]

    @torch.no_grad()
    def noise() -> Tensor:
        if (key := (x.pattern(), y.pattern())) not in known:
            # The rows are in random order, so any shift of them pairs x and y at random.
            ways = x.of_row, x.of_row.flip(0)
            shifted = (ways[i % 2].roll(1 + i // 2) for i in range(DRAWS))
            known[key] = torch.cat([estimator.statistics(*t) for t in _batches(shifted, x, y)], 1)
        return known[key]

    found, errors = [], []
    for table, half in _batches((column.of_row for column in columns), x, y):
        with torch.enable_grad():
            statistics = estimator.statistics(table.requires_grad_(), half)
            (influence,) = torch.autograd.grad(statistics[0].sum(), table)
        found.append(statistics.detach())
        errors.append((table.detach() * influence.square()).sum((1, 2)).sqrt())
    parts = estimator.estimate(torch.cat(found, 1), torch.cat(errors), noise)
    return torch.stack(torch.broadcast_tensors(*parts))


def _batches(columns: Iterable[Tensor], x: Cells, y: Cells) -> Iterator[tuple[Tensor, Tensor]]:
    """The tables of all rows and of half of them, a bounded number of values at a time."""
    height, width, columns = len(x.counts), len(y.counts), iter(columns)
    size = max(4 * height * max(height, width), len(x.of_row))
    while some := list(islice(columns, max(CHUNK_VALUES // size, 1))):
        halves = tables(some, x, y)
        yield halves[:, 0] + halves[:, 1], halves[:, 0]


def _weighted(
    value: Tensor, error: Tensor, scores: Tensor, shares: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean over the outputs, as if their errors all went one way, and with the weights' own."""
    mean, squares = value @ shares, scores.square()
    spread = torch.stack([(pull @ squares).std() for pull in (value - mean[:, None]) * shares])
    return mean, torch.hypot(error @ shares, spread / math.sqrt(scores.shape[1]))


def _doubts(data: DataSet, columns: list[Cells]) -> list[str]:
    notes = []
    tied = sum(not x.is_exact and x.values < (1 - MANY_REPEATS) * len(data.rows) for x in columns)
    if tied > 1 and row_structure(data.columns, data.rows) == "repeated":
        notes.append(REPEATED_ROWS)
    ranks = torch.stack([mid_ranks(x.counts)[x.of_row[:SAMPLED_ROWS].long()] for x in columns])
    if correlated := strong_correlation(ranks.float().cpu(), [c.name for c in data.columns]):
        notes.append(f"{correlated} The measure of each then includes the other's effect.")
    return notes
