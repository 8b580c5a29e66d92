"""From the groups' effects to a report's indices."""

from collections.abc import Mapping

import numpy as np
from torch import Tensor

from torchsa._checks import listing
from torchsa._methods.fitted.effects import Effects, Sample, effects_of
from torchsa._methods.fitted.estimate import Estimate, segment_values
from torchsa._methods.fitted.terms import PREFIX, Bases
from torchsa._results.quantity import Quantity
from torchsa._results.report import Known, Report

MOMENTS = "a", "b", "a*a", "b*b"


class Shares:
    """Effects over the output's variance. `moments` are the sums of `MOMENTS`, by segment.

    `reach` is the part of all blocks that each group's functions were taken at.
    """

    def __init__(
        self,
        effects: Effects,
        moments: Mapping[str, Tensor],
        counts: Tensor,
        reach: Tensor | float = 1.0,
    ) -> None:
        self.effects, self._reach = effects, reach
        a, b, a_squared, b_squared = (segment_values(moments[n][:, 0], counts) for n in MOMENTS)
        centre = (a + b).mean(0) / 2
        plain = (a_squared + b_squared) / 2 - centre * (a + b - centre)
        fitted = plain - (effects.control * reach).sum(1)
        self.variance = fitted.where(fitted.mean(0) > 0, plain)

    @classmethod
    def of(
        cls, bases: Bases, terms: Mapping[str, Tensor], counts: Tensor, dropped: int = 0
    ) -> "Shares":
        """From a study in which every block moves every group, and so many were `dropped`."""
        if not counts.is_meta and not counts.all():
            terms, counts = {n: t[counts > 0] for n, t in terms.items()}, counts[counts > 0]
        own = {n.removeprefix(PREFIX): term for n, term in terms.items() if n.startswith(PREFIX)}
        _, groups, outputs = own["d"].shape

        def sample(some: np.ndarray) -> Sample:
            sums = {name: term[:, some[0] : some[-1] + 1] for name, term in own.items()}
            return Sample.of(sums, dropped > 0)

        basis, values = bases.for_outputs(outputs), sum(term.numel() for term in own.values())
        return cls(effects_of(basis, np.arange(groups), sample, values // groups), terms, counts)

    def add_index(self, report: Report, name: str, known: Known | None) -> None:
        """The index whose name starts with "first_order" or "total_order"."""
        is_total = name.startswith("total_order")
        effect = self.effects.total if is_total else self.effects.first
        share = self._share(effect, self.variance, self.effects.tail)
        report.add_estimate(name, share, known=known, skewed=is_total)
        if f"aggregate_{name}" in report.findings.measures and report.findings.outputs > 1:
            weights = report.output_weights()
            whole, tail = (
                (each * weights).sum(1, keepdim=True) for each in (self.variance, self.effects.tail)
            )
            aggregate = self._share(effect.weighted_sum(weights), whole, tail)
            fixed = report.constant_groups()
            aggregate = aggregate.map(lambda tensor: tensor[:, 0].masked_fill(fixed, 0))
            report.add_estimate(f"aggregate_{name}", aggregate, skewed=is_total)

    def _share(self, effect: Estimate, variance: Tensor, tail: Tensor) -> Quantity:
        """A group's tail raises its own effect, and lowers every share through the variance."""
        share, own = effect.over(variance), tail / variance.mean(0)
        shared = (own * self._reach).square()
        of_others = share.value.square() * (shared.sum(0) - shared)
        of_own = (own * (1 - share.value * self._reach)).square()
        return share.with_doubt(of_own + of_others).quantity()

    def add_overall(self, report: Report) -> None:
        """The variance, in place of the plain one, and the mean dimension."""
        tail = self.effects.tail
        variance = Estimate.of(self.variance).with_doubt((tail * self._reach).square().sum(0))
        report.add_estimate("variance", variance.quantity(), skewed=True)
        totals = self.effects.total.values.masked_fill(report.constant_groups()[:, None], 0)
        dimension = Estimate.of(totals.sum(1, keepdim=True)).over(self.variance)
        shifts = tail / variance.value * (1 - dimension.value * self._reach)
        found = dimension.with_doubt(shifts.square().sum(0)).quantity()
        report.add_estimate("mean_dimension", found.map(lambda tensor: tensor[0]), skewed=True)

    def note_strays(self, report: Report) -> None:
        is_stray = self.effects.is_stray.any(1)
        if not is_stray.is_meta and is_stray.any():
            names = [report.findings.names[group] for group in is_stray.nonzero()[:, 0].tolist()]
            report.warnings.append(
                f"The runs do not follow the problem's distribution for {listing(names)}, so no "
                "effect was fitted there, and the indices describe the runs as they are."
            )
