"""Derivative-based measures (Sobol' and Kucherenko 2009) and their bounds on total indices."""

import math
from collections.abc import Mapping
from typing import Literal, Unpack

import torch
from torch import Tensor

from torchsa._checks import listing, one_of
from torchsa._engine.batch import Batch
from torchsa._engine.model import Model
from torchsa._engine.options import RunOptions
from torchsa._engine.report import Report
from torchsa._engine.sums import Sums
from torchsa._inputs.problem import Problem
from torchsa._methods.derivatives import (
    AutogradRuns,
    DerivativeDesign,
    DifferenceRuns,
    relative_step,
)
from torchsa._methods.poincare import Lengths
from torchsa._methods.sample import variance
from torchsa._results.intervals import Quantity
from torchsa._results.result import Result
from torchsa._sampling.sobol import note_balance

NO_BOUND = "derivatives bound nothing for a factor that is discrete or has a gap in its values"
USE_OTHERS = "Use morris() or sobol(), which need no derivatives."


def dgsm(
    model: Model,
    problem: Problem,
    n: int = 1024,
    *,
    mode: Literal["forward", "reverse", "finite_differences"] | None = None,
    **options: Unpack[RunOptions],
) -> Result:
    """Bound every total index from above, with the model's derivatives at n points.

    Args:
        model: A callable from `[rows, k]` to `[rows, *output_shape]`, continuous in its inputs.
        problem: The factors and their groups.
        n: The number of points, best a power of two.
        mode: "reverse" takes one backward pass for each output, and "forward" one pass for each
            factor; None picks between them. "finite_differences" needs no autograd, and takes
            n * (k + 1) runs.
        **options: The run options: seed, device, dtype, batch_size, on_invalid and so on.

    Returns:
        A result with `nu`, the mean squared derivative, and `upper_bound`. For a group both are
        sums over its factors. Both are NaN, with a warning, for a discrete factor.
    """
    if mode is not None:
        one_of("mode", mode, ("forward", "reverse", "finite_differences"))
    with torch.inference_mode(False):
        design = DerivativeDesign(problem, n, options.get("seed"), mode)
        kind = DifferenceRuns if mode == "finite_differences" else AutogradRuns
        runs = kind(model, design, options)
        lengths = design.lengths(runs.device)
        if not len(lengths.columns):
            raise ValueError(f"No factor is continuous, and {NO_BOUND}. {USE_OTHERS}")
        note_balance(design.n, None)
        with runs:
            return _analyze(runs, lengths, _sums(runs, lengths))


def _sums(runs: DifferenceRuns, lengths: Lengths) -> Sums:
    """Sums over points of the output and of squared slopes, which are in the output's units.

    The slopes are derivatives times typical lengths, then the weighted factors' times local ones.
    """
    rows = 1 + len(lengths.columns) + len(lengths.weighted)
    sums = Sums(_reduce, torch.zeros_like(runs.shift), rows, runs.design.n)
    for batch, derivatives in runs.derivatives():
        y = batch.y[:, :1].double() - runs.shift.to(batch.y.dtype)
        parts = [y, derivatives * lengths.typical[:, None]]
        if len(lengths.weighted):
            u = runs.design._unit_points(batch.start, batch.start + len(y), runs.device)
            parts.append(derivatives[:, lengths.weighted] * lengths.local(u[:, 0])[:, :, None])
        sums.add(Batch(batch.start, torch.cat(parts, 1), batch.valid))
    runs.check()
    return sums


def _reduce(z: Tensor) -> dict[str, Tensor]:
    total, squares = z[:, :, 0].sum(1), z.square_().sum(1)
    return {"a": total, "a*a": squares[:, 0], "slope*slope": squares[:, 1:]}


def _analyze(runs: DifferenceRuns, lengths: Lengths, sums: Sums) -> Result:
    problem, count = runs.design.problem, len(lengths.columns)
    segments, scale = sums.segments()
    report = Report(runs, segments, scale, lambda means: means["a"], variance)
    group_of = torch.tensor(problem._group_of, device=runs.device)
    start = scale.new_zeros(len(problem.group_names), runs.outputs)
    start[group_of[lengths.unbounded]] = math.nan
    units = scale / lengths.typical[:, None]
    unit = units.amax(0)  # applied last, so that only a value beyond float64 overflows
    relative = (units / unit).square().masked_fill(report.constant, math.nan)

    def by_group(values: Tensor) -> Tensor:
        return start.repeat(len(values), 1, 1).index_add_(1, group_of[lengths.columns], values)

    def bound(means: Mapping[str, Tensor]) -> Tensor:
        squares = means["slope*slope"]
        squares = squares[:, :count].index_copy(1, lengths.weighted, squares[:, count:])
        return by_group(squares).div_(variance(means)[:, None])

    report.add_index("upper_bound", bound, skewed=True)
    nu = segments.estimate(
        lambda means: by_group(means["slope*slope"][:, :count] * relative), skewed=True
    )
    report.add("nu", nu.map(lambda tensor: tensor * unit * unit))
    notes = []
    if lengths.unbounded:
        names = listing(problem.names[column] for column in lengths.unbounded)
        notes.append(f"The measures of {names} are NaN: {NO_BOUND}. {USE_OTHERS}")
    else:
        report.add_aggregate("upper_bound", bound)
    if not scale.is_meta and not report.constant.all():
        means, varies = segments.means, ~report.constant
        flat = lengths.columns[(means["slope*slope"][0, :count] == 0).all(1)]
        total = segments.estimate(lambda means: bound(means).sum(1).where(varies, math.nan))
        size = (means["a"][0] + runs.shift / scale).abs() / variance(means)[0].sqrt()
        notes += _unseen_note(runs, flat, total) + _round_off_note(runs, size[varies])
    return report.result(notes)


def _unseen_note(runs: DifferenceRuns, flat: Tensor, total: Quantity) -> list[str]:
    """A note on changes in the output that its derivatives miss, where there is a sign of them."""
    sign, short = "", total.value < 0.95
    if len(flat) and not runs.noisy and runs.responds_to(flat):
        names = listing(runs.design.problem.names[column] for column in flat.tolist())
        sign = f"the output depends on factors whose derivatives are all zero (among {names})"
    elif short.any() and (error := total.std_error()) is not None:
        short &= total.value + 3 * error < 1
        if short.any():
            sign = f"they sum to {total.value[short].min():.2g}, and total indices to 1 or more"
    cause = "The model has a jump, rounds or detaches a value, or is steep where no point fell."
    return [f"The bounds do not hold: {sign}. {cause} {USE_OTHERS}"] if sign else []


def _round_off_note(runs: DifferenceRuns, size: Tensor) -> list[str]:
    """`size` is each output's mean in standard deviations, which sets its round-off."""
    noise = (runs.precision * (1 + size.max()) / relative_step(runs.input_dtype)) ** 2 / 6
    if isinstance(runs, AutogradRuns) or noise < 1e-3:
        return []
    return [
        f"Round-off in the output may move each bound by {noise:.1g} in finite differences. "
        "Use dtype=torch.float64, or take the offset out of the model's output."
    ]
