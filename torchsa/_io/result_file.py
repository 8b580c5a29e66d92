"""Result files: strict, versioned JSON. docs/formats.md describes them."""

import json
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa._devices import on_host
from torchsa._io.atomic import atomic_write
from torchsa._io.json_format import NOT_FINITE, JsonFormat, field, tagged
from torchsa._io.sources import FilePath, located
from torchsa._models.labels import OutputNames, arrangement
from torchsa._results.findings import Findings
from torchsa._results.measures import PAIR_AXES, Measure
from torchsa._results.quantity import Quantity

FILE = JsonFormat(
    kind="result",
    version=2,
    max_bytes=2**30,
    remedy="Give a file that result.save() wrote, or restore this one from a copy.",
)
MAX_NUMBERS = 2**25  # of up to 26 bytes each, so that they fit in that size

MeasuresOf = Callable[[str], Mapping[str, Measure]]  # from a method's name

# The attributes that are stored as they are: a type, a [list of it], or (one of several).
_FIELDS: dict[str, Any] = {
    "method": str,
    "names": [str],
    "output_shape": [int],
    "output_names": (None, [str]),
    "n": int,
    "evaluations": int,
    "gradient_evaluations": int,
    "dropped": int,
    "shortcut": bool,
    "converged": (None, bool),
    "notes": [str],
    "settings": dict,
    "coordinates": dict,
}


def write_result(result: Findings, path: FilePath) -> None:
    count = sum(q.value.numel() * (1 + (q.error is not None)) for q in result.quantities.values())
    count *= 1 + len(result.members)
    data = b""
    if count <= MAX_NUMBERS:
        record = FILE.header | _record(result)
        lines = (f'"{key}": {json.dumps(value, allow_nan=False)}' for key, value in record.items())
        data = ("{\n" + ",\n".join(lines) + "\n}\n").encode()
    if not 0 < len(data) <= FILE.max_bytes:
        raise ValueError(
            f"This result has {count:,} numbers, and a result file holds up to {MAX_NUMBERS:,} in "
            f"{FILE.max_bytes / 2**30:g} GiB. Use result.to_xarray().to_netcdf(path)."
        )
    with atomic_write(path) as file:
        file.write(data)


def read_result(path: FilePath, measures_of: MeasuresOf) -> Findings:
    return FILE.read(path, lambda record: _result(record, measures_of, record["version"]))


def _record(result: Findings) -> dict[str, Any]:
    quantities = {
        name: {
            "axes": quantity.axes,
            "per_output": quantity.per_output,
            "skewed": quantity.skewed,
            "shape": quantity.value.shape,
            "value": _numbers(quantity.value),
            "std_error": None if quantity.error is None else _numbers(result.sampling_error(name)),
        }
        for name, quantity in result.quantities.items()
    }
    members = {"members": [_record(each) for each in result.members]} if result.members else {}
    names = arrangement(result.output_names)
    arranged = {"arrangement": tagged(names.record())} if names.axes or names.parts else {}
    return {
        **{key: tagged(getattr(result, key)) for key in _FIELDS},
        **arranged,
        # As text, since many JSON parsers round integers past 2^53.
        "seed": None if result.seed is None else str(result.seed),
        "degrees_of_freedom": tagged(result.degrees_of_freedom),
        "quantities": quantities,
        "history": [_record(step) for step in result.history],
        **members,
    }


def _numbers(tensor: Tensor) -> list[float | str]:
    return [x if math.isfinite(x) else json.dumps(x) for x in on_host(tensor).ravel().tolist()]


def _result(record: dict[str, Any], measures_of: MeasuresOf, version: int) -> Findings:
    if version == 1:
        record = record | {"gradient_evaluations": 0}
    fields = {key: field(record, key, kind) for key, kind in _FIELDS.items()}
    names, shape, coordinates = fields["names"], fields["output_shape"], fields["coordinates"]
    for key, count in (("names", len(names) or 1), ("output_names", math.prod(shape))):
        if fields[key] is not None and not len(set(fields[key])) == len(fields[key]) == count:
            raise ValueError(f"{key!r} must hold {count:,} different names.")
    if "arrangement" in record:
        arranged = field(record, "output_names", [str]), field(record, "arrangement", dict)
        fields["output_names"] = OutputNames.from_record(*arranged, tuple(shape))
    sizes = {axis: len(field(coordinates, axis, [(str, float, int)])) for axis in coordinates}
    sizes |= dict.fromkeys(PAIR_AXES, len(names))
    stored, quantities = field(record, "quantities", dict), {}
    for name in [*stored, *{"mean", "variance"} - set(stored)]:
        entry = field(stored, name, dict)
        with located(f"quantity {name!r}"):
            quantities[name] = _quantity(entry, sizes, shape)
    seed = field(record, "seed", (None, str))
    freedom = field(record, "degrees_of_freedom", (float, int))
    if not freedom > 0 or not (seed is None or seed.isdecimal()):
        raise ValueError("'degrees_of_freedom' must be positive and 'seed' a whole number.")
    with located("history"):
        history = [_result(step, measures_of, version) for step in field(record, "history", [dict])]
        if any((list(step.names), list(step.output_shape)) != (names, shape) for step in history):
            raise ValueError("a step has other factors or outputs than the result.")
    with located("members"):
        records = field(record, "members", [dict]) if "members" in record else []
        members = [_result(each, measures_of, version) for each in records]
        if len(members) == 1 or any(_shapes(m.quantities) != _shapes(quantities) for m in members):
            raise ValueError("there must be two or more, each with the result's own quantities.")
    return Findings(
        **fields,
        quantities=quantities,
        measures=measures_of(fields["method"]),
        degrees_of_freedom=float(freedom),
        seed=seed and int(seed),
        history=history,
        members=members or (),
    )


def _shapes(quantities: Mapping[str, Quantity]) -> dict[str, torch.Size]:
    return {name: quantity.value.shape for name, quantity in quantities.items()}


def _quantity(entry: dict[str, Any], sizes: dict[str, int], output_shape: list[int]) -> Quantity:
    axes, shape = field(entry, "axes", [str]), field(entry, "shape", [int])
    per_output = field(entry, "per_output", bool)
    if unknown := [axis for axis in axes if axis not in sizes]:
        raise ValueError(f"its axis {unknown[0]!r} has no labels.")
    if shape != [sizes[axis] for axis in axes] + (output_shape if per_output else []):
        raise ValueError(f"its shape {shape} does not fit its axes {axes} and the outputs.")
    value = _tensor(entry, "value", shape)
    error = field(entry, "std_error", (None, list))
    if error is not None and ((error := _tensor(entry, "std_error", shape)) < 0).any():
        raise ValueError("a standard error is negative.")
    return Quantity(value, error, tuple(axes), per_output, field(entry, "skewed", bool))


def _tensor(entry: dict[str, Any], key: str, shape: list[int]) -> Tensor:
    items = field(entry, key, list)
    if len(items) != math.prod(shape):
        raise ValueError(
            f"{key!r} has {len(items):,} numbers, which do not fill the shape {shape}."
        )
    for item in items:
        if type(item) not in (float, int) and item not in NOT_FINITE:
            raise ValueError(f"{key!r} holds {item!r:.40}, which is not a number.")
    return torch.from_numpy(np.fromiter(map(float, items), np.float64).reshape(shape))
