"""Shapley effects, from one random order of the factors in each block."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Unpack

import torch
from torch import Tensor

from torchsa._api.design import Design
from torchsa._api.problem import Problem, factors_of
from torchsa._api.result import Result
from torchsa._api.study import study_result
from torchsa._engine.analysis import Analysis, report_of
from torchsa._engine.batch import Piece
from torchsa._engine.options import StudyOptions
from torchsa._engine.plan import checked_size
from torchsa._engine.run_study import TOL_REPLICATES
from torchsa._engine.runs import Runs
from torchsa._engine.stored import StoredRuns
from torchsa._engine.sums import Sums
from torchsa._methods.dependent.paths import UNIT_MATRICES, Paths
from torchsa._methods.dependent.redraws import linked_bundles, remarks_on_scores
from torchsa._methods.flags import REPLICATES_FLAG, STUDY_FLAGS
from torchsa._methods.sample import sample_plan
from torchsa._models.model import ModelFunction
from torchsa._results.measures import Measure, Method, aggregate
from torchsa._results.report import Report
from torchsa._sampling.sobol import note_balance

EFFECT = Measure(
    "shapley",
    "a factor's share of the variance, with what it has in common with others split fairly, so "
    "that the shares sum to 1",
    is_share=True,
    priority=1,
    plot="indices",
)
SHAPLEY = Method("shapley", (EFFECT, aggregate(EFFECT)), (REPLICATES_FLAG, *STUDY_FLAGS))


def shapley(
    model: ModelFunction,
    problem: Problem,
    n: int = 4096,
    *,
    replicates: int | None = None,
    **options: Unpack[StudyOptions],
) -> Result:
    """Shapley effects: shares of the variance that sum to 1, from n(k + 1) runs for k groups.

    A factor's effect is the variance that knowing it removes, on average over all the orders in
    which the factors could become known. Interactions are split equally, and so is what dependent
    factors have in common. docs/dependence.md has the method.

    Args:
        model: A callable from `[rows, k]` to `[rows, *output_shape]`.
        problem: The factors, independent or not.
        n: The number of random orders, best a power of two.
        replicates: The independent scrambles that share them and give the intervals: 16 by default.
        **options: The run options of every method, and those of a long study: `tol`,
            `checkpoint`, `process_group` and so on.

    Returns:
        A result with `shapley`.

    Examples:
        >>> import torchsa as sa
        >>> factors = {"a": sa.Normal(0, 1), "b": sa.Normal(0, 1)}
        >>> problem = sa.Problem(factors, dependence=sa.GaussianCopula({("a", "b"): 0.8}))
        >>> sa.shapley(lambda x: x[:, 0], problem, seed=0).shapley.numpy().round(1)
        array([0.7, 0.3])

    References:
        Owen (2014) and Goda (2021); see docs/bibliography.md.
    """
    return study_result(model, partial(_analysis, problem, n), options, replicates)


class ShapleyDesign(Design):
    """The rows that `shapley` runs with the same problem, n, seed and replicates.

    Get them with `samples`, run the model anywhere, and pass its outputs to `analyze`. Each block
    of rows is a starting point and then one step for each group, in an order of the block's own.

    Examples:
        >>> import torchsa as sa
        >>> f = sa.functions.linear([1, 2])
        >>> design = sa.ShapleyDesign(f.problem, seed=0)
        >>> design.analyze(f(design.samples())).shapley.numpy().round(2)
        array([0.2, 0.8])
    """

    _comparable = "in a block"

    def __init__(
        self,
        problem: Problem,
        n: int = 4096,
        seed: int | None = None,
        *,
        replicates: int | None = None,
    ) -> None:
        self._analysis = _analysis(problem, n, seed, replicates)
        super().__init__(problem, self._analysis.plan)

    def _report(self, runs: StoredRuns) -> Report:
        return self._analysis.of(runs)


def _analysis(problem: Problem, n: int, seed: int | None, replicates: int | None) -> Analysis:
    factors, n = factors_of(problem, "any"), checked_size(n)
    paths, replicates = Paths(factors), min(TOL_REPLICATES, n) if replicates is None else replicates
    rows: Any = {"layout": paths.layout, "place": paths.place, "fill": paths.filler}
    plan = sample_plan(
        SHAPLEY, factors, n, seed, replicates, matrices=UNIT_MATRICES, reads_unit=True, **rows
    )
    note_balance(n, plan.replicates)
    reducer = partial(_sums, paths, bool(linked_bundles(factors)))
    return Analysis(plan, reducer, _report, watched=("shapley",))


def _sums(paths: Paths, is_linked: bool, piece: Piece) -> dict[str, Tensor]:
    """A step d earns its group w·d. In a block, that adds up to half the whole change squared."""
    z = piece.z
    start, end, steps = z[:, :, :1], z[:, :, -1:], z[:, :, :-1] - z[:, :, 1:]
    # Between independent groups the path is as good backwards, and the mean of the two ways has
    # about half the variance.
    weights = start - (z[:, :, :-1] + z[:, :, 1:]) / 2 if is_linked else (start - end) / 2
    order = paths.order(piece.unit).to(z.device)[..., None].expand_as(steps)
    earned = torch.empty_like(steps).scatter_(2, order, weights * steps)
    ends = torch.cat([start, end], 2)
    return {"a": ends.sum((1, 2)) / 2, "a*a": ends.square().sum((1, 2)) / 2, "w*d": earned.sum(1)}


def _report(runs: Runs, sums: Sums) -> Report:
    report = report_of(runs, sums)
    fixed = report.constant_groups()[:, None]

    def effects(means: Mapping[str, Tensor]) -> Tensor:
        earned = means["w*d"].masked_fill(fixed, 0)
        return earned / earned.sum(1, keepdim=True)

    report.estimate("shapley", effects)
    report.estimate_aggregate("shapley", effects)
    report.remarks += remarks_on_scores(runs.plan.factors)
    return report
