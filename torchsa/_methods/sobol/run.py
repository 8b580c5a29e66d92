"""`sobol`: a pick-freeze study from its arguments to its result."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Unpack

from torchsa._checks import MAX_POINTS, number_between, whole_number
from torchsa._engine.model import Model
from torchsa._engine.model_runs import ModelRuns
from torchsa._engine.options import RunOptions
from torchsa._engine.study import Study
from torchsa._engine.team import Team
from torchsa._inputs.problem import Problem
from torchsa._io.checkpoint import Snapshot, read_checkpoint
from torchsa._methods.sobol.analysis import report_indices
from torchsa._methods.sobol.design import SobolDesign
from torchsa._methods.sobol.history import step_tensors, steps_of, widest_half_width
from torchsa._results.result import Result
from torchsa._sampling.seeds import resolve_seed

TOL_REPLICATES = 16
DEFAULT_BUDGET = 100_000_000


def sobol(
    model: Model,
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
    process_group: Any = None,
    differentiable: bool = False,
    **options: Unpack[RunOptions],
) -> Result:
    """First-order and total Sobol' indices of each group, from n(groups + 2) model runs.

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
        process_group: A `torch.distributed` group whose ranks all make this call and share it.
        differentiable: Keep the graph, so that indices carry gradients to the model's parameters.
        **options: `seed`, `device`, `dtype`, `batch_size`, `on_invalid`, `progress`, `shortcut`
            and `output_names`, as for every method; see docs/reference.md.
    """
    team = Team(process_group)
    with team.deferring_interrupts(), ExitStack() as stack:
        with team.together():
            is_long = {
                "tol": tol,
                "resume": resume,
                "checkpoint": checkpoint,
                "process_group": process_group,
            }
            _check_combination(is_long, transform, sampler, differentiable)
            if differentiable and options.get("on_invalid") == "drop":
                raise ValueError(
                    "differentiable=True does not go with on_invalid='drop', since a failed run "
                    "makes the gradients NaN. Narrow the factors to where the model works."
                )
            tol = None if tol is None else number_between("tol", tol, 0)
            if checkpoint_seconds != 0:
                number_between("checkpoint_seconds", checkpoint_seconds, 0)
            path = None if checkpoint is None else Path(checkpoint).expanduser().absolute()
            stored, source = _stored_state(path if team.rank == 0 else None, resume)
        # The other ranks get the state itself from the first, once it has been checked.
        header, fresh_seed = team.leaders((stored and stored.header, resolve_seed(None)))

        with team.together():
            earlier = header["identity"] if header else {"seed": fresh_seed}
            seed = earlier["seed"] if options.get("seed") is None else options.get("seed")
            if header and tol is not None and not earlier["replicates"]:
                raise ValueError(
                    "tol can only go on with a study that began with tol or replicates, and this "
                    "one did not. Extend it with a larger n, or start a new one."
                )
            if replicates is None:
                replicates = earlier.get("replicates") or (None if tol is None else TOL_REPLICATES)
            design = SobolDesign(
                problem,
                n,
                seed,
                second_order=second_order,
                pair_totals=pair_totals,
                totals_only=totals_only,
                subsets=subsets,
                interactions=interactions,
                estimator=estimator,
                centered=centered,
                transform=transform,
                sampler=sampler,
                scramble=scramble,
                pairing=pairing,
                replicates=replicates,
                scheme=scheme,
                resamples=resamples,
                triplet=triplet,
            )
            if header and tol is not None:
                design.n = max(design.n, header["n"])
            if header and sampler == "latin_hypercube" and design.n != header["n"]:
                raise ValueError(
                    f"A Latin hypercube cannot be resized: this one has n={header['n']}."
                )
            budget = _budget(design, max_evaluations)
            runs = stack.enter_context(
                ModelRuns(
                    model,
                    design,
                    options,
                    log=transform == "log",
                    is_ranked=transform == "rank",
                    differentiable=differentiable,
                )
            )
            if transform == "rank":
                return design._analyze_at_once(runs)
            choices = design._choices
            study = Study(
                runs,
                design._reducer,
                choices.replicates,
                team,
                path,
                checkpoint_seconds,
                choices.takes_hidden,
            )
            if stored is not None:
                study.restore(stored, source)
        study.agree((design.n, tol, budget, path is None))
        with study.saving():
            result = (
                _run(design, runs, study)
                if tol is None
                else _grow(design, runs, study, team, tol, budget)
            )
        result.history = steps_of(study.extras, result)
        result._snapshot = None if differentiable else study.snapshot()
        return result


def _run(design: SobolDesign, runs: ModelRuns, study: Study) -> Result:
    study.run()
    return report_indices(design, runs, study.sums).result()


def _grow(
    design: SobolDesign, runs: ModelRuns, study: Study, team: Team, tol: float, budget: int
) -> Result:
    """Double the study for as long as `tol` asks and the budget allows."""
    while True:
        study.run()
        report = report_indices(design, runs, study.sums)
        step = report.result(quiet=True)
        study.extras |= step_tensors(step)
        widest = team.leaders(widest_half_width(step))
        if not widest > tol or 2 * design.evaluations > budget or 2 * design.n > MAX_POINTS:
            break
        design.n *= 2
    shortfall = (
        f"Not converged: after {design.evaluations:,} runs the widest 95% half-width is "
        f"{widest:.2g}, above tol={tol:g}. Raise max_evaluations and resume the study."
    )
    return report.result([shortfall] * (widest > tol), converged=widest <= tol)


def _check_combination(
    is_long: dict[str, Any], transform: str | None, sampler: str, differentiable: bool
) -> None:
    used = [name for name, value in is_long.items() if value is not None]
    if transform == "rank" and (used or differentiable):
        raise ValueError(
            "transform='rank' needs all outputs kept at once and has no gradient, so it does not "
            f"go with {[*used, 'differentiable'][0]}. Use transform='log', which streams."
        )
    if differentiable and used:
        raise ValueError(f"differentiable=True keeps one graph, so it does not go with {used[0]}.")
    if sampler == "latin_hypercube" and "tol" in used:
        raise ValueError("A Latin hypercube cannot grow, as tol needs. Use sampler='sobol'.")


def _stored_state(path: Path | None, resume: Result | None) -> tuple[Snapshot | None, str]:
    """The state to go on from, and what to call it in a message."""
    if resume is not None and not (isinstance(resume, Result) and resume._snapshot):
        raise ValueError(
            "resume must be a result that sobol() returned in this program. To extend a study "
            "in another one, use checkpoint=path."
        )
    saved = None if path is None else read_checkpoint(path)
    given = None if resume is None else resume._snapshot
    # Only the same study's later state may take a checkpoint's place.
    if saved and not (given and given.continues(saved)):
        return saved, f"The checkpoint {path}"
    return given, "The result to resume"


def _budget(design: SobolDesign, max_evaluations: int | None) -> int:
    if max_evaluations is None:
        return DEFAULT_BUDGET
    budget = whole_number("max_evaluations", max_evaluations)
    if design.evaluations > budget:
        raise ValueError(
            f"n={design.n} takes {design.evaluations:,} runs, which is past "
            f"max_evaluations={budget:,}. Lower n or raise the budget."
        )
    return budget
