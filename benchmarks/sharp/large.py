"""The tables for the network of many factors: error, runs, time and memory."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from benchmarks.harness import Entry, Measurement, side_by_side
from benchmarks.report import print_table
from benchmarks.sharp.scores import median_shares
from benchmarks.sharp.studies import (
    AUTOMATIC,
    BLACK_BOX,
    FITTED,
    PLAIN,
    Findings,
    Method,
    Pool,
    exact_of,
    model_of,
    studies,
    study,
)

SEEDS = 3  # a study has thousands of indices, so few will do
N, TOL, RTOL, RTOL_BUDGET = 1024, 0.005, 0.1, 8_000_000
GROWTH, GROWTH_DECAY, GROWTH_TOL, GROWTH_SEEDS = 10, 0.5, 0.01, 2
ALONE_ROWS, ALONE_VALUES = 2**15, 2**19  # a call's inputs take the same room in the cache at any k
SPENDING = ["Cost", "Gradients", "Certified", "Covered"]


def show_fitted(pool: Pool, seeds: range, k: int) -> None:
    seeds, rows = seeds[:SEEDS], []
    methods = [PLAIN, FITTED, FITTED.given(replicates=8)]
    for decay, method in itertools.product((0, 0.5, 1), methods):
        exact, errors = (
            exact_of((k, decay)),
            studies(pool, (k, decay), method.given(n=N), seeds).errors,
        )
        shares = (f"{share:.1%}" for share in median_shares(errors, exact))
        rows.append([decay, method, *shares, f"{((errors + exact)[:, 0] < 0).mean():.0%}"])
    print(
        f"The network with k={k:,} at n={N:,}: the median error as a share of the factor's total "
        f"index, over {len(seeds)} seeds.\n"
    )
    print_table(["Decay", "Method", "First order", "Total", "Negative first-order indices"], rows)


def show_relative(pool: Pool, seeds: range, k: int) -> None:
    seeds, rows = seeds[:SEEDS], []
    for method in BLACK_BOX, AUTOMATIC:
        method = method.given(tol=None, rtol=RTOL)
        found = studies(pool, (k, 0), method.given(max_evaluations=RTOL_BUDGET), seeds)
        within = (abs(found.errors) <= RTOL * exact_of((k, 0))[1]).mean()
        rows.append([method, *spending(found), f"{within:.1%}"])
    print(f"The network with k={k:,} and decay 0, over {len(seeds)} seeds.\n")
    print_table(["Method", *SPENDING, "Errors within `rtol`"], rows)


def show_certified(seeds: range, k: int) -> None:
    methods = [each.given(tol=TOL) for each in (PLAIN.given(n=256), BLACK_BOX, AUTOMATIC)]
    rows = []
    for decay in 0.5, 1:
        timed = take_turns([study_entry(k, decay, method, seeds) for method in methods], seeds)
        plain = findings(timed[0])
        for method, one in zip(methods, timed, strict=True):
            found = findings(one)
            fewer = np.median(plain.cost) / np.median(found.cost)
            row = [decay, method, *spending(found), f"{abs(found.errors).max():.4f}"]
            row += [f"{fewer:,.1f}×", seconds(one), f"{timed[0].warm / one.warm:.1f}×"]
            rows.append([*row, f"{one.megabytes:,.0f}"])
    print(
        f"The network with k={k:,}, over {len(seeds[:SEEDS])} seeds. {threads()} "
        "Memory is the peak above the imports.\n"
    )
    more = ["Largest error", "Fewer runs", "Seconds", "Faster", "Peak, MB"]
    print_table(["Decay", "Method", *SPENDING, *more], rows)


def show_growth(seeds: range, k: int) -> None:
    seeds, sizes, alone = seeds[:GROWTH_SEEDS], (k, GROWTH * k), f"{__name__}:network_alone"
    pairs = {f"The network alone, {ALONE_ROWS:,} rows": [Entry(alone, [size]) for size in sizes]}
    for method in BLACK_BOX.given(tol=GROWTH_TOL), AUTOMATIC.given(tol=GROWTH_TOL):
        pairs[str(method)] = [study_entry(size, GROWTH_DECAY, method, seeds) for size in sizes]
    rows = []
    for title, entries in pairs.items():
        small, large = timed = take_turns(entries, seeds)
        costs = " / ".join(f"{np.median(findings(x).cost):,.0f}" for x in timed if x.answer)
        growth = f"{large.warm / small.warm:.1f}×"
        rows.append([title, *map(seconds, timed), growth, costs, f"{large.megabytes:,.0f}"])
    print(f"The network with decay {GROWTH_DECAY}. {threads()}\n")
    columns = [f"Seconds, k={size:,}" for size in sizes]
    print_table(["Work", *columns, "Growth", "Costs", f"Peak at k={sizes[1]:,}, MB"], rows)


def spending(found: Findings) -> list[str]:
    cost = f"{np.median(found.cost):,.0f}"
    if np.ptp(found.cost):
        cost += f" ({found.cost.min():,}–{found.cost.max():,})"
    covered = ((found.lows <= 0) & (found.highs >= 0)).mean()
    certified = f"{found.converged.sum()} of {len(found.converged)}"
    return [cost, f"{np.median(found.gradients):,.0f}", certified, f"{covered:.1%}"]


def threads() -> str:
    return f"Threads: {torch.get_num_threads()}."


def seconds(timed: Measurement) -> str:
    return timed.cap or f"{timed.warm:.3g}"


def take_turns(entries: Sequence[Entry], seeds: range) -> list[Measurement]:
    """A cold run, and a warm turn for each further seed."""
    named = {str(place): entry for place, entry in enumerate(entries)}
    return list(side_by_side(named, sittings=1, rounds=len(seeds[:SEEDS]) - 1).values())


def study_entry(k: int, decay: float, method: Method, seeds: range) -> Entry:
    return Entry(f"{__name__}:next_study", [k, decay, method, list(seeds[:SEEDS])])


def findings(timed: Measurement) -> Findings:
    if timed.answer is None:
        raise RuntimeError(f"A study was stopped, {timed.cap}. Try a smaller --k.")
    return Findings.stacked(timed.answer)


def next_study(k: int, decay: float, method: list[Any], seeds: list[int]) -> Callable[[], Any]:
    """A job that takes the seeds in turn, and returns the findings of all that it has taken."""
    exact_of((k, decay))  # now, so that it is not timed
    turns, found = itertools.cycle(seeds), {}

    def job() -> Any:
        seed = next(turns)
        found[seed] = [np.asarray(x).tolist() for x in study((k, decay), Method(*method), seed)]
        return list(found.values())

    return job


def network_alone(k: int) -> Callable[[], None]:
    network, x = model_of((k, GROWTH_DECAY)), torch.randn(max(ALONE_VALUES // k, 1), k)

    def job() -> None:
        for start in range(0, ALONE_ROWS, len(x)):
            network(x[: ALONE_ROWS - start])

    return job
