"""Plots with one mark for each factor: bars, Morris's scatter and images."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchsa._checks import listing, one_of, whole_number
from torchsa._results.measures import PAIR_AXES
from torchsa._results.selection import Output
from torchsa._views.plots.canvas import LITERAL, MOST_NAMED_ROWS, MOST_ROWS, Canvas, Names, listed
from torchsa._views.plots.fields import field_map, fields_of

MOST_NUMBERED_CELLS, MOST_NAMED_POINTS = 8, 10


def indices(
    canvas: Canvas, quantity: Names, output: Output, factor: Names, top: int | None
) -> None:
    result, ax = canvas.result, canvas.ax
    usual = [each.name for each in result.present() if each.plot == "indices" and each.per_output]
    names = [canvas.main_quantity(name) for name in listed(quantity or usual or None)]
    for name in names:
        canvas.require_axes(name, result[names[0]].axes[:1])
    bars = np.stack([canvas.values(name, output).reshape(3, -1) for name in names])
    places, labels = canvas.choose(names[0], bars[-1, 0], factor, top, MOST_ROWS)
    height, handles = 0.8 / len(names), []
    for i, (value, below, above) in enumerate(bars[:, :, places]):
        y = np.arange(len(places)) + (i + 0.5) * height - 0.4
        known, unbounded = np.isfinite(value), np.isinf(above)
        # The outline keeps a bar in sight where it is thinner than a pixel.
        paint = {"color": f"C{i}", "edgecolor": f"C{i}", "linewidth": 0.6, "snap": False}
        handles.append(ax.barh(y, np.where(known, value, 0), height, **paint))
        shown = known & np.isfinite(above)
        thickness = min(1.2, 40 / len(places))
        ax.hlines(y[shown], (value - below)[shown], (value + above)[shown], "0.1", lw=thickness)
        if result.members and result[names[i]].error is not None:
            alone = canvas.values(names[i], output, replace(result, members=()))
            _, less, more = alone.reshape(3, -1)[:, places]
            ends = (value - less)[shown], (value + more)[shown]
            ax.hlines(y[shown], *ends, "0.1", lw=4 * thickness)
            canvas.title("Thick lines: sampling error alone. Thin: with the members' spread")
        for row in y[unbounded]:
            ax.axhline(row, color="0.1", linestyle=":", linewidth=thickness)
        for row, missing in zip(y[~known], value[~known], strict=True):
            ax.text(0, row, f" {missing}", va="center", fontsize="small")
    floor_name = result.measure(names[0]).floor
    if quantity is None and floor_name and (output is not None or result.outputs == 1):
        floor = canvas.values(floor_name, output)[0, places]
        handles += ax.plot(floor, range(len(places)), "|", color="C3", markersize=12, mew=2)
    ax.axvline(0, color="0.1", linewidth=0.6)
    ax.use_sticky_edges = False
    margin = max(0.6, 2 - len(places) / 2, len(places) / 50)
    ax.set_ylim(len(places) - 1 + margin, -margin)
    canvas.name_rows(labels)
    what = "share of the variance" if set(names) <= set(usual) else "estimate"
    canvas.label(names[0] if len(names) == 1 else what, "")
    if len(handles) > 1:
        canvas.legend(handles, [*names, floor_name or ""][: len(handles)])


def morris(canvas: Canvas, output: Output, factor: Names, top: int | None) -> None:
    ax = canvas.ax
    (x, x_width, _), (y, y_width, _) = (canvas.values(n, output) for n in ("mu_star", "sigma"))
    places, labels = canvas.choose("mu_star", x, factor, top, MOST_NAMED_POINTS)
    ax.plot(x, y, ".", color="0.7")
    handles = []
    for i, place in enumerate(places):
        widths = [w[place] if np.isfinite(w[place]) else None for w in (y_width, x_width)]
        if np.isnan(y[place]):  # a group has no sigma
            handles.append(ax.axvline(x[place], color=f"C{i}", linestyle="--", linewidth=1))
            continue
        marker = "osD^v"[i % 5]
        handles.append(
            ax.errorbar(x[place], y[place], *widths, fmt=marker, color=f"C{i}", elinewidth=0.8)[0]
        )
    handles.append(ax.axline((0, 0), slope=1, color="0.5", linestyle=":", linewidth=1))
    canvas.legend(handles, [*labels, "sigma = mu_star"])
    canvas.label("mu_star: size of the effect", "sigma: curvature and interactions")


def interactions(
    canvas: Canvas, quantity: Names, output: Output, factor: Names, top: int | None
) -> None:
    result, ax = canvas.result, canvas.ax
    offered = [each.name for each in result.present() if each.plot == "interactions"]
    if not offered:
        raise ValueError(
            "This result has no values for pairs. Pass second_order=True or pair_totals=True to "
            "sobol(), or pairs= to anova_components()."
        )
    name = canvas.main_quantity(quantity or offered[0])
    if name == "pair_effect":
        if top is not None:
            raise ValueError("A surface shows one pair. Choose it with factor=, not top=.")
        return _surface(canvas, output, factor)
    canvas.require_axes(name, PAIR_AXES)
    pairs = canvas.values(name, output)[0]
    np.fill_diagonal(pairs, np.nan)
    places, labels = canvas.choose(name, pairs, factor, top, MOST_ROWS)
    pairs = pairs[np.ix_(places, places)]
    image = canvas.image(pairs, name)
    canvas.ticks(ax.xaxis, labels, most=MOST_NAMED_ROWS, rotation=90)
    canvas.name_rows(labels)
    if canvas.owns_figure:  # the image is square
        ax.figure.set_figwidth(max(ax.figure.get_figwidth(), ax.figure.get_figheight()))
    for i, j in np.argwhere(np.isfinite(pairs)) if len(pairs) <= MOST_NUMBERED_CELLS else ():
        ink = "black" if image.norm(pairs[i, j]) > 0.5 else "white"
        ax.text(j, i, f"{pairs[i, j]:z.3f}", color=ink, ha="center", va="center", size="small")


def _surface(canvas: Canvas, output: Output, factor: Names) -> None:
    result, ax = canvas.result, canvas.ax
    surfaces = canvas.values("pair_effect", output)[0]
    pairs = [list(pair) for pair in result.settings["pairs"]]
    pair = pairs[np.nansum(abs(surfaces), (1, 2)).argmax()] if factor is None else listed(factor)
    if pair not in pairs and pair[::-1] not in pairs:
        raise ValueError(f"factor must be one of the pairs {listing(pairs)}, not {factor!r}.")
    surface = surfaces[pairs.index(pair)].T if pair in pairs else surfaces[pairs.index(pair[::-1])]
    x, y = canvas.values("grid", output)[0, [result.names.index(name) for name in pair]]
    (x, columns), (y, rows) = (np.unique(g[np.isfinite(g)], return_index=True) for g in (x, y))
    reach = np.nan_to_num(abs(surface)).max() or 1
    colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    mesh = ax.pcolormesh(x, y, surface[np.ix_(rows, columns)], shading="nearest", **colours)
    ax.figure.colorbar(mesh, ax=ax).set_label("pair_effect", **LITERAL)
    canvas.factor_axis(ax.xaxis, pair[0], x)
    canvas.factor_axis(ax.yaxis, pair[1], y)


def image_map(
    canvas: Canvas, quantity: Names, output: Output, factor: Names, shape: Sequence[int] | None
) -> None:
    result, name = canvas.result, canvas.main_quantity(quantity)
    if shape is None and (fields := fields_of(result)):
        if factor is None and result[name].axes:
            if len(fields) > 1:
                raise ValueError(f"Choose one of the fields {listing(fields)} with factor=.")
            factor = next(iter(fields))
        if isinstance(factor, str) and factor in fields:
            return field_map(canvas, factor, name, output)
    canvas.require_axes(name, ("factor",), () if factor is None else ("factor",))
    if factor is None and result[name].axes:
        values, what = canvas.values(name, output)[0], "factors"
    else:
        if output is not None:
            raise ValueError("This map shows every output, so leave out output=.")
        values, what = canvas.every_output(name)[0], "outputs"
        if factor is not None:
            values = values[result.names.index(one_of("factor", factor, result.names))]
            canvas.title(str(factor))
        if shape is None:
            shape = [size for size in result.output_shape if size > 1]
    sides = [] if shape is None else [whole_number("shape", side) for side in listed(shape)]
    if len(sides) != 2 or math.prod(sides) != values.size:
        raise ValueError(
            f"A map needs shape=(rows, columns) to hold the {values.size:,} {what}, not {shape}. "
            "It shows the factors, or with factor= that factor's effect on every output."
        )
    canvas.image(values.reshape(sides), name)
    canvas.label("column", "row")
    canvas.ax.locator_params(integer=True)
