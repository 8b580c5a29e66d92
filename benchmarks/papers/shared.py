"""What the experiments have in common: tables, charts and the error of one first-order index."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

import torchsa as sa
from benchmarks.report import IMAGES, print_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FLOAT64: dict[str, Any] = {"dtype": torch.float64, "device": "cpu"}
SAMPLERS: dict[str, dict[str, Any]] = {"MC": {"sampler": "monte_carlo"}, "QMC": {"pairing": False}}

# Each first-order formula's estimator, and whether it is centred.
FORMULAS = {
    "Sobol', pooled mean": ("sobol1993", False),
    "Kucherenko": ("saltelli2010", False),
    "Owen": ("owen", False),
    "Oracle": ("saltelli2010", True),
}
ORIGINAL = "Sobol', as printed"


def with_interval(result: sa.Result, name: str, index: Any, form: str = ".3f") -> str:
    """One estimate and its 95% interval."""
    low, high = (end[index] for end in result.interval(name))
    return f"{getattr(result, name)[index]:{form}} ({low:{form}} to {high:{form}})"


def panels(rows: int, columns: int, height: float, **options: Any) -> tuple["Figure", list["Axes"]]:
    """A page-wide figure and its panels, row by row."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def save(figure: "Figure", name: str) -> None:
    """Write a chart for the docs, with the last panel's legend beneath it."""
    handles, labels = figure.axes[-1].get_legend_handles_labels()
    keys = dict(zip(labels, handles, strict=True))
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=len(keys), frameon=False)
    figure.savefig(IMAGES / f"papers-{name}.png", dpi=85)


def rate(sizes: Sequence[int], errors: Any) -> float:
    """The α of the least-squares fit of c·N^−α."""
    return -float(np.polyfit(np.log(sizes), np.log(errors), 1)[0])


def first_order_rmse(
    f: sa.functions.Function, factor: str, sizes: Sequence[int], seeds: int, sampler: str
) -> dict[str, list[float]]:
    """Each formula's root mean square error in one index, at each size, on the same runs."""
    names = f.problem.names
    # With the others as one group, a block has six rows however many factors there are.
    problem = sa.Problem(
        dict(zip(names, f.problem.distributions, strict=True)),
        groups={"others": [name for name in names if name != factor]},
    )
    place, exact = problem.group_names.index(factor), f.first_order[names.index(factor)]

    def design(n: int, seed: int) -> sa.SobolDesign:
        return sa.SobolDesign(problem, n, seed, estimator="owen", **SAMPLERS[sampler])

    # A seed is one output, and a smaller design is a prefix of the largest.
    y = torch.stack([f(design(max(sizes), seed).samples(**FLOAT64)) for seed in range(seeds)], 1)
    errors: dict[str, list[float]] = {name: [] for name in [ORIGINAL, *FORMULAS]}
    for n in sizes:
        small = design(n, 0)
        runs = y[: small.evaluations]
        blocks = runs.view(n, -1, seeds)
        b, ab = blocks[:, -1], blocks[:, 1 + place]
        estimates = {ORIGINAL: printed_share(b * ab, b)}
        for name, (estimator, centered) in FORMULAS.items():
            result = small.analyze(runs, estimator=estimator, centered=centered, check_order=False)
            estimates[name] = result.first_order[place]
        for name, estimate in estimates.items():
            errors[name].append((estimate - exact).square().mean().sqrt().item())
    return errors


def printed_share(products: Tensor, b: Tensor) -> Tensor:
    """Sobol's formula with the mean and variance of one matrix, where torchsa pools A and B."""
    return (products.mean(0) - b.mean(0) ** 2) / b.var(0, correction=0)


def plot_rmse(
    axes: "Axes", title: str, sizes: Sequence[int], errors: Mapping[str, list[float]], exact: float
) -> None:
    """Each formula's curve, and the index itself for scale."""
    for (name, curve), marker in zip(errors.items(), "os.^x", strict=True):
        axes.loglog(sizes, curve, marker=marker, fillstyle="none", linewidth=1, label=name)
    axes.axhline(exact, color="gray", linestyle=":", label="The index itself")
    axes.set(title=title, xlabel="N")


def print_rmse(sizes: Sequence[int], errors: Mapping[str, Mapping[str, list[float]]]) -> None:
    """For each formula and sampler, the error at the largest size and the fitted rate."""
    header, rows = ["Formula"], [[name] for name in [ORIGINAL, *FORMULAS]]
    for sampler, curves in errors.items():
        header += [f"{sampler}: RMSE at N={sizes[-1]:,}", f"{sampler}: α"]
        for row, curve in zip(rows, curves.values(), strict=True):
            row += [f"{curve[-1]:.1e}", f"{rate(sizes, curve):.2f}"]
    print_table(header, rows)
