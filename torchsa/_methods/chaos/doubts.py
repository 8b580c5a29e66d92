"""When an expansion's indices are not the model's."""

import math
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from torchsa._devices import on_host
from torchsa._inputs.data import FALSE_ALARMS
from torchsa._methods.chaos.basis import Basis, Law
from torchsa._methods.chaos.fit import SEARCHED_ROWS, Fit
from torchsa._methods.order_statistics import average_ranks

POOR_FIT = 0.1
# Correlations. Among a few hundred Sobol' points, powers of two columns reach 0.7.
DEPENDENT, DEPENDENT_POWERS = 0.2, 0.8
COMPARED_DEGREES = 3
OTHER_VARIANCE, OTHER_BY_ERRORS = 0.1, 5  # as a share, and in standard errors
REPEATED_ROWS = (
    "Many rows repeat each other's values, so fit_error may be too low and the intervals too "
    "narrow. Leave out duplicate rows; for a pick-freeze design, use SobolDesign.from_samples."
)


def poor_fit(misfit: Tensor) -> str | None:
    if not (poor := int((misfit > POOR_FIT).sum())):
        return None
    which = f" for {poor:,} of {len(misfit):,} outputs" if len(misfit) > 1 else ""
    return (
        f"The fit is poor{which}: it misses {min(float(misfit.max()), 1):.0%} of the variance, "
        "which the indices credit to no factor, so any of them may be too low by that much. The "
        "model is too rough for these runs, or noisy, or has inputs that x lacks."
    )


def dependence(x: Tensor, laws: Sequence[Law], names: Sequence[str]) -> str | None:
    """On the two columns whose ranks, or low powers of those, are most correlated beyond chance."""
    ranks = average_ranks(x[:SEARCHED_ROWS].cpu()).double()
    pairs = zip(on_host(ranks).T, laws, strict=True)
    basis = Basis([Law.of_sample(column, law.is_category) for column, law in pairs])
    functions = np.arange(1, len(basis.column_of))
    functions = functions[functions - basis.starts[basis.column_of[1:]] < COMPARED_DEGREES]
    if not len(functions):
        return None
    values, column, rows = on_host(basis(ranks, functions)), basis.column_of[functions], len(ranks)
    correlation = np.abs(values @ values.T) / rows * (column[:, None] < column)
    errors = np.sqrt((values**2 @ values.T**2).clip(rows)) / rows
    correlation *= correlation > -NormalDist().inv_cdf(FALSE_ALARMS / (1 + errors.size)) * errors
    is_power = (functions > basis.starts[column]) & ~basis.is_category[column]
    correlation *= correlation > np.where(is_power[:, None] | is_power, DEPENDENT_POWERS, DEPENDENT)
    if not correlation.any():
        return None
    first, second = (column[i] for i in divmod(correlation.argmax(), len(column)))
    return (
        f"Columns {names[first]!r} and {names[second]!r} are dependent (a correlation of "
        f"{correlation.max():.2f}). The indices are those of the fit with independent columns, "
        "which rests on combinations that no row holds. Drop one, or reparametrise them."
    )


def other_variance(fit: Fit, z: Tensor) -> str | None:
    """Whether the fit varies on the rows as it does under the distributions."""
    values = z - fit.residuals
    squares, expected = (
        (values - fit.coefficients[0]).square(),
        fit.coefficients[1:].square().sum(0),
    )
    gap = (squares.mean(0) - expected).abs()
    error = squares.std(0) / math.sqrt(len(z))
    if not (gap > torch.clamp_min(OTHER_BY_ERRORS * error, OTHER_VARIANCE)).any():
        return None
    ratio = float((expected / squares.mean(0))[gap.argmax()])
    return (
        f"The fit has {ratio:.3g} times the variance under the distributions that it has on the "
        "rows. The columns are dependent, or do not follow their distributions, or miss a long "
        "tail. The indices then rest on places where the fit is untested."
    )
