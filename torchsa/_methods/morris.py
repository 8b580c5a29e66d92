"""Elementary effects, along trajectories (Morris 1991) or radial steps (Campolongo et al. 2011)."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack

import numpy as np
import torch
from torch import Tensor

from torchsa._checks import one_of, whole_number
from torchsa._engine.batch import Batch
from torchsa._engine.design import Design
from torchsa._engine.model import Model
from torchsa._engine.model_runs import ModelRuns
from torchsa._engine.options import OnInvalid, RunOptions
from torchsa._engine.report import Report
from torchsa._engine.runs import Runs, StoredRuns
from torchsa._engine.sums import Sums
from torchsa._inputs.problem import Problem
from torchsa._methods.sample import report_of
from torchsa._results.intervals import Statistic
from torchsa._results.result import Result
from torchsa._sampling.layout import Layout, Part
from torchsa._sampling.random import EDGE, MonteCarloPoints

Scheme = Literal["trajectory", "radial"]


def morris(
    model: Model,
    problem: Problem,
    n: int = 64,
    *,
    scheme: Scheme = "trajectory",
    levels: int = 4,
    **options: Unpack[RunOptions],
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
        **options: The run options: seed, device, dtype, batch_size, on_invalid and so on.

    Returns:
        A result with the effects' mean `mu`, mean size `mu_star` and standard deviation `sigma`.
        A step of several factors has no sign, so `mu` and `sigma` are NaN for such a group.
    """
    design = MorrisDesign(problem, n, options.get("seed"), scheme=scheme, levels=levels)
    with ModelRuns(model, design, options) as runs:
        return design._analyze(runs)


class MorrisDesign(Design):
    """The rows that `morris` runs with the same problem, n, seed, scheme and levels.

    Get them with `samples`, run the model anywhere, and pass its outputs to `analyze`. Each block
    of rows is a starting point and then one step for each group, in the groups' order.
    """

    _method = "morris"

    def __init__(
        self,
        problem: Problem,
        n: int = 64,
        seed: int | None = None,
        *,
        scheme: Scheme = "trajectory",
        levels: int = 4,
    ) -> None:
        super().__init__(problem, n, seed)
        self._scheme = one_of("scheme", scheme, ("trajectory", "radial"))
        self._levels = whole_number("levels", levels, 2, 2**20)
        if self._levels % 2:
            raise ValueError(
                f"levels must be even for all of them to be equally likely: use {self._levels + 1}."
            )
        if scheme == "radial" and self._levels != 4:
            raise ValueError("Radial steps use no grid: leave out levels, or use trajectories.")
        # Each point of a trajectory is uniform on the grid, so shuffling the order gains nothing.
        self._layout = Layout([Part(0), Part(0, 1)], problem._group_of, stairs=scheme != "radial")
        low, high = np.array([factor._support for factor in problem.distributions]).T
        self._varies = low < high
        self._margin = np.where(np.isfinite(low) & np.isfinite(high), EDGE, 0.5 / self._levels)

    def analyze(
        self, y: Any, *, on_invalid: OnInvalid = "raise", output_names: Sequence[str] | None = None
    ) -> Result:
        """The measures from outputs `y`, `[evaluations, *output_shape]`, in the rows' order."""
        return self._analyze(StoredRuns(self, y, on_invalid, output_names))

    def _settings(self) -> dict[str, Any]:
        grid = {} if self._scheme == "radial" else {"levels": self._levels}
        return {"scheme": self._scheme, **grid}

    def _unit_points(self, start: int, stop: int, device: torch.device) -> Tensor:
        assert self.seed is not None
        k = len(self.problem)
        if self._scheme == "radial":
            u = MonteCarloPoints(k, 2, self.seed).draw(start, stop, device)
            # Going round the unit circle keeps the end uniform and the step within 1/4 to 3/4.
            u[:, 1].mul_(0.5).add_(0.25).add_(u[:, 0]).frac_()
            return u.clamp_(EDGE, 1 - EDGE)
        u = MonteCarloPoints(k, 1, self.seed).draw(start, stop, device)
        level = torch.cat([u, (u + 0.5).frac_()], 1).mul_(self._levels).floor_()
        margin = torch.from_numpy(self._margin).to(device)
        return level.mul_((1 - 2 * margin) / (self._levels - 1)).add_(margin)

    def _analyze(self, runs: Runs) -> Result:
        layout, device = self._layout, runs.device
        owner = layout.owner(torch.device("cpu")).numpy()
        moving = np.bincount(owner, self._varies)
        share, unsigned = (
            torch.from_numpy(values).to(device)
            for values in (self._varies / moving.clip(1)[owner], moving > 1)
        )
        reducer = functools.partial(_reduce, layout.rows)
        sums = Sums(reducer, torch.zeros_like(runs.shift), layout.rows + layout.groups, self.n)
        for batch in runs.batches():
            y = batch.y.double() - runs.shift.to(batch.y.dtype)
            steps = self._steps(batch, share, unsigned)
            effects = (y[:, 1:] - (y[:, :-1] if layout.stairs else y[:, :1])).div_(steps[..., None])
            sums.add(Batch(batch.start, torch.cat([y, effects], 1), batch.valid))
        runs.check()
        result = _report(runs, sums, unsigned).result()
        if (moving > 1).any():
            result.notes += ("A step of several factors has no sign: their mu and sigma are NaN.",)
        return result

    def _steps(self, batch: Batch, share: Tensor, unsigned: Tensor) -> Tensor:
        """Each group's step, `[blocks, groups]`: with several factors, the mean size of theirs."""
        u = self._unit_points(batch.start, batch.start + len(batch.y), share.device)
        step, owner = u[:, 1] - u[:, 0], self._layout.owner(share.device)
        if self._layout.ungrouped:
            return step
        step = torch.where(unsigned[owner], step.abs(), step) * share
        step = step.new_zeros(len(step), len(unsigned)).index_add_(1, owner, step)
        return step.masked_fill_(step == 0, 1)  # a group of constants


def _reduce(rows: int, z: Tensor) -> dict[str, Tensor]:
    """Sums over blocks that hold their `rows` outputs and then their effects."""
    y, effects = z[:, :, :rows], z[:, :, rows:]
    return {
        "a": y.mean(2).sum(1),
        "a*a": y.square_().mean(2).sum(1),
        "effect": effects.sum(1),
        "size": effects.abs_().sum(1),
        "effect*effect": effects.square_().sum(1),
    }


def _report(runs: Runs, sums: Sums, unsigned: Tensor) -> Report:
    report, count = report_of(runs, sums), sums.counts.sum()
    unbiased = count / (count - 1)
    # Each measure is multiplied by 1, by 0 for a constant factor, or by NaN where it has no value.
    kept = (~report.constant_groups()).double()[:, None].where(~report.constant, math.nan)
    signed = kept.masked_fill(unsigned[:, None], math.nan)

    def sigma(means: Mapping[str, Tensor]) -> Tensor:
        spread = means["effect*effect"] - means["effect"].square()
        return spread.clamp_min_(0).mul_(unbiased).sqrt_().mul_(signed)

    measures: dict[str, Statistic] = {
        "mu_star": lambda means: means["size"] * kept,
        "mu": lambda means: means["effect"] * signed,
        "sigma": sigma,
    }
    for name, statistic in measures.items():
        report.add_measure(name, statistic)
    return report
