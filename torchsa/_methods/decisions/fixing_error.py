"""The error of fixing factors at given values (Sobol' et al. 2007, equation 1)."""

from collections.abc import Mapping
from functools import partial
from typing import Unpack

import numpy as np
import torch
from torch import Tensor

from torchsa._api.problem import Problem, factors_of
from torchsa._api.result import Result
from torchsa._api.study import study_result
from torchsa._devices import Resident
from torchsa._engine.analysis import Analysis, report_of
from torchsa._engine.batch import Piece
from torchsa._engine.options import StudyOptions
from torchsa._engine.plan import Points, at_quantiles
from torchsa._engine.runs import Runs
from torchsa._engine.sums import Sums
from torchsa._inputs.factors import Factors
from torchsa._inputs.quantiles import quantile_map
from torchsa._methods.sample import sample_plan, sample_sums
from torchsa._models.model import ModelFunction
from torchsa._results.measures import Measure, Method
from torchsa._results.report import Report, variance
from torchsa._sampling.layout import Layout, Part
from torchsa._sampling.sobol import note_balance

ERROR = Measure(
    "error", "the mean squared change from fixing, as a share of the variance", (), priority=1
)
FIXING_ERROR = Method("fixing_error", (ERROR,))


def fixing_error(
    model: ModelFunction,
    problem: Problem,
    values: Mapping[str, float],
    n: int = 4096,
    *,
    replicates: int | None = None,
    **options: Unpack[StudyOptions],
) -> Result:
    """How much the output changes when some factors are held at `values`, from 2n model runs.

    The error is E((Y − Y with the factors fixed)²) / V, where V is the output's variance. It is
    never below the set's total index, and is twice that index on average over the values.

    Args:
        model: A callable from `[rows, k]` to `[rows, *output_shape]`.
        problem: The factors, none of them fixed yet.
        values: A value for each factor to fix. A group's name gives it to all its factors.
        n: Base rows, best a power of two.
        replicates: Take the intervals from this many independent scrambles, as in `sobol`.
        **options: The run options of every method, and those of a long study: `tol`,
            `checkpoint`, `process_group` and so on. `tol` is about `error`.

    Returns:
        A result whose `error` is the mean squared change as a share of the output's variance.

    Examples:
        >>> import torchsa as sa
        >>> f = sa.functions.linear([1, 2])
        >>> round(sa.fixing_error(f, f.problem, {"x1": 0.5}, seed=0).error.item(), 2)
        0.2

    References:
        Sobol' et al. (2007); see docs/bibliography.md.
    """

    def analysis(seed: int, replicates: int | None) -> Analysis:
        made = fixing_analysis(factors_of(problem), values, n, seed, replicates)
        if not values:
            raise ValueError('values is empty. Name the factors to fix, as in {"x1": 0.5}.')
        note_balance(made.plan.n, replicates)
        return made

    return study_result(model, analysis, options, replicates)


def fixing_analysis(
    factors: Factors, values: Mapping[str, float], n: int, seed: int, replicates: int | None
) -> Analysis:
    """Each row of the sample, then the same row with the fixed values."""
    fixed, columns = factors.fix(values), factors.columns(values)
    is_fixed = np.zeros((2, len(factors)), dtype=bool)
    is_fixed[1, columns] = True
    plan = sample_plan(
        FIXING_ERROR,
        factors,
        n,
        seed,
        replicates,
        settings={"values": constants_of(fixed, columns)},
        layout=Layout([Part(0), Part(1)], factors.group_of),
        place=partial(_with_fixed, fixed, Resident(is_fixed)),
    )
    return Analysis(plan, squared_changes, _report, watched=("error",))


def squared_changes(piece: Piece) -> dict[str, Tensor]:
    """Sums of the squared change from a block's first row to each of the others."""
    return sample_sums(piece) | {"d*d": (piece.z[:, :, 1:] - piece.z[:, :, :1]).square_().sum(1)}


def constants_of(fixed: Factors, columns: list[int]) -> dict[str, float]:
    """The values of these constant factors, by name."""
    return {fixed.names[column]: fixed.marginals[column].support[0] for column in columns}


def _with_fixed(fixed: Factors, is_fixed: Resident, points: Points) -> Tensor:
    x = at_quantiles(points)
    middle = x.new_full(x.shape[2:], 0.5, dtype=torch.float64)
    (mask,) = is_fixed.on(x.device)
    return torch.where(mask, quantile_map(fixed, x.device, x.dtype)(middle), x)


def _report(runs: Runs, sums: Sums) -> Report:
    report = report_of(runs, sums)
    report.estimate("error", lambda means: means["d*d"][:, 0] / variance(means), skewed=True)
    return report
