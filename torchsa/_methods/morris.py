"""Elementary effects, along trajectories (Morris 1991) or radial steps (Campolongo et al. 2011)."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, Literal, Unpack, get_args

import numpy as np
import torch
from torch import Tensor

from torchsa._api.design import Design
from torchsa._api.problem import Problem, factors_of
from torchsa._api.result import Result
from torchsa._api.study import study_result
from torchsa._checks import one_of, whole_number
from torchsa._devices import HOST, Resident
from torchsa._engine.analysis import Analysis, report_of
from torchsa._engine.batch import Piece
from torchsa._engine.options import StudyOptions
from torchsa._engine.plan import Plan, checked_size
from torchsa._engine.runs import Runs
from torchsa._engine.stored import StoredRuns
from torchsa._engine.sums import Sums
from torchsa._inputs.factors import Factors
from torchsa._methods.flags import STUDY_FLAGS
from torchsa._models.model import ModelFunction
from torchsa._results.measures import Flag, Measure, Method, detail
from torchsa._results.report import Report
from torchsa._sampling.layout import Layout, Part
from torchsa._sampling.random import EDGE, MonteCarloPoints
from torchsa._sampling.seeds import resolve_seed

Scheme = Literal["trajectory", "radial"]
SCHEMES, DEFAULT_LEVELS = get_args(Scheme), 4

MORRIS = Method(
    "morris",
    (
        Measure(
            "mu_star", "the mean size of a factor's effect over its range", degree=1, priority=1
        ),
        detail("mu", "the mean of that effect, with its sign", "factor", degree=1),
        Measure(
            "sigma",
            "how much that effect varies, through curvature or interactions",
            degree=1,
            plot="morris",
        ),
    ),
    (
        Flag("scheme", "how steps are laid out", SCHEMES),
        Flag("levels", "values of each factor on a trajectory's grid"),
        *STUDY_FLAGS,
    ),
)


def morris(
    model: ModelFunction,
    problem: Problem,
    n: int = 64,
    *,
    scheme: Scheme = "trajectory",
    levels: int = DEFAULT_LEVELS,
    **options: Unpack[StudyOptions],
) -> Result:
    """Screen factors by their elementary effects, in n * (groups + 1) runs.

    An effect is the change in the output over one step of a factor, divided by the step as a
    share of the factor's range. Shares are of probability, so every distribution has a range.

    Args:
        model: A callable from `[rows, k]` to `[rows, *output_shape]`.
        problem: The factors and their groups.
        n: The number of trajectories or radial blocks, which is the number of effects per group.
        scheme: "trajectory" moves one group after another by a fixed jump on a grid. "radial"
            moves each from one point by a random step, which also sees periodic effects.
        levels: The number of values of each factor on a trajectory's grid. It must be even.
        **options: The run options of every method, and those of a long study: `tol`,
            `checkpoint`, `process_group` and so on. `tol` is about `mu_star`, in standard
            deviations of the output.

    Returns:
        A result with the effects' mean `mu`, mean size `mu_star` and standard deviation `sigma`.
        A step of several factors has no sign, so `mu` and `sigma` are NaN for such a group.

    Examples:
        >>> import torchsa as sa
        >>> result = sa.morris(lambda x: x[:, 0] - 3 * x[:, 1], sa.Problem.uniform(2), n=10, seed=0)
        >>> result.mu.numpy().round(2), result.mu_star.numpy().round(2)
        (array([ 1., -3.]), array([1., 3.]))

    References:
        Morris (1991), Campolongo et al. (2007) and Campolongo et al. (2011); see
        docs/bibliography.md.
    """
    return study_result(
        model, lambda seed, _: _analysis(factors_of(problem), n, seed, scheme, levels), options
    )


class MorrisDesign(Design):
    """The rows that `morris` runs with the same problem, n, seed, scheme and levels.

    Get them with `samples`, run the model anywhere, and pass its outputs to `analyze`. Each block
    of rows is a starting point and then one step for each group, in the groups' order.

    Examples:
        >>> import torchsa as sa
        >>> f = sa.functions.linear([1, 2])
        >>> design = sa.MorrisDesign(f.problem, n=10, seed=0)
        >>> design.analyze(f(design.samples())).mu_star.numpy().round(2)
        array([1., 2.])
    """

    def __init__(
        self,
        problem: Problem,
        n: int = 64,
        seed: int | None = None,
        *,
        scheme: Scheme = "trajectory",
        levels: int = DEFAULT_LEVELS,
    ) -> None:
        self._analysis = _analysis(factors_of(problem), n, resolve_seed(seed), scheme, levels)
        super().__init__(problem, self._analysis.plan)

    def _report(self, runs: StoredRuns) -> Report:
        return self._analysis.of(runs)


def _analysis(factors: Factors, n: int, seed: int, scheme: str, levels: int) -> Analysis:
    n, is_radial = checked_size(n), one_of("scheme", scheme, SCHEMES) == "radial"
    levels = whole_number("levels", levels, 2, 2**20)
    if levels % 2:
        raise ValueError(
            f"levels must be even for all of them to be equally likely: use {levels + 1}."
        )
    if is_radial and levels != DEFAULT_LEVELS:
        raise ValueError("Radial steps use no grid: leave out levels, or use trajectories.")
    # Each point of a trajectory is uniform on the grid, so shuffling the order gains nothing.
    layout = Layout([Part(0), Part(0, 1)], factors.group_of, stairs=not is_radial)
    low, high = np.array([marginal.support for marginal in factors.marginals]).T
    points = MonteCarloPoints(len(factors), 2 if is_radial else 1, seed)
    draw, settings = partial(_radial_steps, points), dict[str, Any](scheme=scheme)
    if not is_radial:
        margin = np.where(np.isfinite(low) & np.isfinite(high), EDGE, 0.5 / levels)
        draw, settings["levels"] = partial(_jumps, points, levels, Resident(margin)), levels
    moving = np.bincount(factors.group_of, low < high)  # how many factors of each group
    groups = Resident((low < high) / moving.clip(1)[list(factors.group_of)], moving > 1)
    plan = Plan(MORRIS, factors, n, seed, layout, draw, settings, reads_unit=True)
    return Analysis(plan, partial(_effects, layout, groups), partial(_report, groups), ("mu_star",))


def _radial_steps(points: MonteCarloPoints, start: int, stop: int, device: torch.device) -> Tensor:
    u = points.draw(start, stop, device)
    # Going round the unit circle keeps the end uniform and the step within 1/4 to 3/4.
    u[:, 1].mul_(0.5).add_(0.25).add_(u[:, 0]).frac_()
    return u.clamp_(EDGE, 1 - EDGE)


def _jumps(
    points: MonteCarloPoints,
    levels: int,
    margins: Resident,
    start: int,
    stop: int,
    device: torch.device,
) -> Tensor:
    u, (margin,) = points.draw(start, stop, device), margins.on(device)
    level = torch.cat([u, (u + 0.5).frac_()], 1).mul_(levels).floor_()
    return level.mul_((1 - 2 * margin) / (levels - 1)).add_(margin)


def _effects(layout: Layout, groups: Resident, piece: Piece) -> dict[str, Tensor]:
    """`groups` has each factor's weight in its group's step, and which steps have no sign."""
    z, step = piece.z.double(), piece.unit[:, :, 1] - piece.unit[:, :, 0]
    if not layout.ungrouped:  # a step of several factors is the mean size of theirs
        (weight, unsigned), owner = groups.on(z.device), layout.owner(z.device)
        step = torch.where(unsigned[owner], step.abs(), step) * weight
        step = step.new_zeros(*step.shape[:2], len(unsigned)).index_add_(2, owner, step)
        step.masked_fill_(step == 0, 1)  # a group of constants
    effects = (z[:, :, 1:] - (z[:, :, :-1] if layout.stairs else z[:, :, :1])).div_(step[..., None])
    return {
        "a": z.mean(2).sum(1),
        "a*a": z.square_().mean(2).sum(1),
        "effect": effects.sum(1),
        "size": effects.abs_().sum(1),
        "effect*effect": effects.square_().sum(1),
    }


def _report(groups: Resident, runs: Runs, sums: Sums) -> Report:
    report, count = report_of(runs, sums), sums.counts.sum()
    _, unsigned = groups.on(count.device)
    unbiased = count / (count - 1)
    # Each measure is multiplied by 1, by 0 for a constant factor, or by NaN where it has no value.
    kept = (~report.constant_groups()).double()[:, None].where(~report.constant, math.nan)
    signed = kept.masked_fill(unsigned[:, None], math.nan)

    def sigma(means: Mapping[str, Tensor]) -> Tensor:
        spread = means["effect*effect"] - means["effect"].square()
        return spread.clamp_min_(0).mul_(unbiased).sqrt_().mul_(signed)

    report.estimate("mu_star", lambda means: means["size"] * kept)
    report.estimate("mu", lambda means: means["effect"] * signed)
    report.estimate("sigma", sigma)
    if groups.on(HOST)[1].any():
        report.remarks.append("A step of several factors has no sign: their mu and sigma are NaN.")
    return report
