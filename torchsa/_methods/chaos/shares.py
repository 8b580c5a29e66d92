"""From an expansion's coefficients to indices, and to how far the model's own may be from them.

A term's variance is its coefficient's square. Its error has three parts: what other rows would
have made of the coefficient, what they would have made of the columns' distributions where those
come from the rows, and the variance that the fit misses, which may be any factor's.
"""

import math
from collections.abc import Collection, Sequence

import numpy as np
import torch
from torch import Tensor

from torchsa._checks import require_fits
from torchsa._methods.chaos.basis import Basis
from torchsa._methods.chaos.errors import doubt_of
from torchsa._methods.chaos.expansion import products
from torchsa._methods.chaos.fit import Fit
from torchsa._methods.fitted.estimate import Estimate
from torchsa._results.report import Report

SEGMENTS = 32
HIDDEN = 8  # over √rows: the share of the misfit that neighbouring rows can fail to show
LEAST_ERROR = 1e-9  # of a share, which is how well the basis is orthonormal


def credits(basis: Basis, terms: np.ndarray, group_of: Sequence[int]) -> dict[str, np.ndarray]:
    """For each index, how much of each term's variance goes to each group: `[groups, terms]`."""
    has = np.zeros((max(group_of) + 1, len(terms)))
    term, place = terms.nonzero()
    has[np.asarray(group_of)[basis.column_of[terms[term, place]]], term] = 1
    order = has.sum(0)
    return {"first_order": has * (order == 1), "total_order": has, "shapley": has / order.clip(1)}


class TermShares:
    """The variances of a fit's terms, as one value for each segment of the rows."""

    def __init__(self, fit: Fit, x: Tensor, laws_are_sampled: bool) -> None:
        remedy = "Pass fewer outputs."
        require_fits("The coefficients' errors", 8 * SEGMENTS * fit.coefficients.numel(), remedy)
        pairs = zip(x.tensor_split(SEGMENTS), fit.errors.tensor_split(SEGMENTS), strict=True)
        pulls = torch.stack([products(fit.basis, fit.terms, some) @ e for some, e in pairs])
        changes = SEGMENTS * fit.inverse @ (pulls - pulls.mean(0))
        self.fit, self.coefficients = fit, fit.coefficients + changes
        self.variances = fit.coefficients * (fit.coefficients + 2 * changes)
        self.mean = self.coefficients[:, 0]
        if laws_are_sampled:
            shifts = _shifts_by_laws(fit, x)
            self.variances += fit.coefficients * shifts
            self.mean = self.mean + shifts[:, 0] / 2
        self.whole = self.variances[:, 1:].sum(1) + _segment_means(fit.residuals.square())

    def effect(self, credit: np.ndarray, missed: Tensor) -> Estimate:
        """The variance with this credit, of which the fit may lack as much as `missed`."""
        effect = Estimate.of(torch.from_numpy(credit).to(missed.device) @ self.variances)
        return effect.with_doubt(doubt_of(missed) + LEAST_ERROR**2)

    def add_pairs(self, report: Report, has: np.ndarray) -> None:
        """The second-order indices. `has` tells the groups in each term."""
        groups, is_pair = len(has), has.sum(0) == 2
        require_fits("The pairs", 16 * groups**2 * report.findings.outputs, "Pass fewer outputs.")
        pairs = sorted({tuple(np.flatnonzero(term)) for term in has.T[is_pair]})
        credit = np.array([np.zeros(len(is_pair)), *(has[i] * has[j] * is_pair for i, j in pairs)])
        place = np.zeros((groups, groups), dtype=np.int64)
        for number, (i, j) in enumerate(pairs, 1):
            place[i, j] = place[j, i] = number
        index = torch.from_numpy(place).to(self.whole.device)
        diagonal = torch.eye(groups, dtype=torch.bool, device=index.device)[:, :, None]
        share = self.effect(credit, self.fit.misfit).over(self.whole).quantity()
        report.add_estimate(
            "second_order", share.map(lambda t: t[index].masked_fill(diagonal, math.nan))
        )

    def add_moments(self, report: Report, deviation: Tensor) -> None:
        """In place of the rows' own, and with the share of the variance that the fit misses."""
        misfit, whole = self.fit.misfit, Estimate.of(self.whole)
        mean = Estimate.of(self.mean).quantity().map(lambda t: t * deviation)
        report.add("mean", report.findings["mean"].value + mean.value, mean.error)
        whole = whole._replace(doubt=doubt_of(misfit + LEAST_ERROR))
        variance = whole.quantity().map(lambda t: t * deviation**2)
        report.add("variance", variance.value, variance.error)
        squares = Estimate.of(_segment_means(self.fit.errors.square()))
        report.add_estimate("fit_error", squares.quantity(), skewed=True)
        report.findings.degrees_of_freedom = SEGMENTS - 1


def missed_alone(fit: Fit, x: Tensor, group_of: Sequence[int], seeds: Collection[int]) -> Tensor:
    """A bound on what the fit lacks of each group's main effect, `[groups, outputs]`.

    Rows that are neighbours in a column share that part of their errors, and nothing else. That
    does not hold in the columns of `seeds`, whose neighbouring values have nothing in common.
    """
    sizes, chance = np.bincount(group_of), HIDDEN * fit.misfit / math.sqrt(len(x))
    bounds = [fit.misfit] * len(sizes)
    for column, group in enumerate(group_of):
        if sizes[group] == 1 and column not in seeds:
            errors = fit.errors[x[:, column].argsort(stable=True)]
            bounds[group] = fit.misfit.minimum((errors[1:] * errors[:-1]).mean(0).abs() + chance)
    return torch.stack(bounds)


def _shifts_by_laws(fit: Fit, x: Tensor) -> Tensor:
    """What each term's variance gains, over its coefficient, under a segment's distributions.

    A column's functions are not orthonormal there, so terms that differ in it alone overlap.
    """
    basis, terms = fit.basis, fit.terms
    shifts = fit.coefficients.new_zeros(SEGMENTS, *fit.coefficients.shape)
    for column in np.unique(basis.column_of[terms[terms > 0]]):
        is_own = basis.column_of[terms] == column
        own = (terms * is_own).sum(1)
        functions, place = np.unique(own, return_inverse=True)
        values = (basis(some, functions) for some in x.tensor_split(SEGMENTS))
        grams = torch.stack([each @ each.T / each.shape[1] for each in values])
        family = np.unique(np.sort(terms * ~is_own), axis=0, return_inverse=True)[1].ravel()
        overlap = (family[:, None] == family) * (own > 0) * np.where(own > 0, 1.0, 2.0)[:, None]
        index, weights = (torch.from_numpy(each).to(x.device) for each in (place, overlap))
        shifts += ((grams - grams.mean(0))[:, index[:, None], index] * weights) @ fit.coefficients
    return shifts


def _segment_means(values: Tensor) -> Tensor:
    means = torch.stack([some.mean(0) for some in values.tensor_split(SEGMENTS)])
    return means - means.mean(0) + values.mean(0)
