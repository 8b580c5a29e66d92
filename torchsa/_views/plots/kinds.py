"""From the arguments of `Result.plot` to one kind of plot."""

import inspect
import math
from collections.abc import Callable
from typing import Any

from torchsa._checks import listing, number_between, one_of, optional_module
from torchsa._results.findings import Findings
from torchsa._views.plots import curves, factors, series
from torchsa._views.plots.canvas import Canvas
from torchsa._views.plots.fields import fields_of

KINDS: dict[str, Callable[..., None]] = {
    "indices": factors.indices,
    "interactions": factors.interactions,
    "time": series.time,
    "map": factors.image_map,
    "convergence": curves.convergence,
    "main_effects": curves.main_effects,
    "morris": factors.morris,
    "distribution": curves.distribution,
    "mapping": curves.mapping,
}
# The kinds that need a quantity of their own, and the functions that give it.
SOURCES = {
    "morris": "morris()",
    "mapping": "factor_mapping()",
    "distribution": "output_distribution()",
    "main_effects": "anova_components() or from_data()",
}
PANEL_HEIGHT = 0.55  # of a usual figure's, for each of several
WIDER = 1.3  # than a usual figure, to make room for names and the legend


def plot(result: Findings, kind: str | None, ax: Any, confidence: float, **options: Any) -> Any:
    given = [name for name, value in options.items() if value is not None]
    kind = _suited(result, given, options) if kind is None else kind
    draw = KINDS[one_of("kind", kind, KINDS)]
    if kind in SOURCES and all(each.plot != kind for each in result.present()):
        raise ValueError(f"A {kind!r} plot needs a result of {SOURCES[kind]}.")
    taken = list(inspect.signature(draw).parameters)[1:]
    if unused := [name for name in given if name not in taken]:
        raise ValueError(f"A {kind!r} plot takes {listing(taken)}, not {listing(unused)}.")
    confidence = number_between("confidence", confidence, 0, 1)
    panels = series.panels(result, options["times"]) if kind == "time" else [result]
    pyplot = optional_module("matplotlib.pyplot", "plot") if ax is None else None
    if pyplot:
        width, height = pyplot.rcParams["figure.figsize"]
        size = WIDER * width, height * max(PANEL_HEIGHT * len(panels), 1)
        made = pyplot.subplots(len(panels), squeeze=False, figsize=size, layout="compressed")
        axes = made[1][:, 0]
    elif not isinstance(ax, optional_module("matplotlib.axes", "plot").Axes):
        raise ValueError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    elif len(panels) > 1:
        raise ValueError(f"ax has room for one of the {len(panels)} states. Pick it with output=.")
    else:
        axes = [ax]
    try:
        for panel, own in zip(panels, axes, strict=True):
            canvas = Canvas(panel, own, confidence, owns_figure=ax is None)
            draw(canvas, **{name: options[name] for name in taken})
    except ValueError:
        if pyplot:
            pyplot.close(axes[0].figure)
        raise
    return axes[0]


def _suited(result: Findings, given: list[str], options: dict[str, Any]) -> str:
    quantity, factor, fields = options["quantity"], options["factor"], fields_of(result)
    sides = [] if "output" in given else [size for size in result.output_shape if size > 1]
    is_series = bool(sides) and (series.is_series(result) or bool(series.named_states(result)))
    is_image = len(sides) == 2 and not is_series and "times" not in given
    named = result.quantities.get(quantity) if isinstance(quantity, str) else None
    is_per_factor = named.axes == ("factor",) if named else quantity is None and _ranks(result)
    is_field = isinstance(factor, str) and factor in fields
    is_field_map = is_field and is_per_factor and not {"top", "times"} & set(given)
    if "shape" in given or is_field_map or (is_image and "factor" in given and not is_field):
        return "map"
    if named and (len(named.axes) > 2 or "other_factor" in named.axes):
        return "interactions"
    if "times" in given or (is_series and (named.per_output if named else quantity is None)):
        return "time"
    sizes = [math.prod(patches.grid) for patches in fields.values()]
    if is_per_factor and sizes == [len(result.names)] and not {"top", "factor"} & set(given):
        return "map"  # the factors are one field
    declared = [each.plot for each in result.present() if each.plot]
    return declared[0] if declared and quantity is None else "indices"


def _ranks(result: Findings) -> bool:
    return any(each.priority and each.axes == ("factor",) for each in result.present())
