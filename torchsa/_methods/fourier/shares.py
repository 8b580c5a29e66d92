"""From the bands of each replicate's spectra to indices with intervals."""

from collections.abc import Mapping
from operator import itemgetter

from torch import Tensor

from torchsa._engine.runs import Runs, blank_report
from torchsa._results.intervals import Segments, Statistic
from torchsa._results.quantity import Quantity
from torchsa._results.report import Report


class Shares:
    """Adds indices to a `report`, each a band of the spectrum over the variance of all rows."""

    def __init__(self, runs: Runs, counts: Tensor, means: dict[str, Tensor], scale: Tensor) -> None:
        self.bands, self._replicated, plan = tuple(means), len(counts) > 1, runs.plan
        if not self._replicated:  # `Segments` wants two: give it halves, and report no errors
            counts = counts.repeat(2) / 2
        sums = {name: mean * counts[:, None, None] for name, mean in means.items()}
        segments, self.report = Segments(counts, sums, replicated=True), blank_report(runs, plan.n)
        moments = lambda means: means["mean"][:, 0], lambda means: _variance(means)[:, 0]
        self.report.add_moments(runs.outputs, segments, runs.outputs.shift, scale, *moments)
        self.report.note_dropped(0 if scale.is_meta else plan.blocks - segments.count, plan.blocks)
        varying = len(plan.factors.group_names) - len(plan.factors.constant_groups)
        self.has_lone_factor = varying == 1 and not runs.noisy  # which causes all of the variance

    def of(self, band: str) -> Quantity:
        """A band's share of the variance, which is 0 for a constant output."""
        quantity = self.report.segments.estimate(lambda means: means[band] / _variance(means))
        return quantity.map(lambda tensor: tensor.masked_fill(self.report.constant, 0))

    def add(self, name: str, bias: Statistic) -> None:
        """An index and its aggregate. `bias`, a variance, is added to their 95% intervals."""
        biases = self._estimated(name, bias, if_alone=0)
        for key, quantity in self._estimated(name, itemgetter(name), if_alone=1).items():
            error = quantity.std_error() if self._replicated else None
            quantity.error = None if error is None else error + biases[key].value / 2

    def finished(self) -> Report:
        for quantity in () if self._replicated else self.report.findings.quantities.values():
            quantity.error = None
        return self.report

    def _estimated(self, name: str, band: Statistic, if_alone: int) -> dict[str, Quantity]:
        varying, is_alone = ~self.report.constant_groups()[:, None], self.has_lone_factor

        def share(means: dict[str, Tensor]) -> Tensor:
            variance = _variance(means)
            return (if_alone * variance * varying if is_alone else band(means)) / variance

        self.report.estimate(name, share)
        self.report.estimate_aggregate(name, share)
        found = self.report.findings.quantities
        return {key: found[key] for key in (name, f"aggregate_{name}") if key in found}


def _variance(means: Mapping[str, Tensor]) -> Tensor:
    return means["square"] - means["mean"].square()
