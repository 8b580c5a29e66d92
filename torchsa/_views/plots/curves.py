"""Plots of curves: along a growing study, along a factor or along the output."""

from typing import Any

import numpy as np

from torchsa._results.selection import Output
from torchsa._views.plots.canvas import MOST_CURVES, Canvas, Names


def convergence(
    canvas: Canvas, quantity: Names, output: Output, factor: Names, top: int | None
) -> None:
    steps, name = canvas.result.history, canvas.main_quantity(quantity)
    if not steps:
        raise ValueError(
            "This result has no history to plot. Pass tol= to a method that keeps one, "
            "such as sobol()."
        )
    band = np.stack([canvas.values(name, output, step) for step in steps], axis=-1)
    runs = np.array([step.evaluations for step in steps])
    entries = estimates(canvas, name, runs, band, band[0, ..., -1], factor, top)
    canvas.legend(*zip(*entries, strict=True))
    canvas.ax.set_xlim(runs[0] / 1.3, runs[-1] * 1.3)  # NaN estimates alone would set no range
    canvas.ax.set_xscale("log")
    canvas.label("model runs", name)


def estimates(
    canvas: Canvas,
    name: str,
    x: np.ndarray,
    band: np.ndarray,
    sizes: np.ndarray,
    factor: Names,
    top: int | None,
) -> list[tuple[Any, str]]:
    """Draw a curve for each chosen factor, and return the lines with their labels."""
    canvas.require_axes(name, canvas.result[name].axes[:1])
    places, labels = canvas.choose(name, sizes, factor, top, MOST_CURVES)
    band = band.reshape(3, -1, len(x))
    return [(canvas.curve(x, band[:, i]), label) for i, label in zip(places, labels, strict=True)]


def main_effects(canvas: Canvas, output: Output, factor: Names, top: int | None) -> None:
    band = canvas.values("main_effect", output)
    ranked = "first_order" in canvas.result.quantities
    sizes = canvas.values("first_order", output)[0] if ranked else np.nansum(abs(band[0]), 1)
    places, labels = canvas.choose("main_effect", sizes, factor, top, MOST_CURVES)
    _along_factors(canvas, [band], places, labels, "main_effect")


def mapping(canvas: Canvas, output: Output, factor: Names, top: int | None) -> None:
    inside, outside = canvas.values("inside", output), canvas.values("outside", output)
    sizes = canvas.values("distance", output)[0]
    places, labels = canvas.choose("distance", sizes, factor, top, MOST_CURVES)
    if len(places) == 1:
        _along_factors(canvas, [inside, outside], places, ["inside", "outside"], "cumulative share")
    else:
        gap = np.stack([inside[0] - outside[0], *np.hypot(inside[1:], outside[1:])])
        _along_factors(canvas, [gap], places, labels, "cumulative share, inside minus outside")


def _along_factors(
    canvas: Canvas, families: list[np.ndarray], places: list[int], labels: list[str], what: str
) -> None:
    """One factor is drawn in its own units. Several share an axis from lowest to highest."""
    result, lines = canvas.result, []
    grids = canvas.values("grid", None)[0]
    canvas.label("position in the factor's range", what)
    for place in places:
        filled = np.isfinite(grids[place])
        x, name = grids[place, filled], result.names[place]
        if len(places) == 1:
            canvas.factor_axis(canvas.ax.xaxis, name, x)
        else:
            x = (x - x.min()) / np.ptp(x) if x.size and np.ptp(x) else np.full_like(x, 0.5)
        for band in families:
            if name in (result.settings.get("categories") or {}):  # nothing lies between them
                value, *margins = band[:, place, filled]
                lines.append(canvas.ax.errorbar(x, value, margins, fmt="s", capsize=3)[0])
            else:
                lines.append(canvas.curve(x, band[:, place, filled]))
    canvas.ax.axhline(0, color="0.5", linewidth=0.6, zorder=0)
    if len(lines) > 1:
        canvas.legend(lines, labels)


def distribution(canvas: Canvas, output: Output) -> None:
    result, ax = canvas.result, canvas.ax
    density, edges = canvas.values("density", output)[0], canvas.values("bin_edges", output)[0]
    ax.stairs(density, edges, fill=True, color="0.8")
    lines = [ax.axvline(canvas.values("mean", output)[0], color="0.1")]
    labels = ["mean"]
    for i, level in enumerate(result.coordinates.get("level", ())):
        quantile = canvas.values("quantiles", output)[0, i]
        lines.append(ax.axvline(quantile, color=f"C{i}", linestyle="--", linewidth=1))
        labels.append(f"{100 * level:g}% quantile")
    canvas.legend(lines, labels)
    canvas.label("output", "density")
