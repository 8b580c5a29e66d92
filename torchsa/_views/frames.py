"""A result as NumPy arrays, a pandas frame or an xarray dataset."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchsa._checks import optional_module
from torchsa._devices import on_host
from torchsa._models.labels import arrangement
from torchsa._results.findings import Findings
from torchsa._results.measures import PAIR_AXES
from torchsa._views.members import margin_parts


def columns_of(result: Findings, name: str, confidence: float) -> dict[str, np.ndarray]:
    """A quantity's values and, if it has errors, the low and high ends of their intervals."""
    quantity = result[name]
    columns = {name: on_host(quantity.value)}
    if quantity.error is not None:
        ends = map(on_host, result.interval(name, confidence))
        columns |= dict(zip((f"{name}_low", f"{name}_high"), ends, strict=True))
        if result.members:
            parts = margin_parts(result, name, confidence)
            columns |= {f"{name}_{part}": on_host(margin) for part, margin in parts.items()}
    return columns


def axis_labels(result: Findings, name: str) -> dict[str, Sequence[Any]]:
    """The labels along each of a quantity's own axes."""
    return {axis: result.labels(axis) for axis in result[name].axes}


def to_frame(result: Findings, name: str | None, confidence: float) -> Any:
    pd = optional_module("pandas", "tables")
    usual = (
        quantities_along(result, "factor")
        or quantities_along(result, "factor", "point")
        or quantities_along(result)
    )
    names = usual if name is None else [name]
    levels = axis_labels(result, names[0])
    axes, per_output = result[names[0]].axes, result[names[0]].per_output
    if per_output and result.outputs > 1:
        is_by_name = result.output_names and not _named_axes(result)
        levels |= {"output": result.output_names or ()} if is_by_name else _output_axes(result)
    levels = levels or {"output": (result.output_names or [0]) if per_output else ["all"]}
    index = pd.MultiIndex.from_product(levels.values(), names=list(levels))
    columns = {
        column: values.ravel()
        for name in names
        for column, values in columns_of(result, name, confidence).items()
    }
    frame = pd.DataFrame(columns, index if len(levels) > 1 else index.get_level_values(0))
    if axes == PAIR_AXES:  # symmetric, so each pair is listed once
        once = ~np.tri(len(result.names), dtype=bool)
        return frame[once.repeat(len(frame) // once.size)]
    grids = _grids(result, axes)
    for column, grid in grids.items():
        frame[column] = grid.repeat(len(frame) // grid.size)
    return frame.dropna(subset=list(grids)) if grids else frame  # short curves are padded


def to_dataset(result: Findings, confidence: float) -> Any:
    xr = optional_module("xarray", "tables")
    outputs = _output_axes(result)
    variables: dict[str, Any] = {}
    coordinates: dict[str, Any] = {axis: list(labels) for axis, labels in outputs.items()}
    for name, quantity in result.quantities.items():
        coordinates |= {axis: list(labels) for axis, labels in axis_labels(result, name).items()}
        dims = (*quantity.axes, *(outputs if quantity.per_output else ()))
        columns = columns_of(result, name, confidence)
        variables |= {column: (dims, values) for column, values in columns.items()}
    if result.output_names and not _named_axes(result):
        coordinates["output"] = tuple(outputs), np.reshape(result.output_names, result.output_shape)
    # netCDF attributes are numbers and text, and its classic format has no 64-bit integers.
    facts = {
        "method": result.method,
        "n": result.n,
        "evaluations": float(result.evaluations),
        "seed": None if result.seed is None else str(result.seed),
        "confidence": float(confidence),
        "dropped": result.dropped,
        "converged": None if result.converged is None else int(result.converged),
        "settings": json.dumps(result.settings),
        "notes": "\n".join(result.notes) or None,
    }
    attrs = {key: fact for key, fact in facts.items() if fact is not None}
    return xr.Dataset(variables, coordinates, attrs)


def _grids(result: Findings, axes: tuple[str, ...]) -> dict[str, np.ndarray]:
    """The factors' values at each point of a curve or of a pair's surface."""
    if "point" not in axes:
        return {}
    grid = on_host(result["grid"].value)
    if "pair" not in axes:
        return {"grid": grid}
    pairs = grid[[[result.names.index(name) for name in pair] for pair in result.settings["pairs"]]]
    first, second = np.broadcast_arrays(pairs[:, 0, :, None], pairs[:, 1, None])
    return {"grid": first, "other_grid": second}


def quantities_along(result: Findings, *axes: str) -> list[str]:
    return [name for name, q in result.quantities.items() if q.per_output and q.axes == axes]


def _named_axes(result: Findings) -> dict[str, Sequence[Any]]:
    """The outputs' axes, under names that nothing else in the result has."""
    taken = {*PAIR_AXES, *result.coordinates, *result.quantities}
    axes = arrangement(result.output_names).axes_of(result.output_shape)
    return {f"output_{axis}" if axis in taken else axis: labels for axis, labels in axes.items()}


def _output_axes(result: Findings) -> dict[str, Sequence[Any]]:
    shape = result.output_shape
    numbered = {f"output_{i}" if shape[1:] else "output": range(n) for i, n in enumerate(shape)}
    return _named_axes(result) or {**numbered}
