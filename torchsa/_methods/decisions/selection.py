"""Which factors to fix: to simplify a model, or to cut the variance of its output."""

from collections.abc import Mapping
from typing import Unpack

import torch

from torchsa._api.problem import Problem, factors_of
from torchsa._api.result import Result
from torchsa._checks import number_between, warn
from torchsa._devices import HOST
from torchsa._engine.options import RunOptions
from torchsa._inputs.quantiles import quantile_map
from torchsa._methods.decisions.fixing_error import constants_of, fixing_analysis
from torchsa._methods.decisions.outcomes import FactorFixing, VarianceCutting
from torchsa._methods.decisions.search import DRAWING, MEASURING, Search
from torchsa._models.model import ModelFunction
from torchsa._sampling.random import MonteCarloPoints

LEVELS = (0.5, 0.25, 0.75)
DRAWS = 5  # one level for all factors can add up their biases, where random values cancel


def factor_fixing(
    model: ModelFunction,
    problem: Problem,
    n: int = 4096,
    *,
    budget: float,
    values: Mapping[str, float] | None = None,
    replicates: int | None = None,
    **options: Unpack[RunOptions],
) -> FactorFixing:
    """The largest set of groups found that can be fixed within an error budget.

    Args:
        model: A callable from `[rows, k]` to `[rows, *output_shape]`.
        problem: The factors. A group is fixed whole or not at all.
        n: Base rows of each step, best a power of two.
        budget: The most that the expected error, twice the set's total index, may be for any
            output: a share of its variance. The upper end of the 95% interval must meet it.
        values: Where to hold factors, should they be chosen. The others go to their medians or,
            if those give more than the expected error, to the best of a few other places.
        replicates: Take the intervals from this many independent scrambles, as in `sobol`.
        **options: The run options of every method; see docs/reference.md.

    Returns:
        The set's `names` (none if no set qualifies), its `total_order` with its `interval`,
        `expected_error`, `error_bound(probability)`, the `values` with the `error` measured at
        them, and the reduced `problem`.

    Examples:
        >>> import torchsa as sa
        >>> f = sa.functions.linear([1, 2, 0.1])
        >>> fixing = sa.factor_fixing(f, f.problem, budget=0.01, seed=0)
        >>> fixing.values, fixing.problem.group_names
        ({'x3': 0.5}, ('x1', 'x2', 'fixed'))

    References:
        Sobol' et al. (2007); see docs/bibliography.md.
    """
    budget, given = number_between("budget", budget, 0, 1), {}
    if values is not None:
        factors = factors_of(problem)
        given = constants_of(factors.fix(values), factors.columns(values))
    search = Search(model, problem, n, replicates, budget / 2, options)
    groups, confirmed = search.largest_set()
    total, (low, high) = confirmed.subset_total[0], confirmed.interval("subset_total")
    if groups:
        fixed, measured, notes = _best_values(search, groups, given, confirmed)
        error, error_interval = measured.error, measured.interval("error")
        if (worst := float(search.worst(error[None]))) > budget:
            notes.append(
                f"At the values chosen the error is {worst:.3g}, over the budget of {budget:g}, "
                "which the set meets only on average. Pass other values, or lower the budget."
            )
            warn(notes[-1])
    else:
        fixed, error, error_interval = {}, total, (low[0], high[0])
        errors = 2 * search.worst(search.screening.total_order)
        least = min(search.groups, key=errors.tolist().__getitem__, default=0)
        notes = [
            "No factor can be fixed within the budget, once its interval is allowed for. The "
            f"nearest is {problem.group_names[least]!r}, with an expected error of "
            f"{errors[least]:.3g}. Raise the budget, or n if that is close."
        ]
    return FactorFixing(
        names=tuple(problem.group_names[group] for group in sorted(groups)),
        total_order=total,
        interval=(low[0], high[0]),
        values=fixed,
        error=error,
        error_interval=error_interval,
        problem=problem.fix(fixed) if fixed else problem,
        budget=budget,
        evaluations=search.evaluations,
        seed=search.seed,
        notes=(*notes, *search.screening.notes),
    )


def variance_cutting(
    model: ModelFunction,
    problem: Problem,
    n: int = 4096,
    *,
    target: float,
    replicates: int | None = None,
    **options: Unpack[RunOptions],
) -> VarianceCutting:
    """A smallest set of groups found whose fixing brings the expected variance under a target.

    The share expected to remain is E(Var(Y | the set)) / V, the total index of all other groups.

    Args:
        model: A callable from `[rows, k]` to `[rows, *output_shape]`.
        problem: The factors. A group is fixed whole or not at all.
        n: Base rows of each step, best a power of two.
        target: The share of each output's present variance that may remain, on average over
            where the set is fixed. The upper end of the 95% interval must meet it.
        replicates: Take the intervals from this many independent scrambles, as in `sobol`.
        **options: The run options of every method; see docs/reference.md.

    Returns:
        The set's `names`, its `closed_index`, and the share `remaining` with its `interval`.

    Examples:
        >>> import torchsa as sa
        >>> f = sa.functions.linear([1, 2, 3])
        >>> cutting = sa.variance_cutting(f, f.problem, target=0.1, seed=0)
        >>> cutting.names, round(cutting.remaining.item(), 2)
        (('x2', 'x3'), 0.07)

    References:
        Saltelli et al. (2008); see docs/bibliography.md.
    """
    target = number_between("target", target, 0, 1)
    search = Search(model, problem, n, replicates, target, options)
    free, confirmed = search.largest_set()
    low, high = confirmed.interval("subset_total")
    if (left := float(search.worst(high))) > target:
        raise ValueError(
            f"No set meets target={target:g}: with every factor fixed, up to {left:.3g} of the "
            "variance remains. Remove the model's own noise, or raise the target or n."
        )
    everything = "No smaller set was found to meet the target: every factor has to be fixed."
    notes = search.screening.notes
    return VarianceCutting(
        names=tuple(problem.group_names[group] for group in sorted({*search.groups} - {*free})),
        remaining=confirmed.subset_total[0],
        interval=(low[0], high[0]),
        target=target,
        evaluations=search.evaluations,
        seed=search.seed,
        notes=notes if free else (everything, *notes),
    )


def _best_values(
    search: Search, groups: list[int], given: dict[str, float], confirmed: Result
) -> tuple[dict[str, float], Result, list[str]]:
    """Values for the groups' factors, the error at them, and a note if they are not medians."""
    tried: list[tuple[float, dict[str, float], Result]] = []
    failures = []
    candidates = _candidates(search, set(groups), given)
    for values in candidates:
        seed = search.seed_of(MEASURING)
        analysis = fixing_analysis(search.factors, values, search.n, seed, search.replicates)
        try:
            result = search.run(analysis)
        except ValueError as failure:  # such as sin(x) / x at a median of 0
            failures.append(failure)
            continue
        tried.append((float(search.worst(result.error[None])), values, result))
        if values is candidates[0] and search.worst(result.error - 2 * confirmed.subset_total) <= 0:
            break
    if not tried:
        raise failures[0]
    _, values, result = min(tried, key=lambda trial: trial[0])
    first_error, first_values, _ = tried[0]
    fault = f"an error of {first_error:.3g}" if first_values is candidates[0] else "failed runs"
    note = f"The medians give {fault}, so the values are the best of {len(tried)} places tried."
    return values, search.note_dropped(result), [] if values is candidates[0] else [note]


def _candidates(
    search: Search, groups: set[int], given: dict[str, float]
) -> list[dict[str, float]]:
    """Distinct choices of values for the groups' varying factors, the medians first."""
    factors = search.factors
    draws = MonteCarloPoints(len(factors), 1, search.seed_of(DRAWING)).draw(0, DRAWS, HOST)[:, 0]
    levels = draws.new_tensor(LEVELS)[:, None].expand(-1, len(factors))
    places = quantile_map(factors, HOST, torch.float64)(torch.cat([levels, draws])).tolist()
    columns = {
        name: column
        for column, name in enumerate(factors.names)
        if factors.group_of[column] in groups and not factors.marginals[column].is_constant
    }
    rows = (tuple(given.get(name, place[i]) for name, i in columns.items()) for place in places)
    return [dict(zip(columns, row, strict=True)) for row in dict.fromkeys(rows)]
