"""Saltelli et al. 2010: which estimator and design give the best total indices for their cost."""

import warnings
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchsa as sa
from benchmarks.pairing import POINTS
from benchmarks.papers.shared import FLOAT64, panels, save
from benchmarks.report import print_table

REPLICAS = 50
SIZES = [2**m for m in range(4, 12)]
EASY, HARD = (0, 0, 9, 9, 9, 9, 9, 9, 9, 9), (0, 0.1, 0.2, 0.3, 0.4, 0.8, 1, 2, 3, 4)
G_STARS = {
    "G*1": (EASY, 1),
    "G*2": (HARD, 1),
    "G*3": (EASY, 0.5),
    "G*4": (HARD, 0.5),
    "G*5": (EASY, 2),
    "G*6": (HARD, 2),
}
FUNCTIONS = {name: sa.functions.g_star(*case) for name, case in G_STARS.items()} | {
    "K": sa.functions.k(),
    "B": sa.functions.b(),
}
PAPER: dict[str, Any] = {"scramble": False, "pairing": False, "totals_only": True}
BEST = "Jansen, A/AB, radial"
VARIANTS: dict[str, dict[str, Any]] = {
    BEST: {},
    "Sobol' 2007": {"estimator": "sobol2007", "centered": False},
    "B/BA": {"triplet": "BA"},
    "Winding stairs": {"scheme": "winding"},
    "2 re-samples": {"resamples": 2},
    "3 re-samples": {"resamples": 3},
}


def mae_curve(name: str, variant: str, sizes: Sequence[int] = SIZES) -> np.ndarray:
    """Two rows: the cost at each size, and the MAE, which the paper sums over factors."""
    f = FUNCTIONS[name]

    def design(n: int) -> sa.SobolDesign:
        return sa.SobolDesign(f.problem, n, seed=0, **PAPER, **VARIANTS[variant])

    if name in G_STARS:  # a replica is a random shift of the function
        x = design(max(sizes)).samples(**FLOAT64)
        shifts = np.random.default_rng(0).random((REPLICAS, len(f.problem)))
        y = torch.stack([sa.functions.g_star(*G_STARS[name], shift)(x) for shift in shifts])
    else:  # a replica is the next stretch of the sequence
        y = f(design(max(sizes) << (REPLICAS - 1).bit_length()).samples(**FLOAT64))
    curve = []
    for small in map(design, sizes):
        cost = small.evaluations
        runs = y[:, :cost] if name in G_STARS else y[: REPLICAS * cost].view(REPLICAS, cost)
        errors = small.analyze(runs.T, check_order=False).total_order - f.total_order[:, None]
        curve.append((cost, errors.abs().sum(0).mean().item()))
    return np.array(curve).T


def equal_cost_ratios(curve: np.ndarray, best: np.ndarray) -> np.ndarray:
    """MAE over that of `best`, at each cost in range, with `best` interpolated in logarithms.

    So both keep a power of two for N, and neither pays for unbalanced points.
    """
    cost, mae = np.log(curve[:, curve[0] <= best[0, -1]])
    return np.exp(mae - np.interp(cost, *np.log(best)))


def compare_designs() -> None:
    figure, axes = panels(2, 4, 6, sharex=True)
    rows = []
    for name, panel in zip(FUNCTIONS, axes, strict=True):
        curves = {variant: mae_curve(name, variant) for variant in VARIANTS}
        for variant, curve in curves.items():
            style: dict[str, Any] = {"color": "black", "zorder": 3} if variant == BEST else {}
            panel.loglog(*curve, linewidth=1.2, label=variant, **style)
        panel.set_title(name)
        best = curves.pop(BEST)
        ratios = [equal_cost_ratios(curve, best) for curve in curves.values()]
        cells = [f"{np.exp(np.log(r).mean()):.2f} ({(r > 1).sum()}/{len(r)})" for r in ratios]
        rows.append([name.replace("*", r"\*"), f"{best[1, -1]:.4f}", *cells])
    for panel in axes[4:]:
        panel.set_xlabel("Model runs")
    figure.supylabel("MAE of the total indices", fontsize="medium")
    save(figure, "saltelli2010")
    print_table(["Function", f"MAE at {best[0, -1]:,.0f} runs", *list(VARIANTS)[1:]], rows)


def exact_pair_totals(f: sa.functions.Function) -> Tensor:
    """For a function without interactions above the second order. The diagonal is the totals."""
    return f.total_order[:, None] + f.total_order - f.second_order - f.total_order.diag()


def b_intervals(**options: Any) -> Tensor:
    """B's pair totals at N=1000, then the ends of their 90% intervals. The diagonal is totals."""
    f = FUNCTIONS["B"]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*not a power of two")  # the paper's own size
        options = {"pair_totals": True, "totals_only": True} | FLOAT64 | options
        result = sa.sobol(f, f.problem, 1000, **options)
    return torch.stack([result.pair_total, *result.interval("pair_total", 0.9)])


def show_b_intervals(seeds: int = 200) -> None:
    exact, names = exact_pair_totals(FUNCTIONS["B"]), FUNCTIONS["B"].problem.names

    def label(pair: tuple[int, int]) -> str:
        return ", ".join(names[i] for i in sorted(set(pair)))

    figure, axes = panels(1, 2, 3.2, width_ratios=(1, 2), sharey=True)
    value, low, high = charted = b_intervals(seed=0, **PAPER)
    shown = {"Totals": [(i, i) for i in range(5)], "Pair totals": list(combinations(range(5), 2))}
    for panel, (title, pairs) in zip(axes, shown.items(), strict=True):
        labels, at = [*map(label, pairs)], tuple(zip(*pairs, strict=True))
        reach = torch.stack([(value - low)[at], (high - value)[at]])
        panel.errorbar(labels, value[at], reach, fmt="o", mfc="none", label="Ours, 90% interval")
        panel.plot(labels, exact[at], "x", color="black", label="Exact")
        panel.set_title(f"{title} of B")
    save(figure, "b-intervals")

    studies = {"Unscrambled split, as in the chart": [charted]}
    for name, options in (POINTS | {"Default, `replicates=8`": {"replicates": 8}}).items():
        studies[f"{name}, {seeds} seeds"] = [b_intervals(seed=s, **options) for s in range(seeds)]
    rows, diagonal = [], torch.eye(len(names), dtype=torch.bool)
    for name, intervals in studies.items():
        _, low, high = torch.stack(intervals, 1)
        covered = ((low <= exact) & (exact <= high)).double().mean(0)
        shares = [f"{covered[part].mean():.0%}" for part in (diagonal, ~diagonal)]
        worst = f"{covered.min():.0%} ({label(divmod(int(covered.argmin()), len(names)))})"
        half_width = f"{(high - low)[:, diagonal].mean() / 2:.3f}"
        rows.append([name, *shares, worst if len(intervals) > 1 else "", half_width])
    header = ["Totals covered", "Pairs covered", "Least covered", "Half-width of totals"]
    print_table(["Points", *header], rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    compare_designs()
    show_b_intervals()
