"""A field's indices in the field's own shape."""

import math
from typing import Any

import numpy as np

from torchsa._inputs.field import Patches
from torchsa._results.findings import Findings
from torchsa._results.selection import Output
from torchsa._views.plots.canvas import Canvas
from torchsa._wording import shortened

MOST_STRETCH = 4  # of an image's one side over the other, past which its cells are not square


def fields_of(result: Findings) -> dict[str, Patches]:
    """The fields that have several indices of their own."""
    stored = result.settings.get("fields") or {}
    return {name: Patches(tuple(f["shape"]), tuple(f["patch"])) for name, f in stored.items()}


def field_map(canvas: Canvas, field: str, quantity: str, output: Output) -> None:
    """Only axes that are cut into patches are drawn: one as steps, and more as an image."""
    patches, ax = fields_of(canvas.result)[field], canvas.ax
    canvas.require_axes(quantity, ("factor",))
    place = {name: i for i, name in enumerate(canvas.result.names)}
    band = np.pad(canvas.values(quantity, output), ((0, 0), (0, 1)), constant_values=np.nan)
    band = band[:, [place.get(name, -1) for name in patches.names(field)]]  # a fixed one is NaN
    cut = [axis for axis, count in enumerate(patches.grid) if count > 1]
    drawn = Patches(*(tuple(sides[axis] for axis in cut) for sides in patches))
    canvas.title(shortened(field))
    if len(cut) == 1:
        edges = np.append(np.arange(0, drawn.shape[0], drawn.patch[0]), drawn.shape[0]) - 0.5
        value, below, above = band
        ax.stairs(value, edges, fill=True)
        ax.vlines((edges[1:] + edges[:-1]) / 2, value - below, value + above, "0.1", lw=0.8)
        canvas.label(f"position along axis {cut[0]}", quantity)
        ax.locator_params("x", integer=True)
        return
    values = band[0][drawn.of_elements()]
    picture = values if len(cut) == 2 else _tiled(values.reshape(-1, *values.shape[-2:]))
    canvas.image(picture, quantity)
    if max(picture.shape) > MOST_STRETCH * min(picture.shape):
        ax.set_aspect("auto")
    canvas.label(f"axis {cut[-1]}", f"axis {cut[-2]}")
    ax.locator_params(integer=True)
    if len(cut) > 2:
        leading = " and ".join(f"axis {axis}" for axis in cut[:-2])
        canvas.title(f"A tile for each place along {leading}, in reading order")
        ax.set(xticks=[], yticks=[], frame_on=False)


def _tiled(images: np.ndarray) -> Any:
    """Images `[count, rows, columns]` in one, with a gap between them."""
    count, height, width = images.shape
    across = min(math.ceil(math.sqrt(2 * count)), count)  # since figures are wider than tall
    room = (0, -count % across), (0, 1), (0, 1)
    tiles = np.pad(images, room, constant_values=np.nan).reshape(-1, across, height + 1, width + 1)
    return tiles.swapaxes(1, 2).reshape(-1, across * (width + 1))[:-1, :-1]
