"""The error of fixing factors at given values (Sobol' et al. 2007, equation 1)."""

from collections.abc import Mapping
from typing import Any, Unpack

import torch
from torch import Tensor

from torchsa._engine.design import PointMaker
from torchsa._engine.model import Model
from torchsa._engine.model_runs import ModelRuns
from torchsa._engine.options import RunOptions
from torchsa._engine.sums import Sums
from torchsa._inputs.problem import Problem
from torchsa._inputs.quantiles import QuantileMap
from torchsa._methods.sample import SampleDesign, report_of, sample_sums, variance
from torchsa._results.result import Result
from torchsa._sampling.layout import Fill
from torchsa._sampling.sobol import note_balance


def fixing_error(
    model: Model,
    problem: Problem,
    values: Mapping[str, float],
    n: int = 4096,
    *,
    replicates: int | None = None,
    **options: Unpack[RunOptions],
) -> Result:
    """How much the output changes when some factors are held at `values`, from 2n model runs.

    Args:
        model: A callable from `[rows, k]` to `[rows, *output_shape]`.
        problem: The factors, none of them fixed yet.
        values: A value for each factor to fix. A group's name gives it to all its factors.
        n: Base rows, best a power of two.
        replicates: Take the intervals from this many independent scrambles, as in `sobol`.
        **options: The run options of every method; see docs/reference.md.

    Returns:
        A result whose `error` is the mean squared change as a share of the output's variance.
    """
    design = FixingDesign(problem, n, options.get("seed"), replicates, values=values)
    if not values:
        raise ValueError('values is empty. Name the factors to fix, as in {"x1": 0.5}.')
    note_balance(design.n, design.replicates)
    return design.run(model, options)


class FixingDesign(SampleDesign):
    """Each row of the sample, then the same row with the fixed values."""

    _method = "fixing_error"

    def __init__(self, *arguments: Any, values: Mapping[str, float], **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._fixed = self.problem.fix(values)
        self._columns = self.problem._columns(values)
        self._set_rows(2)

    def run(self, model: Model, options: RunOptions, quiet: bool = False) -> Result:
        with ModelRuns(model, self, options) as runs:
            report = report_of(runs, Sums.of(runs, squared_changes, self.replicates))
        report.add_index(
            "error", lambda means: means["d*d"][:, 0] / variance(means), (), skewed=True
        )
        return report.result(quiet=quiet)

    def _settings(self) -> dict[str, Any]:
        values = constants_of(self._fixed, self._columns)
        return {"values": values, **super()._settings()}

    def _point_maker(self, device: torch.device, dtype: torch.dtype) -> PointMaker:
        make_sample, host = super()._point_maker(device, dtype), torch.device("cpu")
        middle = torch.full((len(self.problem),), 0.5, dtype=torch.float64, device=host)
        values = QuantileMap(self._fixed, host, dtype)(middle).to(device)
        is_fixed = torch.zeros(2, len(self.problem), dtype=torch.bool, device=host)
        is_fixed[1, self._columns] = True
        is_fixed = is_fixed.to(device)
        return lambda start, stop: torch.where(is_fixed, values, make_sample(start, stop))

    def _filler(self, rows: range, out: Tensor) -> Fill:
        return lambda points: out.copy_(points[:, rows.start : rows.stop])


def squared_changes(z: Tensor) -> dict[str, Tensor]:
    """Sums of the squared change from a block's first row to each of the others."""
    return sample_sums(z) | {"d*d": (z[:, :, 1:] - z[:, :, :1]).square_().sum(1)}


def constants_of(fixed: Problem, columns: list[int]) -> dict[str, float]:
    """The values of these constant factors, by name."""
    return {fixed.names[column]: fixed.distributions[column]._support[0] for column in columns}
