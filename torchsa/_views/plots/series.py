"""Indices along time, for one series of outputs or for several states."""

from collections.abc import Sized
from typing import Any

import numpy as np
import torch

from torchsa._models.labels import arrangement, checked_names
from torchsa._results.findings import Findings
from torchsa._results.places import kinds_of_output
from torchsa._results.selection import by_kind, selected, title_of
from torchsa._views.plots.canvas import Canvas, Names
from torchsa._views.plots.curves import estimates

FEWEST_TIMES, MOST_STATES = 4, 6
VARIANCE_HEIGHT = 0.95  # of the axes, at its peak


def is_series(result: Findings) -> bool:
    """Whether the outputs lie along one axis, and have no names of their own there."""
    sides, names = _sides(result), arrangement(result.output_names)
    if len(sides) != 1 or sides[0] < FEWEST_TIMES or kinds_of_output(result):
        return False
    return not names or bool(names.parts) or bool(names.axes)


def named_states(result: Findings) -> list[Findings]:
    """The series among a few named kinds of output."""
    kinds = by_kind(result, MOST_STATES) if len(kinds_of_output(result)) <= MOST_STATES else []
    states = list(filter(is_series, kinds))
    return states if len(states) <= MOST_STATES else []


def panels(result: Findings, times: Any) -> list[Findings]:
    """One series for each panel. Without names, time is the longer axis, or as long as `times`."""
    if states := named_states(result):
        return states
    shape = result.output_shape
    if len(_sides(result)) != 2:
        return [result]
    length = len(times) if isinstance(times, Sized) and len(times) in shape else max(shape)
    axis = next(i for i, size in enumerate(shape) if size > 1 and i != shape.index(length))
    if shape[axis] > MOST_STATES:
        return [result]
    return [_state(result, axis, number) for number in range(shape[axis])]


def _state(result: Findings, axis: int, number: int) -> Findings:
    state = selected(result, (*[slice(None)] * axis, number))
    if not arrangement(state.output_names).axes:  # a title, as a named state has
        index = (str(number) if i == axis else ":" for i in range(len(result.output_shape)))
        parts = {f"[{', '.join(index)}]": state.output_shape}
        state.output_names = checked_names(None, state.output_shape, parts)
    return state


def time(canvas: Canvas, quantity: Names, factor: Names, top: int | None, times: Any) -> None:
    result, name = canvas.result, canvas.main_quantity(quantity)
    if len(_sides(result)) != 1 or not result[name].per_output:
        raise ValueError(
            f"A time plot needs a value for each output along one axis, or along one for each of "
            f"up to {MOST_STATES} states, and {name!r} has shape {list(result[name].value.shape)} "
            f"for outputs of shape {list(result.output_shape)}. Pick some with output=, or use "
            "kind='indices' or kind='map'."
        )
    band, names = canvas.every_output(name), arrangement(result.output_names)
    axes = names.axes_of(result.output_shape)
    axis = max(
        axes, key=lambda each: len(axes[each]), default="output" if times is None else "time"
    )
    x, labels = np.arange(band.shape[-1]), axes.get(axis) or (() if is_series(result) else names)
    if times is not None:
        x = times.numpy(force=True) if torch.is_tensor(times) else np.asarray(times)
        if x.shape != band.shape[-1:]:
            raise ValueError(f"times must hold {band.shape[-1]:,} values, one for each output.")
    elif any(isinstance(label, str) for label in labels):
        canvas.ticks(canvas.ax.xaxis, labels, rotation=90)
    elif labels:
        x = np.array(labels)
    entries = estimates(canvas, name, x, band, band[0], factor, top)
    if name not in ("mean", "variance"):
        entries += _variance(canvas, x)
    canvas.legend(*zip(*entries, strict=True))
    canvas.label(axis, name)
    if title := title_of(result):
        canvas.title(f"Output {title}")


def _variance(canvas: Canvas, x: np.ndarray) -> list[tuple[Any, str]]:
    """Shaded behind the curves, since a large share of next to no variance matters little."""
    variance = canvas.every_output("variance")[0]
    if not 0 < (peak := np.nan_to_num(variance).max()) < np.inf:
        return []
    style = {"color": "0.88", "linewidth": 0, "zorder": 0}
    height, across = VARIANCE_HEIGHT * variance / peak, canvas.ax.get_xaxis_transform()
    shade = canvas.ax.fill_between(x, 0, height, transform=across, **style)
    return [(shade, f"variance, 0 to {peak:.3g}")]


def _sides(result: Findings) -> list[int]:
    return [size for size in result.output_shape if size > 1]
