"""`chaos`: from existing runs to a result."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch

from torchsa._api.problem import Problem, factors_of
from torchsa._api.result import Result, result_of
from torchsa._checks import whole_number
from torchsa._engine.options import OnInvalid
from torchsa._inputs.factors import Factors
from torchsa._inputs.seed import are_seeds
from torchsa._inputs.shown import result_settings
from torchsa._methods.chaos import doubts
from torchsa._methods.chaos.curves import add_curves
from torchsa._methods.chaos.errors import add_share
from torchsa._methods.chaos.expansion import Expansion
from torchsa._methods.chaos.fit import MOST_ORDER, fitted, require_few_columns
from torchsa._methods.chaos.rows import in_order_of, rows_and_laws
from torchsa._methods.chaos.shares import TermShares, credits, missed_alone
from torchsa._methods.given.dataset import DataSet, variance_shares
from torchsa._methods.given.structure import row_structure
from torchsa._methods.sobol.measures import SOBOL
from torchsa._results.measures import (
    FIRST_ORDER,
    GRID,
    MAIN_EFFECT,
    TOTAL_ORDER,
    Flag,
    Measure,
    Method,
    aggregate,
)
from torchsa._results.report import Report

SHAPLEY = FIRST_ORDER._replace(
    name="shapley", meaning="its share with an even part of each of its interactions"
)
SHARES = FIRST_ORDER, TOTAL_ORDER, SHAPLEY
FIT_ERROR = Measure("fit_error", "the share of the variance that the fit misses on new rows", ())
PAIRS = SOBOL.measure_of["second_order"]
CHAOS = Method(
    "chaos",
    (*SHARES, *map(aggregate, SHARES), PAIRS, FIT_ERROR, MAIN_EFFECT, GRID),
    (Flag("max_order", "the most columns in one term of the expansion", commands="data"),),
)


def chaos(
    x: Any,
    y: Any,
    problem: Problem | None = None,
    *,
    max_order: int | None = None,
    names: Iterable[str] | None = None,
    categorical: Iterable[str | int] | None = None,
    seed: int | None = None,
    device: torch.device | str | None = None,
    on_invalid: OnInvalid = "raise",
    output_names: Sequence[str] | None = None,
) -> Result:
    """Sobol' indices and Shapley effects from existing runs, by a sparse polynomial expansion.

    It fits y ≈ Σ cₐ ψₐ(x), where each ψₐ is a product of the factors' orthonormal functions, so
    that cₐ² is that term's variance. It chooses the degrees and the terms by itself, and the
    intervals widen by what the fit misses. docs/costly-models.md has the method and its limits.

    Args:
        x: An array, tensor, list of rows or data frame, `[rows, k]`.
        y: The outputs of those rows, matched by position, `[rows, *output_shape]`.
        problem: The factors' distributions and groups. A frame's columns are matched to it by
            name. Without it, each column has the distribution of its own values.
        max_order: The most columns in one term: 1 for an additive fit, 2 for pairs. At most 8.
        names: Without a problem, the columns' names. By default a frame's own, else x1, x2, ....
        categorical: Without a problem, the columns whose numbers are labels, as for `from_data`.
        seed: Deals the rows into folds. None draws a seed and records it.
        device: Where to compute. By default where y is, or else x.
        on_invalid: "raise" or "drop", for rows with a value that is missing or not finite.
        output_names: One name for each output. By default a frame's own.

    Returns:
        A result with `first_order`, `total_order`, `second_order`, `shapley`, `fit_error`, the
        curves `main_effect` over `grid`, and `model`, the expansion as a `torch.nn.Module`.

    Examples:
        >>> import torchsa as sa
        >>> f = sa.functions.ishigami()
        >>> x = sa.SobolDesign(f.problem, 256, seed=0).samples()[::5]
        >>> result = sa.chaos(x, f(x), f.problem, seed=0)
        >>> result.total_order.numpy().round(4), bool(result.fit_error < 1e-9)
        (array([0.5576, 0.4424, 0.2437]), True)
    """
    order = MOST_ORDER if max_order is None else whole_number("max_order", max_order, 1, MOST_ORDER)
    factors = None if problem is None else factors_of(problem)
    if factors is not None:
        if names is not None or categorical is not None:
            raise ValueError("The problem has the names and categories. Leave out those arguments.")
        x, names = in_order_of(factors, x), factors.names
        categorical = [i for i, marginal in enumerate(factors.marginals) if marginal.labels]
    data = DataSet(x, y, names, categorical, seed, device, on_invalid, output_names)
    require_few_columns(len(data.columns))
    rows, laws = rows_and_laws(data, factors)
    columns = [column.name for column in data.columns]
    group_of = range(len(laws)) if factors is None else factors.group_of
    report = _blank_report(data, factors, max_order)
    scores, deviation = data.standard_scores(report)
    fit = fitted(laws, rows, scores.T, order)

    shares, credit = TermShares(fit, rows, factors is None), credits(fit.basis, fit.terms, group_of)
    seeds = () if factors is None else np.flatnonzero(are_seeds(factors.distributions))
    missed, weights = missed_alone(fit, rows, group_of, seeds), variance_shares(deviation)
    for name in credit:
        lacking = missed if name == "first_order" else fit.misfit
        add_share(report, name, shares.effect(credit[name], lacking), shares.whole, weights)
    shares.add_pairs(report, credit["total_order"])
    sizes, law_of = np.bincount(group_of), dict(zip(group_of, laws, strict=True))
    single = [law_of[group] if size == 1 else None for group, size in enumerate(sizes)]
    add_curves(report, shares, single, credit["first_order"], missed, deviation)
    coefficients = fit.coefficients * deviation
    coefficients[0] += report.findings["mean"].value
    shares.add_moments(report, deviation)

    found = [
        doubts.poor_fit(fit.misfit),
        doubts.dependence(rows, laws, columns) or doubts.other_variance(fit, scores.T),
        doubts.REPEATED_ROWS if row_structure(data.columns, data.rows) == "repeated" else None,
    ]
    report.warnings += filter(None, found)
    report.remarks.append(f"The expansion has {len(fit.terms):,} terms.")
    result = result_of(report.finished())
    result.model = Expansion(fit.basis, fit.terms, coefficients.view(-1, *data.outputs.shape))
    return result


def _blank_report(data: DataSet, factors: Factors | None, max_order: int | None) -> Report:
    categories = data.categories if factors is None else dict(factors.categories)
    report = data.report(CHAOS, {"max_order": max_order, "categories": categories})
    if factors is not None:
        report.findings.names = factors.group_names
        report.findings.settings |= result_settings(factors)
    return report
