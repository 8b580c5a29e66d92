"""The indices of a stochastic model's mean output, and the share of the variance that is noise.

Every run has noise of its own, and A is run twice. The two runs' covariance is the variance of
the mean output, and their difference tells how much noise to take out of the total indices.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa._api.result import Result
from torchsa._api.study import study_result
from torchsa._checks import MAX_POINTS
from torchsa._devices import Resident, power_of_two_within
from torchsa._engine.analysis import Analysis, report_of
from torchsa._engine.batch import Piece
from torchsa._engine.evaluators.calls import Calls
from torchsa._engine.evaluators.plain import Plain
from torchsa._engine.options import LongOptions
from torchsa._engine.runs import Runs
from torchsa._engine.sums import Sums
from torchsa._inputs.factors import Factors
from torchsa._inputs.seed import SEEDS, are_seeds
from torchsa._methods.indices.measures import INDICES
from torchsa._methods.indices.schedule import Goal
from torchsa._methods.sample import sample_plan
from torchsa._models.model import ModelFunction
from torchsa._results.report import Report
from torchsa._sampling.layout import Fill, Layout, Part
from torchsa._wording import option

REPLICATES = 32
FIRST_BLOCKS = 256  # with fewer, an interval that is narrow by chance would often end the study

Means = Mapping[str, Tensor]


def noisy_indices(
    model: ModelFunction, factors: Factors, goal: Goal, gradients: bool | None, options: LongOptions
) -> Result:
    if goal.rtol is not None or gradients:
        raise ValueError(
            f"{option('noisy', True)} goes with neither {option('rtol')} nor gradients: noise "
            f"gives a small index as wide an interval as a large one. Use {option('tol')}."
        )
    is_seed = are_seeds(factors.distributions)
    is_noise = np.bincount(factors.group_of, ~is_seed) == 0  # groups of seeds alone
    # The mixed row of such a group is A with other noise. Without one, A takes a second row.
    copies, again = (1, 1 + int(is_noise.argmax())) if is_noise.any() else (2, 1)
    layout = Layout([Part(0, copies=copies), Part(0, 1), Part(1)], factors.group_of)
    fill = partial(_with_own_seeds, layout, Resident(np.flatnonzero(is_seed)))
    fields: dict[str, Any] = {"layout": layout, "fill": fill if is_seed.any() else None}
    n = _first_size(goal, layout.rows)

    def analysis(seed: int, replicates: int | None) -> Analysis:
        plan = sample_plan(
            INDICES, factors, n, seed, replicates, matrices=2, settings={"noisy": True}, **fields
        )
        reducer, report = partial(_sums, again, copies), partial(_report, Resident(is_noise))
        watched = "first_order", "total_order", "noise_share"
        return Analysis(plan, reducer, report, watched, evaluator=_expecting_noise)

    given: Any = {**options, "tol": goal.tol, "max_evaluations": goal.budget}
    return study_result(model, analysis, given, REPLICATES)


def _first_size(goal: Goal, rows: int) -> int:
    if goal.budget < REPLICATES * rows:
        raise ValueError(
            f"{option('max_evaluations')}={goal.budget:,} is too small for any estimate. With "
            f"{option('noisy', True)} this problem takes at least {REPLICATES * rows:,} runs."
        )
    most = MAX_POINTS if goal.is_open else FIRST_BLOCKS
    return min(power_of_two_within(goal.budget // rows), most)


def _expecting_noise(calls: Calls, shortcut: bool | None) -> Plain:
    calls.witness.noisy = True  # so that it does not warn
    return Plain(calls)


def _with_own_seeds(layout: Layout, seeds: Resident, rows: range, out: Tensor) -> Fill:
    """A block's seeds start from A's, in an odd stride from B's, so that no two are the same."""
    usual, (columns,) = layout.filler(rows, out), seeds.on(out.device)
    places = torch.arange(rows.start, rows.stop, device=out.device)[:, None]

    def fill(values: Tensor) -> None:
        usual(values)
        a, b = values.index_select(2, columns).long().split(1, 1)
        out.index_copy_(2, columns, ((a + places * (2 * b + 1)) % SEEDS).to(out.dtype))

    return fill


def _sums(again: int, first_mixed: int, piece: Piece) -> dict[str, Tensor]:
    """m is the mean of A's two runs and h half their difference, and d is AB − m."""
    z = piece.z.double()
    m, h, b = (z[:, :, 0] + z[:, :, again]) / 2, (z[:, :, 0] - z[:, :, again]) / 2, z[:, :, -1]
    d = z[:, :, first_mixed:-1] - m[:, :, None]
    terms = {"m": m, "m*m": m * m, "h*h": h * h, "b": b, "d": d, "d*d": d * d}
    return {name: term.sum(1) for name, term in (terms | {"b*d": b[:, :, None] * d}).items()}


def _noise(means: Means) -> Tensor:
    return 2 * means["h*h"]


def _variance(means: Means) -> Tensor:
    return (means["m*m"] - means["m"].square()).clamp_min(0) + means["h*h"]


def _variance_of_mean(means: Means) -> Tensor:
    return _variance(means) - _noise(means)


def _first_order(means: Means) -> Tensor:
    return (means["b*d"] - means["b"][:, None] * means["d"]) / _variance_of_mean(means)[:, None]


def _total_order(means: Means) -> Tensor:
    """Jansen's estimate, less the noise of one run in AB and of half a run in m."""
    return (means["d*d"] - 1.5 * _noise(means)[:, None]) / (2 * _variance_of_mean(means)[:, None])


def _report(is_noise: Resident, runs: Runs, sums: Sums) -> Report:
    report = report_of(runs, sums, lambda means: means["m"], _variance)
    report.estimate("noise_share", lambda means: _noise(means) / _variance(means))
    idle = report.constant_groups() | is_noise.on(report.scale.device)[0]
    # A ratio has no bounds while what it is divided by may be 0.
    is_drowned = report.findings.interval("noise_share")[1] >= 1
    for name, index in ("first_order", _first_order), ("total_order", _total_order):
        quantity = report.segments.estimate(index)
        error = quantity.std_error()
        assert error is not None
        quantity.error = error.masked_fill(is_drowned, math.inf)
        report.add_estimate(name, quantity, known=(idle[:, None], report.scale.new_zeros(())))
        report.estimate_aggregate(name, index, _variance_of_mean, idle)
    report.remarks.append("The indices are those of the mean output, with the noise taken out.")
    if not is_drowned.is_meta and is_drowned.any():
        report.warnings.append(
            "The mean output cannot be told from a constant, so its indices have no bounds. Use "
            "more runs, or return the mean of several draws from each run."
        )
    return report
