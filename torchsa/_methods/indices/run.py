"""`indices`: from the accuracy that is asked for to a result."""

import inspect
from typing import Any, Unpack

from torchsa._api.problem import Problem, factors_of
from torchsa._api.result import Result
from torchsa._api.study import study_result
from torchsa._checks import known_keywords, number_between, switch, whole_number
from torchsa._engine.options import LongOptions
from torchsa._engine.run_study import DEFAULT_BUDGET
from torchsa._methods.indices.course import IndicesCourse
from torchsa._methods.indices.dependent import dependent_indices
from torchsa._methods.indices.noisy import noisy_indices
from torchsa._methods.indices.schedule import Goal
from torchsa._methods.indices.surrogate.course import SurrogateCourse
from torchsa._methods.sobol.run import sobol
from torchsa._models.model import ModelFunction
from torchsa._wording import either, option


def indices(
    model: ModelFunction,
    problem: Problem,
    *,
    tol: float | None = 0.01,
    rtol: float | None = None,
    max_evaluations: int | None = None,
    gradients: bool | None = None,
    surrogate: ModelFunction | str | None = None,
    noisy: bool = False,
    **options: Unpack[LongOptions],
) -> Result:
    """First-order and total Sobol' indices to a stated accuracy, from as few runs as it can.

    It fits each factor's main effect, stops each factor when it is known, and lets gradients stand
    in for runs where they prove good enough. docs/indices.md has the method and its limits. The
    strategy may improve between releases; within one, a seed repeats the result.

    Args:
        model: A callable from `[rows, k]` to `[rows, *output_shape]`.
        problem: The factors. If some are dependent, the result has full and independent indices,
            which docs/dependence.md explains.
        tol: The 95% half-width that every index is to have at most.
        rtol: Or this share of the factor's total index, if that is larger. With `tol=None` it
            holds alone. With neither, the result is the best that `max_evaluations` buys.
        max_evaluations: The budget of runs, in which a gradient counts as three. It is 100
            million unless given. When it is spent, the result has `converged=False`.
        gradients: None takes them if the model has them and there are many more factors than
            outputs. True insists on them, and False forbids them.
        noisy: True gives the indices of a stochastic model's mean output, and `noise_share`.
            It does not go with `rtol` or gradients; see docs/stochastic.md.
        surrogate: A cheap model that is close to this one, or "chaos" to fit one on the way. The
            indices are still the model's own; see docs/costly-models.md.
        **options: `seed`, `device`, `dtype`, `batch_size`, `on_invalid`, `progress`, `shortcut`,
            `output_names`, `checkpoint`, `checkpoint_seconds`, `check_model`, `resume` and
            `process_group`, as for `sobol`.

    Returns:
        A result with `first_order`, `total_order`, `mean_dimension`, and each factor's `blocks`.
        `evaluations` and `gradient_evaluations` say what it spent.

    Examples:
        >>> import torchsa as sa
        >>> f = sa.functions.ishigami()
        >>> result = sa.indices(f, f.problem, tol=0.002, seed=0)
        >>> result.converged, [round(index, 2) for index in result.total_order.tolist()]
        (True, [0.56, 0.44, 0.24])
    """
    _refuse_unknown(options)
    factors, goal = factors_of(problem, "any"), _goal(tol, rtol, max_evaluations)
    gradients, noisy = switch("gradients", gradients, may_be_none=True), switch("noisy", noisy)
    if factors.dependence:
        unsupported = {"gradients": gradients, "noisy": noisy, "surrogate": surrogate}
        return dependent_indices(model, factors, goal, options, unsupported)
    if noisy and surrogate is not None:
        raise ValueError(
            f"{option('surrogate')} does not go with {option('noisy', True)}: no surrogate "
            "predicts the noise, which is what costs the runs. Leave it out."
        )
    if noisy:
        return noisy_indices(model, factors, goal, gradients, options)
    course = IndicesCourse(factors, goal, gradients)
    given: Any = options
    if surrogate is not None:
        helped = SurrogateCourse(factors, course, surrogate)
        return study_result(model, helped.first_analysis, given, course=helped)
    return study_result(model, course.first_analysis, given, course=course)


def _refuse_unknown(options: LongOptions) -> None:
    if "n" in options:
        raise ValueError(
            f"indices chooses its own size. In place of {either('n', '-n')}, give "
            f"{option('tol')} or {option('max_evaluations')}."
        )
    known = LongOptions.__annotations__
    for name in options:
        if name not in known and name in inspect.signature(sobol).parameters:
            raise TypeError(
                f"indices has no option {name!r}, as it chooses its own design. sobol() has it."
            )
    known_keywords(options, known)


def _goal(tol: float | None, rtol: float | None, max_evaluations: int | None) -> Goal:
    goal = Goal(
        None if tol is None else number_between("tol", tol, 0),
        None if rtol is None else number_between("rtol", rtol, 0),
        DEFAULT_BUDGET
        if max_evaluations is None
        else whole_number("max_evaluations", max_evaluations),
    )
    if goal.is_open and max_evaluations is None:
        raise ValueError("With tol=None, give rtol or max_evaluations, so that the study can end.")
    return goal
