"""The runs it takes to certify ±0.002, here and in SALib: `python -m benchmarks.stopping`."""

import statistics

import numpy as np
import torch
from SALib.analyze.sobol import analyze

import torchsa as sa
from benchmarks.report import print_table

TOL = 0.002
MOST_VALUES = 2**23  # n times k, from which SALib's bootstrap takes too long to wait for


def salib_runs(f: sa.functions.Function) -> tuple[int, bool]:
    """Double n until SALib's intervals are narrow enough. Gives the runs, and whether
    that size was tried: if not, they are a lower bound.

    The rows have SALib's layout and split, but come from torchsa, which makes them much sooner.
    """
    problem = {"num_vars": len(f.problem), "names": list(f.problem.names)}
    n = 2**17
    while n * len(f.problem) < MOST_VALUES:
        design = sa.SobolDesign(f.problem, n, seed=0, pairing=False)
        y = f(design.samples(dtype=torch.float64)).numpy()
        # SALib's 100 resamples in four parts, since together they take over 20 GB.
        parts = [analyze(problem, y, False, num_resamples=25, seed=seed) for seed in range(1, 5)]
        widths = np.array([[part["S1_conf"], part["ST_conf"]] for part in parts])
        if np.square(widths).mean(0).max() <= TOL**2:
            return len(y), True
        n *= 2
    return n * (len(f.problem) + 2), False


def main() -> None:
    rows = []
    for name, f in (("Ishigami", sa.functions.ishigami()), ("G, k=8", sa.functions.g())):
        results = [sa.sobol(f, f.problem, tol=TOL, seed=seed) for seed in range(21)]
        runs = [result.evaluations for result in results]
        ours, (theirs, tried) = statistics.median(runs), salib_runs(f)
        error = max(
            float((getattr(result, index) - getattr(f, index)).abs().max())
            for result in results
            for index in ("first_order", "total_order")
        )
        ratio = f"{theirs / ours:.0f}× (at least {theirs / max(runs):.0f}×)"
        rows.append(
            [name, f"{ours:,}", f"{theirs:,}" + " or more" * (not tried), ratio, f"{error:.4f}"]
        )
    print_table(
        ["Function", "torchsa, median of 21 seeds", "SALib", "Fewer runs", "Our largest error"],
        rows,
    )


if __name__ == "__main__":
    main()
