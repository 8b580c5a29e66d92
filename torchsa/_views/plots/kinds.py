"""From the arguments of `Result.plot` to one kind of plot."""

import inspect
from collections.abc import Callable
from typing import Any

from torchsa._checks import listing, number_between, one_of, optional_module
from torchsa._results.findings import Findings
from torchsa._views.plots import curves, factors
from torchsa._views.plots.canvas import Canvas

KINDS: dict[str, Callable[..., None]] = {
    "indices": factors.indices,
    "interactions": factors.interactions,
    "time": curves.time,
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
FEWEST_TIMES = 4
WIDER = 1.3  # than a usual figure, to make room for names and the legend


def plot(result: Findings, kind: str | None, ax: Any, confidence: float, **options: Any) -> Any:
    given = [name for name, value in options.items() if value is not None]
    kind = _suited(result, given, options["quantity"]) if kind is None else kind
    draw = KINDS[one_of("kind", kind, KINDS)]
    if kind in SOURCES and all(each.plot != kind for each in result.present()):
        raise ValueError(f"A {kind!r} plot needs a result of {SOURCES[kind]}.")
    taken = list(inspect.signature(draw).parameters)[1:]
    if unused := [name for name in given if name not in taken]:
        raise ValueError(f"A {kind!r} plot takes {listing(taken)}, not {listing(unused)}.")
    confidence = number_between("confidence", confidence, 0, 1)
    pyplot = optional_module("matplotlib.pyplot", "plot") if ax is None else None
    if pyplot:
        width, height = pyplot.rcParams["figure.figsize"]
        ax = pyplot.subplots(figsize=(WIDER * width, height), layout="compressed")[1]
    elif not isinstance(ax, optional_module("matplotlib.axes", "plot").Axes):
        raise ValueError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    try:
        draw(Canvas(result, ax, confidence), **{name: options[name] for name in taken})
    except ValueError:
        if pyplot:
            pyplot.close(ax.figure)
        raise
    return ax


def _suited(result: Findings, given: list[str], quantity: Any) -> str:
    sides = [] if "output" in given else [size for size in result.output_shape if size > 1]
    if "shape" in given or (len(sides) == 2 and "factor" in given):
        return "map"
    is_series = len(sides) == 1 and sides[0] >= FEWEST_TIMES and not result.output_names
    named = result.quantities.get(quantity) if isinstance(quantity, str) else None
    if named and (len(named.axes) > 2 or "other_factor" in named.axes):
        return "interactions"
    if "times" in given or (is_series and (named.per_output if named else quantity is None)):
        return "time"
    declared = [each.plot for each in result.present() if each.plot]
    return declared[0] if declared and quantity is None else "indices"
