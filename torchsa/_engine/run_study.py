"""The one way through a method that streams, from its options to its findings."""

import math
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import torch

from torchsa._checks import known_keywords, number_between, switch, whole_number
from torchsa._engine.analysis import Analysis
from torchsa._engine.checkpoint import Saver, latest_state
from torchsa._engine.growth import grow, history
from torchsa._engine.options import RunOptions, StudyOptions
from torchsa._engine.ranks import Team, as_current
from torchsa._engine.runner import running
from torchsa._engine.study import Course, Study
from torchsa._io.checkpoint import Snapshot
from torchsa._models.model import Model, ModelFunction
from torchsa._results.findings import Findings
from torchsa._sampling.seeds import resolve_seed
from torchsa._wording import option

TOL_REPLICATES = 16
DEFAULT_BUDGET = 100_000_000
SAVE_SECONDS = 60

# From a seed and a number of replicates, which a resumed study takes from its earlier part.
AnalysisMaker = Callable[[int, int | None], Analysis]


def run_study(
    model: ModelFunction,
    make_analysis: AnalysisMaker,
    options: StudyOptions,
    replicates: int | None,
    resumed: Callable[[], Snapshot | None],
    *,
    keeps_graph: bool = False,
    course: Course | None = None,
) -> tuple[Findings, Snapshot]:
    """The findings, and the state to go on from. `resumed` gives any earlier such state.

    A `course` decides what is run, in place of the plan's n and `tol`.

    With several ranks, whatever can fail is done `together`, so that none is left waiting.
    """
    team = Team(options.get("process_group"))
    with team.deferring_interrupts(), ExitStack() as stack:
        if team.size > 1:
            with suppress(ValueError):  # it will be raised again, on every rank
                device, _ = Model(model).placement(options.get("device"), options.get("dtype"))
                stack.enter_context(as_current(device))
        with team.together():
            known_keywords(options, StudyOptions.__annotations__)
            if (tol := options.get("tol")) is not None:
                tol = number_between("tol", tol, 0)
            if (seconds := options.get("checkpoint_seconds", SAVE_SECONDS)) != 0:
                number_between("checkpoint_seconds", seconds, 0)
            check_model = switch("check_model", options.get("check_model", True))
            given = options.get("checkpoint")
            path = None if given is None else Path(given).expanduser().absolute()
            stored = latest_state(path if team.rank == 0 else None, resumed())
        # The other ranks get the state itself from the first, once it has been checked.
        header, fresh_seed = team.broadcast((stored.header if stored else None, resolve_seed(None)))

        with team.together():
            earlier = header["identity"] if header else {"seed": fresh_seed}
            seed = earlier["seed"] if options.get("seed") is None else resolve_seed(options["seed"])
            if replicates is None:
                replicates = earlier.get("replicates") or (None if tol is None else TOL_REPLICATES)
            analysis = make_analysis(seed, replicates)
            n = _size(analysis, header, tol)
            budget = checked_budget(n, analysis.plan.layout.rows, options.get("max_evaluations"))
            runner = stack.enter_context(
                running(
                    model,
                    analysis.plan,
                    _run_options(model, options, team, earlier),
                    analysis.transform,
                    analysis.evaluator,
                    keeps_graph=keeps_graph,
                    save_seconds=seconds if path else math.inf,
                    ranks=team.size,
                )
            )
            study = Study(analysis, runner, team, Saver(path, seconds, stored), n, course)
            if stored is not None:
                source = f"The checkpoint {path}" if stored.path else "The result to resume"
                study.restore(stored, source, check_model)
        study.agree((n, tol, budget, path is None, course and course.goal))
        with study.saving():
            if course is not None:
                return course.run(study).finished(), study.snapshot()
            if tol is None:
                study.run(n)
            findings = (study.report() if tol is None else grow(study, tol, budget)).finished()
        findings.history = history(study.extras, findings, analysis.watched)
        return findings, study.snapshot()


def _size(analysis: Analysis, header: dict[str, Any] | None, tol: float | None) -> int:
    """The blocks to run first: with `tol`, no fewer than an earlier part of the study had."""
    plan = analysis.plan
    if header is None:
        return plan.n
    if not plan.can_grow and plan.n != header["n"]:
        raise ValueError(f"A Latin hypercube cannot be resized: this one has n={header['n']}.")
    if tol is not None and plan.replicates and not header["identity"].get("replicates"):
        raise ValueError(
            "tol can only go on with a study that began with tol or replicates, and this "
            "one did not. Extend it with a larger n, or start a new one."
        )
    return plan.n if tol is None else max(plan.n, header["n"])


def checked_budget(n: int, rows: int, max_evaluations: int | None) -> int:
    if max_evaluations is None:
        return DEFAULT_BUDGET
    budget = whole_number("max_evaluations", max_evaluations)
    if n * rows > budget:
        raise ValueError(
            f"n={n} takes {n * rows:,} runs, which is past {option('max_evaluations')}={budget:,}. "
            "Lower n or raise the budget."
        )
    return budget


def _run_options(model: ModelFunction, options: Any, team: Team, earlier: dict[str, Any]) -> Any:
    own = {name: options[name] for name in RunOptions.__annotations__ if name in options}
    if "dtype" in earlier and own.get("dtype") is None and Model(model).prefers_float64:
        own["dtype"] = getattr(torch, earlier["dtype"].removeprefix("torch."))
    return own if team.rank == 0 else own | {"progress": False}
