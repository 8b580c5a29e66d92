"""Uncertainty analysis: the distribution of the output itself."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from torchsa._api.problem import Problem, factors_of
from torchsa._api.result import Result, result_of
from torchsa._checks import number_between
from torchsa._engine.analysis import report_of
from torchsa._engine.batch import Piece
from torchsa._engine.options import RunOptions
from torchsa._engine.runner import running
from torchsa._engine.runs import collected
from torchsa._engine.sums import Sums
from torchsa._inputs.base import as_float
from torchsa._methods.sample import sample_plan
from torchsa._models.model import ModelFunction
from torchsa._results.findings import Findings
from torchsa._results.intervals import Segments
from torchsa._results.measures import Measure, Method, detail
from torchsa._results.quantity import critical_value
from torchsa._results.report import variance
from torchsa._sampling.sobol import note_balance

BINS = 50
POWERS = ("a", "a*a", "a*a*a", "a*a*a*a")
UNSEEN_RUNS = 2  # a standard error of this many runs lets a count of 0 stand for up to about 4
HEAVY_TAIL = 0.1  # one run's share of the fourth moment

OUTPUT_DISTRIBUTION = Method(
    "output_distribution",
    (
        detail("skewness", "the third standardised moment"),
        detail("kurtosis", "the fourth, less a normal distribution's 3"),
        detail("quantiles", "the output that each level's share lies below", "level", degree=1),
        Measure("exceedance", "the chance that the output is above a threshold", ("threshold",)),
        detail("density", "the histogram's height", "bin")._replace(plot="distribution"),
        detail("bin_edges", "where its bins begin and end", "edge", degree=1),
    ),
)


def output_distribution(
    model: ModelFunction,
    problem: Problem,
    n: int = 4096,
    *,
    levels: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
    thresholds: Sequence[float] = (),
    replicates: int | None = None,
    **options: Unpack[RunOptions],
) -> Result:
    """The moments, quantiles and histogram of each output, from n runs, all kept in memory.

    Args:
        model: A callable from `[rows, k]` to `[rows, *output_shape]`.
        problem: The factors. Their groups play no part.
        n: Model runs, best a power of two.
        levels: Probabilities between 0 and 1, for `quantiles`.
        thresholds: Values of the output, for `exceedance`: the chance of lying above each.
        replicates: Take the intervals from this many independent scrambles, as in `sobol`.
        **options: The run options of every method; see docs/reference.md.

    Returns:
        A result with `mean`, `variance`, `skewness`, excess `kurtosis`, `quantiles` and
        `exceedance`, all with intervals, and a histogram as `density` and `bin_edges`.

    Examples:
        >>> import torchsa as sa
        >>> problem = sa.Problem.uniform(2)
        >>> result = sa.output_distribution(lambda x: x.sum(1), problem, thresholds=[1.2], seed=0)
        >>> round(result.mean.item(), 2), result.exceedance.numpy().round(2)
        (1.0, array([0.32]))
    """
    factors = factors_of(problem, "any")
    plan = sample_plan(OUTPUT_DISTRIBUTION, factors, n, options.get("seed"), replicates)
    levels = [number_between("Each level", level, 0, 1) for level in _numbers("levels", levels)]
    thresholds = _numbers("thresholds", thresholds)
    note_balance(plan.n, replicates)
    with running(model, plan, options) as runs:
        kept = collected(runs, "Lower n, or return fewer outputs.")
    assert kept.valid is not None
    sums = Sums.of(kept, _powers, runs.outputs.shift, plan.replicates)
    report = report_of(runs, sums)
    labels = report.findings.coordinates
    report.estimate("skewness", lambda means: _standard_moment(means, 3))
    report.estimate("kurtosis", lambda means: _standard_moment(means, 4) - 3)
    sample = _Sample(kept.y[:, 0].masked_fill_(~kept.valid[:, None], math.nan), sums)
    if levels:
        report.add("quantiles", *sample.quantiles(levels))
        labels["level"] = levels
    if thresholds:
        report.add("exceedance", *sample.shares(sample.y > each for each in thresholds))
        labels["threshold"] = thresholds
    density, edges = sample.histogram(report.constant, report.findings)
    report.add("density", density)
    report.add("bin_edges", edges)
    labels |= {"bin": range(BINS), "edge": range(BINS + 1)}
    if not edges.is_meta and _has_heavy_tail(report.findings, sample.ordered):
        report.remarks.append(
            "A few runs dominate the higher moments, so skewness and kurtosis may be further off "
            "than their intervals say. Rely on the quantiles, or use more runs."
        )
    return result_of(report.finished())


class _Sample:
    """The outputs `[n, outputs]`, with NaN for dropped runs, in the segments of `sums`."""

    def __init__(self, y: Tensor, sums: Sums) -> None:
        self.y, self._sums, self._segments = y, sums, sums.segments()[0]
        self.ordered = y.sort(0).values[: self._segments.count]  # NaN sorts last
        run = torch.arange(len(y), device=y.device)
        self._segment = run // sums.length if sums.length else run % len(sums.counts)

    def shares(self, events: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
        """The share of the runs in which each event `[n, outputs]` happens, and its error."""
        counts = self._sums.counts
        empty = counts.new_zeros(len(counts), self.y.shape[1])
        hits = torch.stack([empty.index_add(0, self._segment, e.double()) for e in events], 1)
        segments = Segments(counts, {"hits": hits}, replicated=self._sums.length is None)
        shares = segments.estimate(lambda means: means["hits"])
        error = shares.std_error()
        assert error is not None
        return shares.value, (error.square() + (UNSEEN_RUNS / segments.count) ** 2).sqrt()

    def quantiles(self, levels: Sequence[float]) -> tuple[Tensor, Tensor]:
        """Order statistics. The interval of the share below each is mapped back to the outputs."""
        p = self.y.new_tensor(levels)[:, None].expand(-1, self.y.shape[1])
        values = self._at(p)
        # With ties, the shares on the two sides of a value differ.
        events = (compare(self.y, value) for compare in (torch.lt, torch.le) for value in values)
        _, errors = self.shares(events)
        critical = critical_value(0.95, self._segments.degrees_of_freedom)
        reach = critical * torch.maximum(*errors.chunk(2))
        width = torch.maximum(self._at(p + reach) - values, values - self._at(p - reach))
        width.masked_fill_(reach >= torch.minimum(p, 1 - p), math.inf)  # beyond the sample
        return values, width / critical

    def histogram(self, constant: Tensor, findings: Findings) -> tuple[Tensor, Tensor]:
        """Densities and edges of equal bins from the least output to the greatest."""
        low, high = self.ordered[0], self.ordered[-1]
        if findings.is_stacked:  # members share their bins, so that densities can be averaged
            count = findings.output_shape[0]
            low = low.view(count, -1).amin(0).repeat(count)
            high = high.view(count, -1).amax(0).repeat(count)
            constant = constant.view(count, -1).all(0).repeat(count)
        margin = constant * low.abs().clamp_min(1) / 2
        steps = torch.linspace(0, 1, BINS + 1, dtype=low.dtype, device=low.device)
        edges = torch.lerp(low - margin, high + margin, steps[:, None])
        below = torch.searchsorted(self.ordered.T.contiguous(), edges.T.contiguous()).T
        below[-1] = len(self.ordered)
        return below.diff(dim=0) / (len(self.ordered) * edges.diff(dim=0)), edges

    def _at(self, levels: Tensor) -> Tensor:
        place = (levels * len(self.ordered)).ceil().long().clamp(1, len(self.ordered))
        return self.ordered.gather(0, place - 1)


def _powers(piece: Piece) -> dict[str, Tensor]:
    return {name: (piece.z[:, :, 0] ** power).sum(1) for power, name in enumerate(POWERS, 1)}


def _standard_moment(means: Mapping[str, Tensor], order: int) -> Tensor:
    central = (-means["a"]) ** order
    for power, name in enumerate(POWERS[:order], 1):
        central = central + math.comb(order, power) * means[name] * (-means["a"]) ** (order - power)
    return central / variance(means) ** (order / 2)


def _has_heavy_tail(findings: Findings, ordered: Tensor) -> bool:
    distances = (ordered - findings["mean"].value).abs_()
    fourth_powers = distances.div_(distances.amax(0)).pow_(4).sum(0)
    return bool(((fourth_powers < 1 / HEAVY_TAIL) & ~findings["kurtosis"].value.isnan()).any())


def _numbers(name: str, given: Any) -> list[float]:
    """Finite numbers from a list, an array or a single number."""
    given = given.tolist() if isinstance(given, Tensor | np.ndarray) else given
    is_many = isinstance(given, Iterable) and not isinstance(given, str)
    numbers = [as_float(item) for item in (given if is_many else [given])]
    if not all(map(math.isfinite, numbers)):
        raise ValueError(f"{name} must be a list of finite numbers, not {given!r}.")
    return numbers
