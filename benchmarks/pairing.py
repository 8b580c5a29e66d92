"""The default choice of Sobol' dimensions against the papers': `python -m benchmarks.pairing`."""

from typing import Any

import numpy as np
import torch

import torchsa as sa
from benchmarks.report import print_table

SEEDS = range(1000, 1400)  # none that the choice was tuned on
FUNCTIONS = {
    "Ishigami": sa.functions.ishigami(),
    "G": sa.functions.g(),
    "K": sa.functions.k(),
    "B": sa.functions.b(),
    # These had no part in the search.
    "Borehole": sa.functions.borehole(),
    "G, factors reversed": sa.functions.g((99, 99, 99, 99, 9, 4.5, 1, 0)),
    "G, 14 equal factors": sa.functions.g((3,) * 14),
}
RANGES = {"n = 2^7..2^13": range(7, 14), "n = 2^14..2^16": range(14, 17)}
POINTS: dict[str, dict[str, Any]] = {
    "Default pairing": {},
    "Papers' split": {"pairing": False},
    "Monte Carlo": {"sampler": "monte_carlo"},
}


def errors(f: sa.functions.Function, pairing: bool) -> dict[int, np.ndarray]:
    """For each log2(n), the summed absolute error of first-order and of total indices."""
    exact = torch.stack([f.first_order, f.total_order])
    found: dict[int, list[torch.Tensor]] = {bits: [] for part in RANGES.values() for bits in part}
    for seed in SEEDS:
        result = None
        for bits, so_far in found.items():
            result = sa.sobol(f, f.problem, 2**bits, seed=seed, pairing=pairing, resume=result)
            so_far.append(
                (torch.stack([result.first_order, result.total_order]) - exact).abs().sum(1)
            )
    return {bits: np.mean(each, 0) for bits, each in found.items()}


def few_factors() -> None:
    rows = []
    for name, f in FUNCTIONS.items():
        paired, split = errors(f, True), errors(f, False)
        ratios = [
            np.exp(np.mean([np.log(paired[m] / split[m]) for m in part], 0))
            for part in RANGES.values()
        ]
        rows.append([name, *(f"{ratio:.2f}" for ratio in np.concatenate(ratios))])
    print_table(
        ["Function", *(f"{index}, {part}" for part in RANGES for index in ("First", "Total"))], rows
    )


def long_sum(k: int = 1000, n: int = 1024) -> None:
    model, rows = torch.nn.Linear(k, 1), []
    torch.nn.init.ones_(model.weight)
    for name, options in POINTS.items():
        totals = [
            sa.sobol(model, sa.Problem.uniform(k), n, seed=seed, **options).total_order
            for seed in SEEDS[:50]
        ]
        apart = [float((total / total.median() - 1).abs().max()) for total in totals]
        off = [float((k * total - 1).abs().max()) for total in totals]
        rows.append(
            [name, *(f"{np.median(each):.1%} (at most {max(each):.1%})" for each in (apart, off))]
        )
    print_table(["Points", "Worst total against the rest", "Against the exact value"], rows)


if __name__ == "__main__":
    few_factors()
    long_sum()
