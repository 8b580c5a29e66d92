"""Reporting estimates that have a bound on their bias beside their scatter."""

from torch import Tensor

from torchsa._methods.fitted.estimate import Estimate
from torchsa._results.report import Report

ERRORS_IN_A_MARGIN = 2


def doubt_of(bias: Tensor) -> Tensor:
    """The squared error whose interval just reaches that far."""
    return (bias / ERRORS_IN_A_MARGIN).square()


def add_share(report: Report, name: str, effect: Estimate, whole: Tensor, weights: Tensor) -> None:
    """An effect over the `whole` variance. `weights` put several outputs in one unit."""
    report.add_estimate(name, effect.over(whole).quantity())
    if report.findings.outputs > 1:
        share = effect.weighted_sum(weights).over((whole * weights).sum(1, keepdim=True))
        report.add_estimate(f"aggregate_{name}", share.quantity().map(lambda t: t[:, 0]))
