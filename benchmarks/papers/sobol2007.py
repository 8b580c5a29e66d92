"""Sobol' et al. 2007: the error of fixing unessential factors of G, and a very small index."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

import torchsa as sa
from benchmarks.papers import shared
from benchmarks.papers.shared import FLOAT64, SAMPLERS, with_interval
from benchmarks.report import print_table

G = sa.functions.g()
TABLE_1 = ["0.787", "0.242", "0.034", "0.010", *["1.05e-4"] * 4]
GROUP = ["x4", "x5", "x6", "x7", "x8"]
SIZES = [2**m for m in range(6, 17)]


def fixing_errors(names: Sequence[str], places: Tensor, n: int = 2**14) -> Tensor:
    """δ(z0) for each row z0 of `places`."""
    choices = (dict(zip(names, place, strict=True)) for place in places.tolist())
    return torch.stack(
        [sa.fixing_error(G, G.problem, z0, n, seed=0, **FLOAT64).error for z0 in choices]
    )


def exact_total(names: Sequence[str]) -> float:
    """G is a product, so the shares that the factors of a set leave untouched multiply."""
    scale = G.variance / (1 + G.variance)
    totals = G.total_order[[G.problem.names.index(name) for name in names]]
    return ((1 - (1 - scale * totals).prod()) / scale).item()


def table_1() -> None:
    results = [
        sa.sobol(G, G.problem, 70_000, sampler="monte_carlo", seed=0, **FLOAT64),
        sa.sobol(G, G.problem, 2**16, replicates=8, seed=0, **FLOAT64),
    ]
    rows = []
    for i, (name, printed) in enumerate(zip(G.problem.names, TABLE_1, strict=True)):
        form = ".5f" if i < 4 else ".7f"
        estimates = [with_interval(result, "total_order", i, form) for result in results]
        rows.append([name, printed, f"{G.total_order[i]:{form}}", *estimates])
    print_table(["Total index", "Paper", "Exact", "MC, N=70,000", "QMC, N=65,536"], rows)


def main() -> None:
    table_1()
    grid = (torch.arange(100, **FLOAT64)[:, None] + 0.5) / 100
    spread = SobolEngine(len(GROUP), scramble=True, seed=0).draw(256, dtype=torch.float64)
    tests = {
        "1: x4": (["x4"], grid, "0.020"),
        "2: x8": (["x8"], grid, "0.00021"),
        "3: x4 to x8": (GROUP, spread, "0.022"),
    }
    rows, curves = [], []
    for test, (names, places, printed) in tests.items():
        errors, total = fixing_errors(names, places), exact_total(names)
        curves.append(errors)
        means = f"{errors.mean():.4g}", f"{2 * total:.4g}"
        under = (errors < 3 * total).double().mean()
        rows.append([test, printed, *means, f"{errors.min() / total:.3f}", f"{under:.0%}"])
    header = ["Test", "Paper's mean δ", "Our mean δ", "Exact 2·ST", "Least δ / ST", "δ < 3·ST"]
    print_table(header, rows)

    rmse = {name: shared.first_order_rmse(G, "x5", SIZES, 50, name) for name in SAMPLERS}
    shared.print_rmse(SIZES, rmse)
    figure, (left, *axes) = shared.panels(1, 3, 3.8)
    left.plot(grid, curves[0], color="black")
    for multiple, label in (1, "ST"), (2, "2·ST"):
        level = multiple * exact_total(["x4"])
        left.axhline(level, color="gray", linewidth=0.8)
        left.text(1.04, level, label, ha="right", va="bottom")
    left.set(title="Error δ of fixing x4", xlabel="x4", ylim=0)
    axes[1].sharey(axes[0])
    for panel, (sampler, formulas) in zip(axes, rmse.items(), strict=True):
        shared.plot_rmse(panel, f"RMSE of S5, {sampler}", SIZES, formulas, G.first_order[4].item())
    shared.save(figure, "sobol2007")


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
