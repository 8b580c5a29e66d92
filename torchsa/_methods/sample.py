"""Designs whose blocks are one row of a Sobol' sample followed by altered copies of it."""

import functools
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchsa._checks import MAX_REPLICATES, whole_number
from torchsa._engine.design import Design
from torchsa._engine.report import Report
from torchsa._engine.runs import Runs
from torchsa._engine.sums import Sums
from torchsa._inputs.problem import Problem
from torchsa._sampling.layout import Layout, Part
from torchsa._sampling.sobol import SobolPoints


class SampleDesign(Design):
    """Each block holds its row of the sample `rows` times, for a subclass's `_filler` to alter."""

    _matrices = 1

    def __init__(
        self, problem: Problem, n: int, seed: int | None, replicates: int | None = None
    ) -> None:
        super().__init__(problem, n, seed)
        if replicates is not None:
            replicates = whole_number("replicates", replicates, 2, min(self.n, MAX_REPLICATES))
        self.replicates = replicates
        self._set_rows(1)

    def _set_rows(self, rows: int) -> None:
        # Parts without a donor keep the first-layer shortcut away, which knows no other changes.
        self._layout = Layout([Part(0, copies=rows)], self.problem._group_of)

    def _settings(self) -> dict[str, Any]:
        return {"replicates": self.replicates}

    @functools.cached_property
    def _points(self) -> SobolPoints:
        assert self.seed is not None
        shape = len(self.problem), self._matrices
        return SobolPoints(
            *shape, self.seed, pairing=self._matrices > 1, replicates=self.replicates or 1
        )

    def _unit_points(self, start: int, stop: int, device: torch.device) -> Tensor:
        return self._points.draw(start, stop, device)


def sample_sums(z: Tensor) -> dict[str, Tensor]:
    """The sums for the mean and the variance, from the unaltered rows."""
    return {"a": z[:, :, 0].sum(1), "a*a": z[:, :, 0].square().sum(1)}


def variance(means: Mapping[str, Tensor]) -> Tensor:
    return (means["a*a"] - means["a"].square()).clamp_min(0)


def report_of(runs: Runs, sums: Sums) -> Report:
    """A report that starts with the mean and the variance of `sample_sums`."""
    return Report(runs, *sums.segments(), lambda means: means["a"], variance)
