"""First-order indices from runs that already exist."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa._checks import listing, one_of, whole_number
from torchsa._engine.design import Design
from torchsa._engine.options import OnInvalid, float64_device, resolve_device
from torchsa._engine.outputs import stored_outputs
from torchsa._engine.report import Report
from torchsa._engine.runs import StoredRuns
from torchsa._engine.sums import MOST_SEGMENTS, Sums
from torchsa._inputs.data import strong_correlation
from torchsa._inputs.problem import Problem
from torchsa._methods.data.columns import Column, read_columns
from torchsa._methods.data.effects import Effects
from torchsa._methods.data.structure import row_structure
from torchsa._methods.sample import report_of, sample_sums
from torchsa._results.intervals import Quantity
from torchsa._results.result import Result
from torchsa._sampling.layout import Layout, Part
from torchsa._sampling.seeds import bit_stream, resolve_seed

FEWEST_ROWS = 32
USUAL_HARMONICS, MOST_HARMONICS = 256, 1024
MUCH = 0.05  # of the variance, or of the rows
REPEATED_ROWS = (
    "Many rows repeat each other's values, so the indices are too high and their intervals too "
    "narrow. Leave out duplicate rows; for a pick-freeze design, use SobolDesign.from_samples."
)
CURVE_AXES = ("factor", "point")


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
    output_names: Sequence[str] | None = None,
) -> Result:
    """First-order indices from any sample of inputs and outputs. Groups are not supported.

    Args:
        x: An array, tensor, list of rows or data frame, `[rows, k]`.
        y: The outputs of those rows, matched by position, `[rows, *output_shape]`.
        names: The columns' names. By default a frame's own, else x1, x2, ....
        method: "slices" (conditional means), "easi" (harmonics) or "ranks" (neighbours).
        categorical: Names or positions of columns whose numbers are labels. Text, boolean and
            category columns always are.
        slices: How many slices "slices" cuts each factor into. By default sqrt(rows).
        harmonics: How many harmonics "easi" keeps. By default sqrt(rows), at most 256.
        seed: Breaks ties in x. None draws a seed and records it.
        device: Where to compute. By default where y is, or else x.
        on_invalid: "raise" or "drop", for rows with a value that is missing or not finite.
        output_names: One name for each output. By default a frame's own.

    Returns:
        A result with `first_order`, its `noise_floor`, and the curves `main_effect` over `grid`.
    """
    one_of("method", method, ("slices", "easi", "ranks"))
    one_of("on_invalid", on_invalid, ("raise", "drop"))
    seed = resolve_seed(seed)
    columns = read_columns(x, names, categorical)
    given = len(columns[0].values)
    outputs, output_names = stored_outputs(y, given, output_names)
    _check_alignment(x, y)
    if device is None:
        device = next((data.device for data in (y, x) if isinstance(data, Tensor)), None)
    device = float64_device(resolve_device(device))

    rows, notes = _usable_rows(columns, outputs, on_invalid)
    rows = rows[bit_stream(seed).random_raw(len(rows)).argsort()]  # so that ties fall at random
    size = _resolution(method, len(rows), slices, harmonics)
    structure = row_structure(columns, rows)
    if structure and method == "ranks":
        raise ValueError(
            "method='ranks' needs random rows, and these come from a design such as Sobol' points, "
            "in which neighbours are related. Use method='slices'."
        )
    notes += [REPEATED_ROWS] * (structure == "repeated")
    settings = {
        "method": method,
        "slices": size if method == "slices" else None,
        "harmonics": size if method == "easi" else None,
        "categories": {name: labels for name, _, labels in columns if labels is not None},
    }
    design = _Given(columns, len(rows), seed, settings)
    runs = StoredRuns(design, outputs[torch.from_numpy(rows)].to(device), "raise", output_names)
    report, z, deviation = _standardised(runs)
    weights = (deviation / deviation.max()).square()
    effects = Effects(
        z, weights / weights.sum(), method, size, len(columns), is_random=not structure
    )
    effects.measure(columns, rows)

    points = int(effects.grid.isfinite().sum(1).max())
    index, floor, curve = (
        values.masked_fill(report.constant, math.nan)
        for values in (effects.index, effects.floor, effects.curve[:, :, :points] * deviation)
    )
    report.add("first_order", Quantity(index[0], index[1]))
    if runs.outputs > 1:
        value, error = effects.aggregate
        report.add("aggregate_first_order", Quantity(value, error, per_output=False))
    report.add("noise_floor", Quantity(floor))
    report.add("main_effect", Quantity(curve[0], curve[1], CURVE_AXES))
    report.add("grid", Quantity(effects.grid[:, :points], None, CURVE_AXES, per_output=False))
    report.coordinates["point"] = range(points)
    effects.missed[:, report.constant] = 0
    notes += _doubts(effects, design)
    return report.result(notes, evaluations=given, dropped=given - len(rows))


class _Given(Design):
    """What the engine asks of a design, for rows that came from elsewhere."""

    _method = "from_data"

    def __init__(
        self, columns: Sequence[Column], n: int, seed: int, settings: dict[str, Any]
    ) -> None:
        super().__init__(Problem([(column.name, (0, 1)) for column in columns]), n, seed)
        self._layout, self._record = Layout([Part(0)], self.problem._group_of), settings

    def _settings(self) -> dict[str, Any]:
        return self._record

    def _unit_points(self, start: int, stop: int, device: torch.device) -> Tensor:
        raise RuntimeError("Given rows cannot be made again.")


def _check_alignment(x: Any, y: Any) -> None:
    if not (hasattr(x, "iloc") and hasattr(y, "iloc")) or x.index.equals(y.index):
        return
    if x.index.isin(y.index).all():
        raise ValueError(
            "x and y have the same row labels in another order. Pass y.loc[x.index] to match "
            "them by label, or y.to_numpy() to match them by position."
        )


def _usable_rows(
    columns: Sequence[Column], y: Tensor, on_invalid: OnInvalid
) -> tuple[np.ndarray, list[str]]:
    """The rows without a failure, and a note on the others."""
    failed = ~y.reshape(len(y), -1).isfinite().all(1).cpu().numpy()
    faulty = ["y"] * bool(failed.any())
    for column in columns:
        if (missing := column.missing()).any():
            failed |= missing
            faulty.append(column.name)
    rows = np.flatnonzero(~failed)
    fault = f"{failed.sum():,} of {len(y):,} rows have a NaN, infinite or missing value in "
    fault += f"{listing(faulty)}."
    if faulty and on_invalid == "raise":
        first = int(failed.argmax())
        shown = ", ".join(column.describe(first) for column in columns[:20])
        raise ValueError(
            f"{fault} The first is row {first:,} (from 0): {shown}{', ...' * (len(columns) > 20)}. "
            "Mend the data, or pass on_invalid='drop' to leave those rows out."
        )
    if len(rows) < FEWEST_ROWS:
        raise ValueError(
            f"{len(rows)} usable rows are too few: from_data needs at least {FEWEST_ROWS}, and "
            f"hundreds for useful intervals. {fault if faulty else 'Add more runs.'}"
        )
    note = f"Dropped rows: {fault} If failures depend on the factors, the estimates are biased."
    return rows, [note] * bool(faulty)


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


def _standardised(runs: StoredRuns) -> tuple[Report, Tensor, Tensor]:
    """A report with the mean and variance, the standard scores `[outputs, rows]` and their unit."""
    sums = Sums.of(runs, sample_sums, min(runs.design.n, MOST_SEGMENTS))
    report, scale = report_of(runs, sums), sums.scale[0]
    z = runs.collect("Pass fewer rows or outputs.").y[:, 0].div_(scale).sub_(runs.shift / scale)
    deviation = z.sub_(z.mean(0)).std(0)
    z.div_(deviation).masked_fill_(report.constant, 0)
    return report, z.T.contiguous(), (deviation * scale).masked_fill(report.constant, 0)


def _doubts(effects: Effects, design: Design) -> list[str]:
    names, notes = design.problem.names, []

    def named(mask: Tensor) -> str:
        return listing(names[i] for i in mask.nonzero()[:, 0].tolist())

    if which := named(effects.lone_rows > design.n / 2):
        raise ValueError(
            f"Most rows of {which} have a category of their own, as an identifier does. Leave "
            "the column out, merge its categories, or convert it if it holds numbers as text."
        )
    if which := named(effects.lone_rows > max(MUCH * design.n, 2)):
        notes.append(
            f"Many values of {which} occur in one row only. Those rows show no effect, so the "
            "index may be too low. Merge rare categories."
        )
    if which := named(effects.missed.amax(1) > MUCH):
        notes.append(
            f"The effect of {which} has finer detail than is resolved, so the index is too low by "
            f"up to {effects.missed.max():.2f}. Use more slices or harmonics, or method='ranks'."
        )
    if correlated := strong_correlation(effects.sampled_ranks.cpu(), names):
        notes.append(
            f"{correlated} Each index then includes the other's effect, so the shares overlap "
            "and may sum to more than 1."
        )
    return notes
