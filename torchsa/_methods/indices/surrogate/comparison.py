"""The model's indices: the surrogate's own, plus what the two differ by on the same rows.

That holds for any surrogate. It is weighted by its regression on the model, so one in other units
serves as well, and a useless one counts for nothing.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchsa._methods.chaos.errors import add_share, doubt_of
from torchsa._methods.fitted.estimate import TINY, Estimate, segment_values
from torchsa._results.quantity import Quantity
from torchsa._results.report import Report

COUNTS = "(1)"
TAIL_BLOCKS = 4  # about so many blocks' share of a variance lies beyond a sample's largest rows
ERRORS_BY_CHANCE = 4  # that the surrogate's sampled effects may lie from its known ones
LEAST_ERROR = 1e-7  # of an index: what float32 rows and an expansion's quadrature may differ by


class Comparison:
    """`sums` are those of the compared blocks, and `checks` of any further rows A and B.

    They are in the report's units, and what is `known` of the surrogate is in the model's.
    The `fit_error` of an expansion tells of further rows too.
    """

    def __init__(
        self,
        sums: Mapping[str, Tensor],
        checks: Mapping[str, Tensor],
        known: Mapping[str, Quantity],
        scale: Tensor,
        fit_error: Tensor | None,
    ) -> None:
        self._sums, self._known = sums, dict(known)
        self._known["mean"] = known["mean"].map(lambda tensor: tensor / scale)
        self._known["variance"] = known["variance"].map(lambda tensor: tensor / scale / scale)
        own, cheap = self._covariance("y", "y"), self._covariance("Y", "Y")
        self._slope = self._covariance("y", "Y").mean(0) / cheap.mean(0).clamp_min(TINY)
        self._slope = self._slope.where(self._known["variance"].value > 0, 0)
        left = _left_of(sums, self._slope)
        self.misfit = left / own.mean(0)
        # Where further rows differ more, the compared ones lack an event of any factor's.
        unmet = _left_of(checks, self._slope) - left if checks else torch.zeros_like(left)
        if fit_error is not None:
            unmet = unmet.maximum(fit_error * own.mean(0) - left)
        unmet = unmet.clamp_min(0)
        self._left = left + unmet
        self._doubt = doubt_of(unmet) + (LEAST_ERROR * own.mean(0)).square()
        # In a tail the surrogate is large too.
        in_tail = unmet + own.mean(0) * TAIL_BLOCKS / sums[COUNTS].sum()
        self._tail_doubt = _cross_doubt(unmet, in_tail)
        self._whole = self._corrected(own, cheap, self._known["variance"], self._slope.square())
        self._unsampled_whole = self._unsampled(cheap, self._known["variance"])

    def add_to(self, report: Report) -> None:
        """The indices, and the moments in place of the rows' own."""
        whole = self._whole.values
        for name in "first_order", "total_order":
            effect = self._effect(name)
            add_share(report, name, effect, whole, report.output_weights())
        summed = Estimate.of(effect.values.sum(1, keepdim=True))
        summed = summed._replace(doubt=effect.doubt.sqrt().sum(0, keepdim=True).square())
        report.add_estimate("mean_dimension", summed.over(whole).quantity().map(lambda t: t[0]))
        shift = report.findings["mean"].value - report.segments.means["a"][0] * report.scale
        mean = self._corrected(self._mean("y"), self._mean("Y"), self._known["mean"], self._slope)
        mean = mean.with_doubt(self._doubt / self._whole.value)
        report.add_estimate("mean", mean.quantity())
        report.findings["mean"].value += shift
        variance = self._whole.with_doubt(self._doubt + self._tail_doubt + self._unsampled_whole)
        report.add_estimate("variance", variance.quantity())

    def _effect(self, name: str) -> Estimate:
        own, cheap = (self._sampled(name, *letters) for letters in ("ybd", "YBD"))
        variance, weight = self._known["variance"], self._slope.square()
        known = self._known[name].map(lambda tensor: tensor * variance.value)
        effect = self._corrected(own, cheap, known, weight)
        # An error in the surrogate's variance cancels from an index that the two models share.
        share = effect.value / self._whole.value
        gap = share - self._known[name].value
        # A tail moves an index only as far as both its own factor and the others act.
        first, total = self._known["first_order"].value, self._known["total_order"].value
        in_tail = (total * (1 - first)).clamp_min(0) * self._tail_doubt
        doubt = effect.doubt + self._doubt + gap**2 * self._whole.doubt + in_tail
        unsampled = self._unsampled(cheap, known) + share**2 * self._unsampled_whole
        return effect._replace(doubt=doubt + unsampled)

    def _unsampled(self, cheap: Tensor, known: Quantity) -> Tensor:
        """The doubt from a part of the surrogate's variance that the rows missed, as a rare event.

        All that the two models differ by may lie in that part.
        """
        sampled = Estimate.of(cheap)
        by_chance = ERRORS_BY_CHANCE * sampled.squared_error.sqrt()
        missed = ((known.value - sampled.value).abs() - by_chance).clamp_min(0)
        return _cross_doubt(self._left * self._slope.square(), missed)

    def _sampled(self, name: str, y: str, b: str, d: str) -> Tensor:
        if name == "total_order":
            return self._mean(f"{d}*{d}") / 2
        return self._mean(f"{b}*{d}") - self._mean(y).mean(0) * self._mean(d)

    def _corrected(self, own: Tensor, cheap: Tensor, known: Quantity, weight: Tensor) -> Estimate:
        estimate, error = Estimate.of(own - weight * (cheap - known.value)), known.std_error()
        assert error is not None
        return estimate._replace(doubt=(weight * error).square())

    def _mean(self, name: str) -> Tensor:
        return segment_values(self._sums[name], self._sums[COUNTS])

    def _covariance(self, left: str, right: str) -> Tensor:
        first, second = self._mean(left), self._mean(right)
        centred = self._mean(f"{left}*{right}") - first.mean(0) * second
        return centred - (first - first.mean(0)) * second.mean(0)


def _cross_doubt(one: Tensor, other: Tensor) -> Tensor:
    """From two parts with these variances: their sum's has up to twice their spreads' product."""
    return doubt_of(2 * (one * other).sqrt())


def _left_of(sums: Mapping[str, Tensor], slope: Tensor) -> Tensor:
    """The variance of the model's outputs less the surrogate's."""
    mean = {
        name: sums[name].sum(0) / sums[COUNTS].sum() for name in ("y", "Y", "y*y", "y*Y", "Y*Y")
    }
    square = mean["y*y"] - 2 * slope * mean["y*Y"] + slope**2 * mean["Y*Y"]
    return (square - (mean["y"] - slope * mean["Y"]).square()).clamp_min(0)
