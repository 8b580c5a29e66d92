"""First-order indices from runs that already exist."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsa._api.result import Result, result_of
from torchsa._checks import listing, one_of, whole_number
from torchsa._engine.options import OnInvalid
from torchsa._inputs.data import strong_correlation
from torchsa._methods.given.dataset import NOISE_FLOOR, DataSet, variance_shares
from torchsa._methods.given.effects import Effects
from torchsa._methods.given.structure import REPEATED_ROWS, row_structure
from torchsa._models.labels import GivenNames
from torchsa._results.measures import FIRST_ORDER, GRID, MAIN_EFFECT, Method, aggregate
from torchsa._wording import either, option

ESTIMATORS = "slices", "easi", "ranks"
USUAL_HARMONICS, MOST_HARMONICS = 256, 1024
MUCH_MISSED, MANY_LONE_ROWS = 0.05, 0.05  # shares of the variance and of the rows

INDICES = FIRST_ORDER._replace(floor="noise_floor"), aggregate(FIRST_ORDER)
FROM_DATA = Method("from_data", (*INDICES, NOISE_FLOOR, MAIN_EFFECT, GRID))


def from_data(
    x: Any,
    y: Any,
    *,
    names: Iterable[str] | None = None,
    method: str = "slices",
    categorical: Iterable[str | int] | None = None,
    slices: int | None = None,
    harmonics: int | None = None,
    seed: int | None = None,
    device: torch.device | str | None = None,
    on_invalid: OnInvalid = "raise",
    output_names: GivenNames = None,
) -> Result:
    """First-order indices from any sample of inputs and outputs. Groups are not supported.

    The index is Var(E(Y | Xᵢ)) / V, where V is the output's variance. E(Y | Xᵢ) is estimated from
    rows with nearby values of the factor, and the part that is due to noise is taken out.

    Args:
        x: An array, tensor, list of rows or data frame, `[rows, k]`.
        y: The outputs of those rows, matched by position, `[rows, *output_shape]`.
        names: The columns' names. By default a frame's own, else x1, x2, ....
        method: "slices" (conditional means), "easi" (harmonics) or "ranks" (neighbours).
        categorical: Names or positions of columns whose numbers are labels. Boolean and
            category columns always are, and so is text, unless it spells many dates or numbers.
        slices: How many slices "slices" cuts each factor into. By default sqrt(rows).
        harmonics: How many harmonics "easi" keeps. By default sqrt(rows), at most 256.
        seed: Breaks ties in x. None draws a seed and records it.
        device: Where to compute. By default where y is, or else x.
        on_invalid: "raise" or "drop", for rows with a value that is missing or not finite.
        output_names: One name for each output. By default a frame's own.

    Returns:
        A result with `first_order`, its `noise_floor`, and the curves `main_effect` over `grid`.

    Examples:
        >>> import numpy as np
        >>> import torchsa as sa
        >>> x = np.random.default_rng(0).random((5000, 2))
        >>> sa.from_data(x, x[:, 0] + 2 * x[:, 1], seed=0).first_order.numpy().round(1)
        array([0.2, 0.8])

    References:
        Saltelli et al. (2008), Plischke (2010) and Gamboa et al. (2022); see docs/bibliography.md.
    """
    one_of("method", method, ESTIMATORS)
    data = DataSet(
        x, y, names, categorical, seed, device, on_invalid, output_names, as_released=True
    )
    columns, rows = data.columns, data.rows
    size = _resolution(method, len(rows), slices, harmonics)
    structure = row_structure(columns, rows)
    if structure and method == "ranks":
        raise ValueError(
            f"{option('method', 'ranks')} needs random rows, and these come from a design such as "
            f"Sobol' points, in which neighbours are related. Use {option('method', 'slices')}."
        )
    settings = {
        "method": method,
        "slices": size if method == "slices" else None,
        "harmonics": size if method == "easi" else None,
        "categories": data.categories,
    }
    report = data.report(FROM_DATA, settings)
    if structure == "repeated":
        report.warnings.append(REPEATED_ROWS)
    z, deviation = data.standard_scores(report)
    weights = variance_shares(deviation)
    effects = Effects(z, weights, method, size, len(columns), is_random=not structure)
    effects.measure(columns, rows)

    points = int(effects.grid.isfinite().sum(1).max())
    index, floor, curve = (
        values.masked_fill(report.constant, math.nan)
        for values in (effects.index, effects.floor, effects.curve[:, :, :points] * deviation)
    )
    report.add("first_order", *index)
    if data.outputs.count > 1:
        report.add("aggregate_first_order", *effects.aggregate)
    report.add("noise_floor", floor)
    report.add("main_effect", *curve)
    report.add("grid", effects.grid[:, :points])
    report.findings.coordinates["point"] = range(points)
    effects.missed[:, report.constant] = 0
    report.warnings += _doubts(effects, report.findings.names, len(rows))
    return result_of(report.finished())


def _resolution(method: str, rows: int, slices: int | None, harmonics: int | None) -> int:
    """The number of slices or harmonics, each of which needs a few rows."""
    for name, value, owner in ("slices", slices, "slices"), ("harmonics", harmonics, "easi"):
        if value is not None and method != owner:
            raise ValueError(f"{name} belongs to method={owner!r}, not {method!r}. Leave it out.")
    if slices is not None:
        return whole_number(f"For {rows:,} rows, slices", slices, 2, rows // 4)
    if harmonics is not None:
        most = min(rows // 4, MOST_HARMONICS)
        return whole_number(f"For {rows:,} rows, harmonics", harmonics, 1, most)
    root = math.isqrt(rows)
    return min(root, USUAL_HARMONICS) if method == "easi" else root


def _doubts(effects: Effects, names: Sequence[str], rows: int) -> list[str]:
    notes = []

    def named(mask: Tensor) -> str:
        return listing(names[i] for i in mask.nonzero()[:, 0].tolist())

    if which := named(effects.lone_rows > rows / 2):
        raise ValueError(
            f"Most rows of {which} have a category of their own, as an identifier does. Leave "
            "the column out, merge its categories, or convert it if it holds numbers as text."
        )
    if which := named(effects.lone_rows > max(MANY_LONE_ROWS * rows, 2)):
        notes.append(
            f"Many values of {which} occur in one row only. Those rows show no effect, so the "
            "index may be too low. Merge rare categories."
        )
    if which := named(effects.missed.amax(1) > MUCH_MISSED):
        finer = either("more slices or harmonics, or ", "")
        notes.append(
            f"The effect of {which} has finer detail than is resolved, so the index is too low by "
            f"up to {effects.missed.max():.2f}. Use {finer}{option('method', 'ranks')}."
        )
    if correlated := strong_correlation(effects.sampled_ranks.cpu(), names):
        notes.append(
            f"{correlated} Each index then includes the other's effect, so the shares overlap "
            "and may sum to more than 1."
        )
    return notes
