"""From a pick-freeze study's sums to its indices."""

from collections.abc import Callable

from torch import Tensor

from torchsa._engine.analysis import report_of
from torchsa._engine.runs import Runs
from torchsa._engine.sums import Sums
from torchsa._methods.fitted.shares import Shares
from torchsa._methods.fitted.terms import Bases
from torchsa._methods.sobol import estimators
from torchsa._methods.sobol.estimators import ESTIMATORS, FITTED, MEANS_OF_SQUARES
from torchsa._methods.sobol.means import Formula, Means
from torchsa._methods.sobol.settings import Settings
from torchsa._methods.sobol.subsets import Subsets
from torchsa._results.intervals import Statistic
from torchsa._results.report import Report


def report_indices(
    settings: Settings, subsets: Subsets | None, bases: Bases | None, runs: Runs, sums: Sums
) -> Report:
    """Every index that the settings ask for."""
    origin = None if settings.centered else sums.shift / sums.scale.amax(0)
    statistic, groups = _Statistics(settings.has_b, origin), runs.plan.layout.groups
    moments = lambda mean: mean.shifted_mean[:, 0], lambda mean: mean.variance[:, 0]
    report = report_of(runs, sums, *map(statistic, moments))
    constant_groups, fixed = runs.plan.factors.constant_groups, report.constant_groups()[:, None]
    known = None if runs.noisy else report.only_cause()
    fitted = Shares.of(bases, sums.terms, sums.counts, report.findings.dropped) if bases else None

    def of_groups(values: Tensor) -> Tensor:
        return values[:, :groups] if subsets else values

    def summed(values: Tensor) -> Tensor:
        values = of_groups(values)
        return (values.masked_fill(fixed, 0) if constant_groups else values).sum(1)

    for name, formula in settings.formulas.items():
        if fitted and formula in ESTIMATORS[FITTED]:
            fitted.add_index(report, name, known)
            continue
        index = statistic(formula, of_groups)
        report.estimate(name, index, known=known, skewed=formula in MEANS_OF_SQUARES)
        if name in ("first_order", "total_order"):
            report.estimate_aggregate(name, index)
    total = settings.formulas["total_order"]
    skewed = total in MEANS_OF_SQUARES
    report.estimate("mean_dimension", statistic(total, summed), skewed=skewed)
    if fitted:
        fitted.note_strays(report)
        if total in ESTIMATORS[FITTED]:
            fitted.add_overall(report)
    if settings.second_order:
        known = fixed[:, None] | fixed, report.scale.new_zeros(())
        report.estimate("second_order", statistic(estimators.second_order), known=known)
    if settings.pair_totals:
        report.estimate("pair_total", statistic(estimators.pair_total), skewed=True)
    if subsets:
        report.findings.coordinates["subset"] = [", ".join(members) for members in subsets.members]
        report.estimate("subset_total", statistic(total, subsets.select), skewed=skewed)
        if closed := settings.formulas.get("first_order"):
            report.estimate("subset_closed", statistic(closed, subsets.select))
            if settings.interactions:
                interaction = statistic(closed, subsets.interactions)
                report.estimate("subset_interaction", interaction)
    return report


class _Statistics:
    """Formulas as statistics. Those of the same terms share their `Means`."""

    def __init__(self, has_b: bool, origin: Tensor | None) -> None:
        self._has_b, self._origin = has_b, origin
        self._last: Means | None = None

    def __call__(
        self, formula: Formula, then: Callable[[Tensor], Tensor] | None = None
    ) -> Statistic:
        def statistic(terms: dict[str, Tensor]) -> Tensor:
            means = self._last
            if means is None or means.terms is not terms:
                means = self._last = Means(terms, self._has_b, self._origin)
            return then(means.value_of(formula)) if then else means.value_of(formula)

        return statistic
