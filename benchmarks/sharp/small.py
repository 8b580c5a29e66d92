"""The tables for the held-out functions: error at equal runs, and coverage."""

from collections.abc import Sequence

import numpy as np
from scipy.stats import gmean

from benchmarks.report import print_table
from benchmarks.sharp.held_out import HARD, HELD_OUT, ROUGH, SMOOTH
from benchmarks.sharp.scores import coverage, rms_errors
from benchmarks.sharp.studies import (
    AUTOMATIC,
    FITTED,
    PLAIN,
    Method,
    Pool,
    Subject,
    size_of,
    studies,
    title_of,
)

N, REPLICATES, EQUAL_RUNS_SEEDS = 1024, 8, 40
TOL, BUDGET = 0.02, 2**18
RARE = "Acts once in 1,000 runs"
RARE_N = 2**14  # a fixed design can say nothing of an event that its rows do not meet
HEAVY, HEAVY_TOL = (RARE, "Lognormal tail"), 0.05  # so that `tol` ends them, and not the budget
NETWORK = (100, 0.5)
MISLEADING_GRADIENTS = ("Hidden jump", "Detached term", "Discrete factors")


def rows_for(subject: Subject) -> int:
    return RARE_N if subject == RARE else N


def tol_for(subject: Subject) -> float:
    return HEAVY_TOL if subject in HEAVY else TOL


def show_equal_runs(pool: Pool, seeds: range) -> None:
    seeds, rows, gains = seeds[:EQUAL_RUNS_SEEDS], [], {}
    for name in HELD_OUT:
        n, k = rows_for(name), size_of(name)
        design = {"n": n, "replicates": REPLICATES}
        budget = {"tol": None, "max_evaluations": n * (k + 2)}
        methods = [each.given(**design) for each in (PLAIN, FITTED)]
        methods.append(AUTOMATIC.given(**budget))  # which takes no gradients at this k
        plain, *others = (studies(pool, name, method, seeds) for method in methods)
        errors = rms_errors(plain.errors)
        gains[name] = [errors / (rms_errors(x.errors) if x else np.nan) for x in others]
        spent = " / ".join(f"{x.cost.mean() / plain.cost.mean():.0%}" for x in others[1:] if x)
        errors_cell = "{:.1e} / {:.1e}".format(*errors)
        rows.append([name, k, f"{n * (k + 2):,}", errors_cell, *map(times, gains[name]), spent])
    for title, names in ("smooth and rough", SMOOTH | ROUGH), ("hard", HARD), ("all", HELD_OUT):
        means = gmean([gains[name] for name in names])
        rows.append([f"**Geometric mean, {title}**", "", "", "", *map(times, means), ""])
    rows.append(["**Least**", "", "", "", *map(times, np.min(list(gains.values()), 0)), ""])
    print(
        f"Root-mean-square error, first-order / total, of `sobol(replicates={REPLICATES})` over "
        f"{len(seeds)} seeds, and how many times lower it is with the same runs to spend.\n"
    )
    titles = ['`estimator="fitted"`', AUTOMATIC]
    print_table(["Function", "k", "Runs", "Error", *titles, "Spent by `indices`"], rows)


def times(gains: np.ndarray) -> str:
    return " / ".join(f"{gain:,.2f}×" if gain < 10 else f"{gain:,.0f}×" for gain in gains)


def show_coverage(pool: Pool, seeds: range) -> None:
    certified, subjects = AUTOMATIC.given(max_evaluations=BUDGET), [*HELD_OUT, NETWORK]
    show_intervals(pool, seeds, certified, subjects)
    show_intervals(pool, seeds, certified.given(gradients=True), MISLEADING_GRADIENTS)
    show_intervals(pool, seeds, FITTED.given(replicates=REPLICATES), subjects)


def show_intervals(pool: Pool, seeds: range, method: Method, subjects: Sequence[Subject]) -> None:
    is_adaptive, rows = method.name == "indices", []
    header = ["Function", "k", "`tol`" if is_adaptive else "`n`", "Covered", "Worst index"]
    header += ["Width over need (widest)", "Median cost"]
    if is_adaptive:
        header += ["Certified", "Used gradients"]
    for subject in subjects:
        size = {"tol": tol_for(subject)} if is_adaptive else {"n": rows_for(subject)}
        row = [title_of(subject), size_of(subject), *size.values()]
        if found := studies(pool, subject, method.given(**size), seeds):
            score = coverage(found)
            row += [f"{score.overall:.1%}", f"{score.worst:.1%}"]
            row += [f"{score.width:.2f}× ({score.widest:,.1f}×)", f"{np.median(found.cost):,.0f}"]
            if is_adaptive:
                row += [f"{found.converged.mean():.0%}", f"{(found.gradients > 0).mean():.0%}"]
        rows.append(row + ["refused"] * (len(header) - len(row)))
    print(f"95% intervals of {method}, seeds {seeds[0]} to {seeds[-1]}.\n")
    print_table(header, rows)
