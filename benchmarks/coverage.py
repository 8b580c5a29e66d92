"""How often 95% intervals hold the exact index: `python -m benchmarks.coverage`."""

import warnings
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

import torchsa as sa
from benchmarks.report import print_table
from torchsa._engine import sums

SEEDS = range(1000, 1200)  # none that the intervals were tuned on
SIZES, TOLERANCES = (256, 1024, 4096), (0.05, 0.02)
EASY, HARD = [0, 0, *[9] * 8], [0, 0.1, 0.2, 0.3, 0.4, 0.8, 1, 2, 3, 4]
FUNCTIONS = {
    "Ishigami": sa.functions.ishigami(),
    "G": sa.functions.g(),
    "G*1": sa.functions.g_star(EASY, 1, 0.3),
    "G*6": sa.functions.g_star(HARD, 2, 0.3),
    "K": sa.functions.k(),
    "B": sa.functions.b(),
}
INDICES = ("first_order", "total_order")


def coverage(
    f: sa.functions.Function,
    method: Any = sa.sobol,
    names: tuple[str, ...] = INDICES,
    **options: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """Each index's share of seeds covered, and its errors, `[seeds, indices]`."""
    covered, errors = [], []
    exact = torch.cat([getattr(f, name) for name in names])
    for seed in SEEDS:
        result = method(f, f.problem, seed=seed, **options)
        low, high = map(torch.cat, zip(*map(result.interval, names), strict=True))
        covered.append((low <= exact) & (exact <= high))
        errors.append(torch.cat([getattr(result, name) for name in names]) - exact)
    return np.mean(covered, 0), np.array(errors)


def cell(f: sa.functions.Function, **options: Any) -> str:
    shares, _ = coverage(f, **options)
    return f"{shares.mean():.1%} ({shares.min():.0%})"


def show_sizes(name: str, **options: Any) -> None:
    rows = [[title, *(cell(f, n=n, **options) for n in SIZES)] for title, f in FUNCTIONS.items()]
    print_table([name, *(f"n={n}" for n in SIZES)], rows)


def show_worst_of_b() -> None:
    """The least covered index of B at n=1024, under the bootstrap and under replicates."""
    f, rows = FUNCTIONS["B"], []
    for points, pairing in (("Papers' split", False), ("Default pairing", True)):
        shares, errors = coverage(f, n=1024, pairing=pairing)
        worst = int(shares.argmin())
        kind, factor = divmod(worst, len(f.problem))
        replicated = coverage(f, n=1024, pairing=pairing, replicates=8)[0][worst]
        quartiles = ", ".join(
            f"{x:.3f}" for x in np.quantile(abs(errors[:, worst]), [0.25, 0.5, 0.75])
        )
        index = f"{INDICES[kind]} of {f.problem.names[factor]}"
        rows.append([points, index, quartiles, f"{shares[worst]:.0%}", f"{replicated:.0%}"])
    print_table(
        ["Points", "Worst index", "Quartiles of its error's size", "Bootstrap", "replicates=8"],
        rows,
    )


def given_data(f: sa.functions.Function, problem: sa.Problem, seed: int) -> sa.Result:
    design = sa.SobolDesign(problem, 2048, seed, sampler="monte_carlo")
    x = design.samples()[:: len(problem) + 2]
    return sa.from_data(x, f(x), seed=seed)


def show_other_methods() -> None:
    """First-order indices at each method's defaults; 2,048 random rows for given data."""
    functions = {title: FUNCTIONS[title] for title in ("Ishigami", "G", "K")}
    methods = {"rbd": sa.rbd, "fast": sa.fast, "efast": sa.efast, "from_data": given_data}
    with warnings.catch_warnings(action="ignore"):
        rows = [
            [name, *(cell(f, method=method, names=INDICES[:1]) for f in functions.values())]
            for name, method in methods.items()
        ]
    print_table(["Method", *functions], rows)


def main() -> None:
    torch.set_num_threads(1)
    show_sizes("Bootstrap")
    with patch.object(sums, "MOST_SEGMENTS", sums.FEWEST_SEGMENTS):
        show_sizes(f"Bootstrap of {sums.FEWEST_SEGMENTS} segments")
    show_sizes("replicates=8", replicates=8)
    with warnings.catch_warnings(action="ignore"):  # G*6 spends the budget
        rows = [
            [title, *(cell(f, n=256, tol=tol, max_evaluations=2_000_000) for tol in TOLERANCES)]
            for title, f in FUNCTIONS.items()
        ]
    print_table(["tol, from n=256", *(f"tol={tol}" for tol in TOLERANCES)], rows)
    show_worst_of_b()
    show_other_methods()


if __name__ == "__main__":
    main()
