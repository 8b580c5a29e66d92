"""Kucherenko's slides: how fast each first-order formula converges, under MC and QMC."""

import torch

import torchsa as sa
from benchmarks.papers.shared import SAMPLERS, first_order_rmse, panels, plot_rmse, print_rmse, save

SEEDS = 100


def four_normals() -> sa.functions.Function:
    """The sum of four normal factors, whose S1 is 0.0741."""
    moments = [(1, 1), (3, 1.5), (5, 2), (7, 2.5)]
    problem = sa.Problem({f"x{i}": sa.Normal(*pair) for i, pair in enumerate(moments, 1)})
    return sa.functions.linear([1] * 4, problem)


def long_sum() -> sa.functions.Function:
    """The sum of i·x_i over 180 factors, whose S1 is 5.1e-7."""
    return sa.functions.linear(list(range(1, 181)))


def main() -> None:
    figure, axes = panels(2, 2, 6.5, sharey="row")
    cases = {"Four normals": (four_normals(), 16), "k=180": (long_sum(), 14)}
    for row, (title, (f, largest)) in enumerate(cases.items()):
        sizes, exact = [2**m for m in range(6, largest + 1)], f.first_order[0].item()
        errors = {name: first_order_rmse(f, "x1", sizes, SEEDS, name) for name in SAMPLERS}
        print(f"{title}, S1 = {exact:.3g}:\n")
        print_rmse(sizes, errors)
        for column, (sampler, curves) in enumerate(errors.items()):
            plot_rmse(axes[2 * row + column], f"{title}, {sampler}", sizes, curves, exact)
        axes[2 * row].set_ylabel("RMSE of S1")
    save(figure, "kucherenko")


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
