"""What the Fourier designs share: rows that lie on closed curves, repeated for intervals."""

from abc import abstractmethod
from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa._checks import MAX_REPLICATES, whole_number
from torchsa._engine.design import Design
from torchsa._engine.model import Model
from torchsa._engine.model_runs import ModelRuns
from torchsa._engine.options import OnInvalid, RunOptions
from torchsa._engine.runs import StoredRuns
from torchsa._inputs.problem import Problem, _is_constant
from torchsa._methods.fourier.analysis import CurveReport, report_curves
from torchsa._results.result import Result
from torchsa._sampling.layout import Layout, Part
from torchsa._sampling.random import EDGE
from torchsa._sampling.seeds import bit_stream

REPLICATES = 4


class CurveDesign(Design):
    """Curves of n rows each, one after another. A block is one row.

    Only the factors that vary have a place in the spectrum, and each has its own random phase on
    each curve. Every row is then uniform on the cube, and terms that share a frequency cancel
    on average: their interference is noise that the replicates show.
    """

    harmonics: int
    _curves_per_replicate = 1
    _bridges_holes = False

    def __init__(self, problem: Problem, n: int | None, seed: int | None, replicates: int) -> None:
        super().__init__(problem, 2 if n is None else n, seed)
        self.replicates = whole_number("replicates", replicates, 1, MAX_REPLICATES)
        self._layout = Layout([Part(0)], problem._group_of)
        self._columns = np.flatnonzero([not _is_constant(each) for each in problem.distributions])
        self._varying = len(self._columns)
        if not self._varying:
            raise ValueError("Every factor is constant. Give at least one a distribution.")
        self._groups = np.asarray(problem._group_of)[self._columns]
        sizes = np.bincount(self._groups)
        if sizes.max() > 1:
            raise ValueError(
                f"{self._method} cannot treat the group {problem.group_names[sizes.argmax()]!r} "
                "as one factor: a single curve does not fill the space of several. Use sobol(), "
                "or a Problem without groups."
            )

    def analyze(
        self, y: Any, *, on_invalid: OnInvalid = "raise", output_names: Sequence[str] | None = None
    ) -> Result:
        """The indices from outputs `y`, `[evaluations, *output_shape]`, in the rows' order."""
        return self._result(report_curves(self, StoredRuns(self, y, on_invalid, output_names)))

    def _run(self, model: Model, options: RunOptions) -> Result:
        with ModelRuns(model, self, options) as runs:
            report = report_curves(self, runs)
        return self._result(report)

    @abstractmethod
    def _turns(self, curve: np.ndarray, step: np.ndarray, device: torch.device) -> Tensor:
        """Each varying factor's angle in turns, `[rows, varying]`, at these steps of curves."""

    @abstractmethod
    def _bands(self, z: Tensor, curves: range, kept: np.ndarray | None) -> dict[str, Tensor]:
        """Variances `[outputs, curves, factors on a curve]` from `z`, `[outputs, curves, n]`.

        "first_order" and "total_order" are the indices' numerators. `kept` marks the rows that
        did not fail, if some did and the design bridges holes.
        """

    def _result(self, report: CurveReport) -> Result:
        """Every index among the bands, widened by the band that bounds its bias."""
        for name in ("first_order", "total_order"):
            if name in report.bands:
                report.add_share(name, itemgetter(f"{name}_bias"))
        return report.result()

    @property
    def _blocks(self) -> int:
        return self._curves * self.n

    @property
    def _curves(self) -> int:
        return self.replicates * self._curves_per_replicate

    def _settings(self) -> dict[str, Any]:
        return {"harmonics": self.harmonics, "replicates": self.replicates}

    def _bits(self, key: int, *shape: int) -> np.ndarray:
        assert self.seed is not None
        return bit_stream(self.seed, key).random_raw(shape)

    def _draw_phases(self) -> np.ndarray:
        return (self._bits(0, self._curves, self._varying) >> np.uint64(11)) * 2.0**-53

    def _unit_points(self, start: int, stop: int, device: torch.device) -> Tensor:
        turns = self._turns(*np.divmod(np.arange(start, stop), self.n), device)
        # The triangle wave arcsin(sin s), which visits all of (0, 1) evenly.
        points = turns.frac_().sub_(0.5).abs_().mul_(2).clamp_(EDGE, 1 - EDGE)
        if self._varying < len(self.problem):
            columns = torch.from_numpy(self._columns).to(device)
            middle = points.new_full((len(points), len(self.problem)), 0.5)
            points = middle.index_copy_(1, columns, points)
        return points[:, None]


class FrequencyDesign(CurveDesign):
    """Curves along which each factor oscillates at a whole frequency of its own."""

    _frequencies: np.ndarray  # [curves, varying], as are the phases
    _phases: np.ndarray

    def _turns(self, curve: np.ndarray, step: np.ndarray, device: torch.device) -> Tensor:
        met = slice(curve[0], curve[-1] + 1)
        rates, phases, index, steps = (
            torch.from_numpy(array).to(device)
            for array in (
                self._frequencies[met] / self.n,
                self._phases[met],
                curve - curve[0],
                step,
            )
        )
        turns = rates.index_select(0, index).mul_(steps.double()[:, None])
        return turns.add_(phases.index_select(0, index))

    def _require_points(self, fewest: int, reason: str) -> None:
        if self.n < fewest:
            raise ValueError(
                f"n={self.n} is too few points for {self._varying:,} factors and {self.harmonics} "
                f"harmonics: {reason}. The smallest that serves is n={fewest}; n=None picks a "
                "good size."
            )
