"""`sobol`: a pick-freeze study from its arguments to its result."""

import os
from collections.abc import Sequence
from typing import Any, Unpack

from torchsa._api.problem import Problem, factors_of
from torchsa._api.result import Result, result_of
from torchsa._api.study import study_result
from torchsa._engine.analysis import Analysis
from torchsa._engine.options import RunOptions, StudyOptions
from torchsa._engine.run_study import checked_budget
from torchsa._engine.runner import running
from torchsa._methods.sobol.estimators import FITTED
from torchsa._methods.sobol.pick_freeze import PickFreeze
from torchsa._methods.sobol.ranked import ranked_report
from torchsa._methods.sobol.settings import Settings
from torchsa._models.model import ModelFunction
from torchsa._sampling.seeds import resolve_seed
from torchsa._wording import option

# The options that need a study to be a table of sums.
LONG_OPTIONS = ("tol", "resume", "checkpoint", "process_group")


def sobol(
    model: ModelFunction,
    problem: Problem,
    n: int = 4096,
    *,
    second_order: bool = False,
    pair_totals: bool = False,
    totals_only: bool = False,
    subsets: Sequence[Sequence[str]] | None = None,
    interactions: bool = True,
    estimator: str | Sequence[str] = "saltelli2010",
    centered: bool = True,
    transform: str | None = None,
    sampler: str = "sobol",
    scramble: bool = True,
    pairing: bool = True,
    scheme: str = "radial",
    resamples: int = 1,
    triplet: str = "AB",
    replicates: int | None = None,
    tol: float | None = None,
    max_evaluations: int | None = None,
    resume: Result | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60,
    check_model: bool = True,
    process_group: Any = None,
    differentiable: bool = False,
    **options: Unpack[RunOptions],
) -> Result:
    """First-order and total Sobol' indices of each group, from n(groups + 2) model runs.

    The first-order index Sᵢ = Var(E(Y | Xᵢ)) / V is the share of the output's variance V that a
    group causes alone. The total index Tᵢ = E(Var(Y | all but Xᵢ)) / V includes its interactions.
    Take the centred outputs of two samples A and B, and of ABᵢ, which is A with the group's
    columns from B. The default estimates are

        Sᵢ = mean(B · (ABᵢ − A)) / V        Tᵢ = mean((A − ABᵢ)²) / (2V)

    Args:
        model: A callable from `[rows, k]` to `[rows, *output_shape]`.
        problem: The factors, which are taken to be independent.
        n: Base rows, best a power of two. With `tol`, the size to start from.
        second_order: Add `second_order`, at n(2·groups + 2) runs.
        pair_totals: Add `pair_total`, at no extra runs.
        totals_only: Leave out `first_order`, for n(groups + 1) runs.
        subsets: Lists of names, for `subset_closed`, `subset_total` and `subset_interaction`.
        interactions: False leaves out `subset_interaction`, which takes 2^size runs per block.
        estimator: A name, or several to compare on the same runs; see docs/estimators.md.
        centered: False applies the formulas to raw outputs, as the papers do.
        transform: Analyse the outputs' "log", or their "rank", which keeps all of them in memory.
        sampler: "sobol", "monte_carlo" or "latin_hypercube".
        scramble: False gives the plain Sobol' sequence, without its first point.
        pairing: False takes A from the first k dimensions and B from the next k.
        scheme: "radial", or "winding" stairs, which gives totals only.
        resamples: The number of re-sample matrices; more than one gives totals only.
        triplet: "AB" mixes columns of B into A, and "BA" the reverse.
        replicates: Share the n rows among this many independent scrambles, and take the
            intervals from them instead of the bootstrap.
        tol: Double n until every first-order and total index has a 95% half-width within this.
        max_evaluations: The budget of runs; with `tol` it is 100 million unless given.
        resume: An earlier result of the same call, to extend without repeating its runs.
        checkpoint: A file to save the study to, and to resume from if it exists.
        checkpoint_seconds: The time between saves.
        check_model: False resumes even if the model seems to be another, if you can vouch for it.
        process_group: A `torch.distributed` group whose ranks all make this call and share it.
        differentiable: Keep the graph, so that indices carry gradients to the model's parameters.
        **options: `seed`, `device`, `dtype`, `batch_size`, `on_invalid`, `progress`, `shortcut`
            and `output_names`, as for every method; see docs/reference.md.

    Returns:
        A result with `first_order` and `total_order`, `[groups, *output_shape]`, their intervals,
        and whatever else the options ask for.

    Examples:
        In x1·x2 on the unit square, each factor causes 3/7 of the variance, and the pair 1/7.

        >>> import torchsa as sa
        >>> problem = sa.Problem.uniform(2)
        >>> result = sa.sobol(lambda x: x[:, 0] * x[:, 1], problem, tol=0.002, seed=0)
        >>> result.first_order.numpy().round(2), result.total_order.numpy().round(2)
        (array([0.43, 0.43]), array([0.57, 0.57]))

    References:
        Sobol' (1993), Jansen (1999) and Saltelli et al. (2010); see docs/bibliography.md.
    """
    given = locals()
    choices: Any = {name: given[name] for name in Settings.__dataclass_fields__}
    whole: Any = options | {
        name: given[name] for name in StudyOptions.__annotations__ if name in given
    }

    def analysis(seed: int, replicates: int | None) -> Analysis:
        _check_combination(whole, transform, sampler, differentiable)
        settings = Settings(**choices | {"replicates": replicates})
        if differentiable and FITTED in settings.estimator:
            raise ValueError(
                "estimator='fitted' chooses its fit from the runs, which has no gradient, so it "
                "does not go with differentiable=True. Use the default estimator."
            )
        return PickFreeze(factors_of(problem, "in groups"), n, seed, settings).analysis()

    if transform != "rank":
        return study_result(model, analysis, whole, replicates, keeps_graph=differentiable)
    ranked = analysis(resolve_seed(options.get("seed")), replicates)
    checked_budget(ranked.plan.n, ranked.plan.layout.rows, max_evaluations)
    with running(model, ranked.plan, options, ranked.transform) as runs:
        return result_of(ranked_report(ranked, runs).finished())


def _check_combination(
    options: StudyOptions, transform: str | None, sampler: str, differentiable: bool
) -> None:
    used = [name for name in LONG_OPTIONS if options.get(name) is not None]
    if transform == "rank" and (used or differentiable):
        raise ValueError(
            f"{option('transform', 'rank')} needs all outputs kept at once and has no gradient, so "
            f"it does not go with {[*used, 'differentiable'][0]}. Use "
            f"{option('transform', 'log')}, which streams."
        )
    if differentiable and used:
        raise ValueError(f"differentiable=True keeps one graph, so it does not go with {used[0]}.")
    if differentiable and options.get("on_invalid") == "drop":
        raise ValueError(
            "differentiable=True does not go with on_invalid='drop', since a failed run "
            "makes the gradients NaN. Narrow the factors to where the model works."
        )
    if sampler == "latin_hypercube" and "tol" in used:
        raise ValueError("A Latin hypercube cannot grow, as tol needs. Use sampler='sobol'.")
