"""From a pick-freeze study's sums to its indices."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsa._engine.report import Report
from torchsa._engine.runs import Runs
from torchsa._engine.sums import Sums
from torchsa._methods.sobol import estimators
from torchsa._methods.sobol.estimators import MEANS_OF_SQUARES
from torchsa._methods.sobol.means import Formula, Means
from torchsa._results.intervals import PAIR_AXES, Statistic

if TYPE_CHECKING:
    from torchsa._methods.sobol.design import SobolDesign


def report_indices(design: "SobolDesign", runs: Runs, sums: Sums) -> Report:
    """Every index that the design's settings ask for."""
    settings, groups = design._choices, design._layout.groups
    segments, scale = sums.segments()
    origin = None if settings.centered else runs.shift / scale
    statistic = functools.partial(_statistic, Means(segments.means, settings.has_b, origin))
    report = Report(
        runs,
        segments,
        scale,
        statistic(lambda mean: mean.shifted_mean[:, 0]),
        statistic(lambda mean: mean.variance[:, 0]),
    )
    constant_groups, known = design.problem._constant_groups, None
    fixed = report.constant_groups()[:, None]
    if groups - len(constant_groups) == 1 and not runs.noisy:  # it causes all of the variance
        known = torch.ones_like(fixed), (~fixed).double()

    def of_groups(values: Tensor) -> Tensor:
        return values[:, :groups] if design._subsets else values

    def summed(values: Tensor) -> Tensor:
        values = of_groups(values)
        return (values.masked_fill(fixed, 0) if constant_groups else values).sum(1)

    for name, formula in settings.formulas.items():
        index = statistic(formula, of_groups)
        report.add_index(name, index, known=known, skewed=formula in MEANS_OF_SQUARES)
        if name in ("first_order", "total_order"):
            report.add_aggregate(name, index)
    total = settings.formulas["total_order"]
    skewed = total in MEANS_OF_SQUARES
    report.add_index("mean_dimension", statistic(total, summed), (), skewed=skewed)
    if settings.second_order:
        known = fixed[:, None] | fixed, scale.new_zeros(())
        report.add_index("second_order", statistic(estimators.second_order), PAIR_AXES, known=known)
    if settings.pair_totals:
        report.add_index("pair_total", statistic(estimators.pair_total), PAIR_AXES, skewed=True)
    if subsets := design._subsets:
        report.coordinates["subset"] = [", ".join(members) for members in subsets.members]
        report.add_index(
            "subset_total", statistic(total, subsets.select), ("subset",), skewed=skewed
        )
        if closed := settings.formulas.get("first_order"):
            report.add_index("subset_closed", statistic(closed, subsets.select), ("subset",))
            if settings.interactions:
                interaction = statistic(closed, subsets.interactions)
                report.add_index("subset_interaction", interaction, ("subset",))
    return report


def _statistic(
    shared: Means, formula: Formula, then: Callable[[Tensor], Tensor] = lambda values: values
) -> Statistic:
    return lambda terms: then(shared.over(terms).value_of(formula))
