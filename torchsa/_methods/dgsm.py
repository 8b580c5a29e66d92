"""Derivative-based measures (Sobol' and Kucherenko 2009) and their bounds on total indices."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Literal, Unpack

import numpy as np
import torch
from torch import Tensor

from torchsa._api.problem import Problem, factors_of
from torchsa._api.result import Result
from torchsa._api.study import study_result
from torchsa._checks import listing, one_of
from torchsa._devices import HOST, Resident
from torchsa._engine.analysis import Analysis, report_of
from torchsa._engine.batch import Piece
from torchsa._engine.evaluators.calls import Calls, Evaluator
from torchsa._engine.evaluators.derivatives import Autograd, Differences
from torchsa._engine.evaluators.shortcut.evaluator import SkipFirstLayer
from torchsa._engine.options import StudyOptions
from torchsa._engine.plan import Plan, Points, at_quantiles
from torchsa._engine.rounding import printing_noise
from torchsa._engine.runner import Runner
from torchsa._engine.sums import Sums
from torchsa._inputs.factors import Factors
from torchsa._methods.flags import STUDY_FLAGS
from torchsa._methods.poincare import Lengths
from torchsa._methods.sample import sample_plan, sample_sums
from torchsa._models.model import ModelFunction
from torchsa._models.outputs import Outputs, is_half
from torchsa._results.measures import Flag, Measure, Method, aggregate
from torchsa._results.quantity import Quantity
from torchsa._results.report import Report, variance
from torchsa._sampling.layout import Layout, Part
from torchsa._sampling.sobol import note_balance
from torchsa._wording import method, option

NO_BOUND = "derivatives bound nothing for a factor that is discrete or has a gap in its values"
MODES = ("forward", "reverse", "finite_differences")
SHORT_SUM = 0.95  # of the bounds, which cannot hold if they sum to under 1
MUCH_ROUND_OFF = 1e-3  # in a bound
HOPELESS_ROUND_OFF = 0.5  # in their sum, which is at least 1
TRADED_ROWS = 32

UPPER_BOUND = Measure("upper_bound", "a bound on the total index", priority=1)
DGSM = Method(
    "dgsm",
    (Measure("nu", "the mean squared derivative"), UPPER_BOUND, aggregate(UPPER_BOUND)),
    (Flag("mode", "how derivatives are taken", MODES, "run"), *STUDY_FLAGS),
)

LengthsOn = Callable[[torch.device], Lengths]


def dgsm(
    model: ModelFunction,
    problem: Problem,
    n: int = 1024,
    *,
    mode: Literal["forward", "reverse", "finite_differences"] | None = None,
    **options: Unpack[StudyOptions],
) -> Result:
    """Bound every total index from above, with the model's derivatives at n points.

    With νᵢ = E((∂f/∂xᵢ)²), the total index is at most Cᵢ·νᵢ / V. V is the output's variance, and
    Cᵢ the Poincaré constant of the factor's distribution.

    Args:
        model: A callable from `[rows, k]` to `[rows, *output_shape]`, continuous in its inputs.
        problem: The factors and their groups.
        n: The number of points, best a power of two.
        mode: "reverse" takes one backward pass for each output, and "forward" one pass for each
            factor; None picks between them. "finite_differences" needs no autograd, and takes
            n * (k + 1) runs.
        **options: The run options of every method, and those of a long study: `tol`,
            `checkpoint`, `process_group` and so on. `tol` is about `upper_bound`.

    Returns:
        A result with `nu`, the mean squared derivative, and `upper_bound`. For a group both are
        sums over its factors. Both are NaN, with a warning, for a discrete factor.

    Examples:
        For a linear model of normal factors, the bound is the index itself.

        >>> import torchsa as sa
        >>> problem = sa.Problem({"a": sa.Normal(0, 1), "b": sa.Normal(0, 1)})
        >>> result = sa.dgsm(lambda x: x[:, 0] + 2 * x[:, 1], problem, seed=0)
        >>> result.nu.numpy().round(2), result.upper_bound.numpy().round(2)
        (array([1., 4.]), array([0.2, 0.8]))

    References:
        Sobol' and Kucherenko (2009), Lamboni et al. (2013) and Roustant et al. (2017); see
        docs/bibliography.md.
    """

    def analysis(seed: int, replicates: int | None) -> Analysis:
        factors = factors_of(problem)
        lengths_on = cache(partial(Lengths, factors))
        plan = derivative_plan(factors, n, seed, replicates, mode, lengths_on)
        if not (count := len(lengths_on(HOST).columns)):
            raise ValueError(f"No factor is continuous, and {NO_BOUND}. {_use_others()}")
        note_balance(plan.n, replicates)
        return Analysis(
            plan,
            partial(_squared_slopes, lengths_on),
            partial(_report, lengths_on),
            watched=("upper_bound",),
            evaluator=partial(_evaluator, lengths_on, mode),
            extras={"gradients": count},
        )

    with torch.inference_mode(False):
        return study_result(model, analysis, options)


def derivative_plan(
    factors: Factors,
    n: int,
    seed: int,
    replicates: int | None,
    mode: str | None,
    lengths_on: LengthsOn,
) -> Plan:
    """Sobol' points; for finite differences, each is followed by a small step in every factor."""
    settings = {"mode": mode and one_of("mode", mode, MODES)}
    reads_unit = bool(len(lengths_on(HOST).weighted))
    plan = sample_plan(DGSM, factors, n, seed, replicates, settings=settings, reads_unit=reads_unit)
    if replicates is None:
        plan = replace(plan, settings=settings)
    if mode != "finite_differences":
        return plan
    layout = Layout([Part(0), Part(0, 1)], range(len(factors)))
    highs = Resident(np.array([marginal.support[1] for marginal in factors.marginals]))
    return replace(plan, layout=layout, place=partial(_with_steps, lengths_on, highs))


def _relative_step(dtype: torch.dtype) -> float:
    """A finite difference's step, as a share of the factor's length."""
    return torch.finfo(dtype).eps ** (1 / 3)


def _with_steps(lengths_on: LengthsOn, highs: Resident, points: Points) -> Tensor:
    values, dtype = at_quantiles(points).repeat(1, 2, 1), points.dtype
    lengths, (high,) = lengths_on(values.device), highs.on(values.device)
    x, length = values[:, 0, lengths.columns], lengths.typical.repeat(len(values), 1)
    if len(lengths.weighted):
        local = lengths.local(points.unit[:, 0])
        length[:, lengths.weighted] = local.maximum(length[:, lengths.weighted] / 100)
    coarsest = points.narrowest or dtype
    step = (_relative_step(coarsest) * length).maximum(torch.finfo(dtype).eps * x.abs())
    up = (x + step).to(dtype)
    values[:, 1, lengths.columns] = up.where(up < high[lengths.columns], (x - step).to(up))
    return values


def _evaluator(
    lengths_on: LengthsOn, mode: str | None, calls: Calls, shortcut: bool | None
) -> Evaluator:
    lengths = lengths_on(calls.witness.outputs.device)
    if mode == "finite_differences":
        y, outputs = calls.witness.y, calls.witness.outputs
        if is_half(outputs.narrowest) and not y.is_meta:
            noise = _added_by_rounding(outputs, y.square().nanmean(0).sqrt(), y.std(0))
            if len(lengths.columns) * noise > HOPELESS_ROUND_OFF:
                raise ValueError(
                    f"The model rounds to the precision of {outputs.narrowest}, which would add "
                    f"about {noise:.1g} to each bound in finite differences. Run it in float32 "
                    f"without autocast or TF32, or leave out {option('mode')} to use autograd."
                )
        return Differences(SkipFirstLayer(calls, shortcut), lengths.columns, lengths.typical)
    return Autograd(calls, lengths.columns, lengths.typical, mode)


def _squared_slopes(lengths_on: LengthsOn, piece: Piece) -> dict[str, Tensor]:
    """Derivatives times typical lengths, then the weighted factors' times local ones."""
    slopes, lengths = piece.extra("gradients"), lengths_on(piece.z.device)
    if len(weighted := lengths.weighted):
        ratio = lengths.local(piece.unit[:, :, 0]) / lengths.typical[weighted]
        slopes = torch.cat([slopes, slopes[:, :, weighted] * ratio[..., None]], 2)
    return sample_sums(piece) | {"slope*slope": slopes.square_().sum(1)}


def _report(lengths_on: LengthsOn, runs: Runner, sums: Sums) -> Report:
    report, factors = report_of(runs, sums), runs.plan.factors
    segments, scale = report.segments, report.scale
    lengths, is_exact = lengths_on(scale.device), isinstance(runs.evaluator, Autograd)
    if isinstance(runs.evaluator, Autograd):
        report.findings.settings["mode"] = runs.evaluator.mode
    count, group_of = len(lengths.columns), torch.tensor(factors.group_of, device=scale.device)
    start = scale.new_zeros(len(factors.group_names), runs.outputs.count)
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

    report.estimate("upper_bound", bound, skewed=True)
    nu = segments.estimate(lambda means: by_group(means["slope*slope"][:, :count] * relative))
    nu = nu.map(lambda tensor: tensor * unit * unit)
    report.add("nu", nu.value, nu.error, skewed=True)
    if lengths.unbounded:
        names = listing(factors.names[column] for column in lengths.unbounded)
        report.warnings.append(f"The measures of {names} are NaN: {NO_BOUND}. {_use_others()}")
    else:
        report.estimate_aggregate("upper_bound", bound)
    if not scale.is_meta and not report.constant.all():
        means, varies = segments.means, ~report.constant
        flat = lengths.columns[(means["slope*slope"][0, :count] == 0).all(1)]
        total = segments.estimate(lambda means: bound(means).sum(1).where(varies, math.nan))
        deviation = variance(means)[0].sqrt().mul(scale).where(varies, math.nan)
        noise = _added_by_rounding(
            runs.outputs, report.findings["mean"].value.hypot(deviation), deviation
        )
        report.warnings += _unseen_note(runs, flat, total)
        report.warnings += (
            [] if is_exact or noise < MUCH_ROUND_OFF else [_round_off_note(runs.outputs, noise)]
        )
    return report


def _unseen_note(runs: Runner, flat: Tensor, total: Quantity) -> list[str]:
    """A note on changes in the output that its derivatives miss, where there is a sign of them."""
    sign, short = "", total.value < SHORT_SUM
    if len(flat) and not runs.noisy and _responds_to(runs, flat):
        names = listing(runs.plan.factors.names[column] for column in flat.tolist())
        sign = f"the output depends on factors whose derivatives are all zero (among {names})"
    elif short.any() and (error := total.std_error()) is not None:
        short &= total.value + 3 * error < 1
        if short.any():
            sign = f"they sum to {total.value[short].min():.2g}, and total indices to 1 or more"
    cause = "The model has a jump, rounds or detaches a value, or is steep where no point fell."
    return [f"The bounds do not hold: {sign}. {cause} {_use_others()}"] if sign else []


def _responds_to(runs: Runner, columns: Tensor) -> bool:
    """Whether the outputs of some points change when they trade these columns' values."""
    witness = runs.witness
    x = witness.points(0, min(runs.plan.n, TRADED_ROWS)).values[:, 0]
    traded, columns = x.clone(), columns.to(x.device)
    traded[:, columns] = x[:, columns].roll(1, 0)
    return witness.differs(witness.outputs_of(traded), witness.outputs_of(x))


def _use_others() -> str:
    return f"Use {method('morris')} or {method('sobol')}, which need no derivatives."


def _added_by_rounding(outputs: Outputs, size: Tensor, deviation: Tensor) -> float:
    """The most that it adds to a bound, for outputs of this root mean square and deviation."""
    noise = outputs.rounding_noise(size).maximum(printing_noise(outputs.first))
    noise = noise / deviation / _relative_step(outputs.narrowest)
    return 2 * float(noise.nan_to_num(0, 0).max()) ** 2


def _round_off_note(outputs: Outputs, noise: float) -> str:
    wider = "no autocast" if is_half(outputs.narrowest) else option("dtype", torch.float64)
    if printing_noise(outputs.first).any():
        wider = "more digits where the model prints or rounds"
    return (
        f"Round-off in the output may move each bound by {noise:.1g} in finite differences. "
        f"Use {wider}, or take the offset out of the model's output."
    )
