"""What the Fourier methods and their public designs share."""

from torchsa._api.design import Design
from torchsa._api.problem import Problem
from torchsa._api.result import Result, result_of
from torchsa._engine.options import RunOptions
from torchsa._engine.runner import running
from torchsa._engine.stored import StoredRuns
from torchsa._methods.fourier.analysis import report_curves
from torchsa._methods.fourier.curves import Curves
from torchsa._models.model import ModelFunction
from torchsa._results.report import Report


def run_curves(model: ModelFunction, curves: Curves, options: RunOptions) -> Result:
    with running(model, curves.plan(), options) as runs:
        return result_of(report_curves(curves, runs).finished())


class CurveDesign(Design):
    def __init__(self, problem: Problem, curves: Curves) -> None:
        super().__init__(problem, curves.plan())
        self._curves, self.harmonics, self.replicates = curves, curves.harmonics, curves.replicates

    def _report(self, runs: StoredRuns) -> Report:
        return report_curves(self._curves, runs)
