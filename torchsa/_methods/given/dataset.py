"""Existing runs, cleaned once for every method that reads them."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa._checks import listing, require_fits
from torchsa._devices import HOST, float64_device, resolve_device
from torchsa._engine.batch import Batch
from torchsa._engine.screen import MOST_NAMED, drops_failures
from torchsa._engine.sums import MOST_SEGMENTS, Sums
from torchsa._inputs.factors import Factors
from torchsa._methods.given.columns import Column, read_columns
from torchsa._methods.sample import sample_sums
from torchsa._models.arrays import stored_outputs
from torchsa._models.labels import GivenNames
from torchsa._models.outputs import Outputs
from torchsa._results.findings import Findings
from torchsa._results.measures import Measure, Method
from torchsa._results.report import Report
from torchsa._sampling.seeds import bit_stream, resolve_seed
from torchsa._wording import option

FEWEST_ROWS = 32
# Without a key, the shuffle would sort the rows by a column drawn from NumPy with the same seed.
SHUFFLE_KEY = 2**31 - 1
NOISE_FLOOR = Measure(
    "noise_floor", "what a factor without any effect stays under 95% of the time", is_share=True
)


class DataSet:
    """`rows` are the usable rows of the `columns`, shuffled so that ties fall at random.

    `as_released` keeps the shuffle without a key, and so a seed's numbers, where that is safe.
    """

    def __init__(
        self,
        x: Any,
        y: Any,
        names: Iterable[str] | None,
        categorical: Any,
        seed: int | None,
        device: torch.device | str | None,
        on_invalid: str,
        output_names: GivenNames,
        *,
        as_released: bool = False,
    ) -> None:
        drops, self._seed = drops_failures(on_invalid), resolve_seed(seed)
        self.columns, self._warnings = read_columns(x, names, categorical)
        # A problem's rules for names hold for columns too.
        self._names = Factors([(column.name, (0, 1)) for column in self.columns]).names
        self._given = len(self.columns[0].values)
        given, output_names = stored_outputs(y, self._given, output_names)
        _check_alignment(x, y)
        if device is None:
            device = next((data.device for data in (y, x) if isinstance(data, Tensor)), None)
        device = float64_device(resolve_device(device))
        rows, dropped = _usable_rows(self.columns, given, drops)
        self._warnings += dropped
        self.rows = _shuffled(rows, self._seed, *([] if as_released else [SHUFFLE_KEY]))
        if as_released and any(_is_sorted(column, self.rows) for column in self.columns):
            self.rows = _shuffled(rows, self._seed, SHUFFLE_KEY)
        require_fits("Keeping the outputs", 8 * given.numel(), "Pass fewer rows or outputs.")
        kept = given[torch.from_numpy(self.rows)].to(device)
        self.outputs = Outputs.of(kept, output_names)
        self.y = self.outputs.flattened(kept)

    @property
    def categories(self) -> dict[str, list[Any]]:
        """The labels of each column that has them."""
        return {name: labels for name, _, labels in self.columns if labels is not None}

    def report(self, method: Method, settings: dict[str, Any]) -> Report:
        """A report with the mean and the variance."""
        outputs, n = self.outputs, len(self.rows)
        facts = self._names, outputs.shape, outputs.names, n, self._given, self._seed, settings
        findings = Findings(method.name, *facts, {}, method.measure_of, dropped=self._given - n)
        report = Report(findings)
        batch = Batch(0, self.y[:, None])
        sums = Sums.of(batch, sample_sums, outputs.shift, min(n, MOST_SEGMENTS))
        segments, scale = sums.segments()
        report.add_moments(outputs, segments, outputs.shift, scale)
        report.warnings += self._warnings
        return report

    def standard_scores(self, report: Report) -> tuple[Tensor, Tensor]:
        """The outputs `[outputs, rows]` with mean 0 and variance 1, and their own deviations."""
        z = (self.y / report.scale).sub_(self.outputs.shift / report.scale)
        deviation = z.sub_(z.mean(0)).std(0)
        z.div_(deviation).masked_fill_(report.constant, 0)
        return z.T.contiguous(), (deviation * report.scale).masked_fill(report.constant, 0)


def variance_shares(deviation: Tensor) -> Tensor:
    """Each output's share of their summed variance."""
    weights = (deviation / deviation.max()).square()
    return weights / weights.sum()


def _shuffled(rows: np.ndarray, seed: int, *key: int) -> np.ndarray:
    return rows[bit_stream(seed, *key).random_raw(len(rows)).argsort()]


def _is_sorted(column: Column, rows: np.ndarray) -> bool:
    """Whether a column that varies only rises or only falls. A few rows mostly settle it."""
    for some in rows[:: len(rows) // FEWEST_ROWS], rows:
        steps = column.take(some, HOST).diff()
        if steps.min() < 0 < steps.max():
            return False
    return bool(steps.any())


def _check_alignment(x: Any, y: Any) -> None:
    if not (hasattr(x, "iloc") and hasattr(y, "iloc")) or x.index.equals(y.index):
        return
    if x.index.isin(y.index).all():
        raise ValueError(
            "x and y have the same row labels in another order. Pass y.loc[x.index] to match "
            "them by label, or y.to_numpy() to match them by position."
        )


def _usable_rows(columns: Sequence[Column], y: Tensor, drops: bool) -> tuple[np.ndarray, list[str]]:
    """The rows without a failure, and a note on the others."""
    failed = ~y.reshape(len(y), -1).isfinite().all(1).cpu().numpy()
    faulty = ["y"] if failed.any() else []
    for column in columns:
        if (missing := column.missing()).any():
            failed |= missing
            faulty.append(column.name)
    rows = np.flatnonzero(~failed)
    fault = f"{failed.sum():,} of {len(y):,} rows have a NaN, infinite or missing value in "
    fault += f"{listing(faulty)}."
    if faulty and not drops:
        first = int(failed.argmax())
        shown = ", ".join(column.describe(first) for column in columns[:MOST_NAMED])
        shown += ", ..." if len(columns) > MOST_NAMED else ""
        raise ValueError(
            f"{fault} The first is row {first:,} (from 0): {shown}. "
            f"Mend the data, or pass {option('on_invalid', 'drop')} to leave those rows out."
        )
    if len(rows) < FEWEST_ROWS:
        raise ValueError(
            f"{len(rows)} usable rows are too few: the analysis needs at least {FEWEST_ROWS}, and "
            f"hundreds for useful intervals. {fault if faulty else 'Add more runs.'}"
        )
    note = f"Dropped rows: {fault} If failures depend on the factors, the estimates are biased."
    return rows, [note] if faulty else []
