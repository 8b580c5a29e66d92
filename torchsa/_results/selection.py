"""Picking some outputs of a result, by name or by index."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchsa._models.labels import OutputNames, arrangement
from torchsa._results.aggregates import AGGREGATE, aggregated
from torchsa._results.findings import Findings
from torchsa._results.places import Output as Output
from torchsa._results.places import Places, kinds_of_output, places_of
from torchsa._results.quantity import Quantity


def selected(result: Findings, output: Output) -> Findings:
    """The findings of some outputs."""
    return _at(result, places_of(result, output))


def narrowed(result: Findings, output: Output) -> tuple[Findings, Output]:
    """The same choice, with `output` left only if it picks a single one."""
    if output is None or (places := places_of(result, output)).positions.size == 1:
        return result, output
    return _at(result, places), None


def by_kind(result: Findings, most: int) -> list[Findings]:
    """The findings of the first few kinds of output. A dict's value may be a few states."""
    kinds = [selected(result, pick) for pick in list(kinds_of_output(result).values())[:most]]
    if len(arrangement(result.output_names).parts) < 2:
        return kinds
    states = (by_kind(each, most) if len(kinds_of_output(each)) <= most else [] for each in kinds)
    return [state for kind, own in zip(kinds, states, strict=True) for state in own or [kind]]


def _at(result: Findings, places: Places) -> Findings:
    positions, names = places.positions, result.output_names
    if names:
        names = OutputNames((names[i] for i in positions.flat), places.axes, places.parts)
    some = replace(
        result,
        output_shape=positions.shape,
        output_names=names,
        quantities={},
        history=[_at(step, places) for step in result.history],
        members=[_at(member, places) for member in result.members],
    )
    for name, quantity in result.quantities.items():
        if not name.startswith(AGGREGATE):
            some.quantities[name] = _part(quantity, positions) if quantity.per_output else quantity
    for name in result.quantities if some.outputs > 1 else ():
        if name.startswith(AGGREGATE) and name.removeprefix(AGGREGATE) in some.quantities:
            some.quantities[name] = aggregated(some, name)
    order = filter(some.quantities.__contains__, result.quantities)
    return replace(some, quantities={name: some.quantities[name] for name in order})


def _part(quantity: Quantity, positions: np.ndarray) -> Quantity:
    own_shape = quantity.value.shape[: len(quantity.axes)]
    index = torch.from_numpy(positions.flatten()).to(quantity.value.device)
    shape = (*own_shape, *positions.shape)
    return quantity.map(lambda tensor: tensor.reshape(*own_shape, -1)[..., index].reshape(shape))


def output_position(result: Findings, output: Output) -> int:
    """The flat position of an output given by name or by index. None means the only one."""
    positions = np.arange(result.outputs) if output is None else places_of(result, output).positions
    if positions.size > 1:
        raise ValueError(f"There are {positions.size:,} outputs. Pick one with output=.")
    return int(positions.item())


def title_of(result: Findings) -> str:
    """The name that all the outputs share, if they have one."""
    parts = list(arrangement(result.output_names).parts)
    return parts[0] if len(parts) == 1 else ""


def output_label(result: Findings, position: int) -> str:
    """The name of the output at a flat position, or else its index."""
    if result.output_names:
        return result.output_names[position]
    return ", ".join(map(str, np.unravel_index(position, result.output_shape)))


def one_output(
    result: Findings, name: str, output: Output, confidence: float = 0.95
) -> list[np.ndarray]:
    """A quantity and its interval's ends for one output; with none given, for its aggregate."""
    if output is None and f"aggregate_{name}" in result.quantities:
        name = f"aggregate_{name}"
    position = output_position(result, output) if result[name].per_output else 0
    tensors = result[name].value, *result.interval(name, confidence)
    return [at_position(result, name, tensor, position).numpy() for tensor in tensors]


def at_position(result: Findings, name: str, tensor: Tensor, position: int) -> Tensor:
    """One output's part of the named quantity's value or error, on the host."""
    quantity = result[name]
    if quantity.per_output:
        tensor = tensor.reshape(*tensor.shape[: len(quantity.axes)], -1)[..., position]
    return tensor.detach().cpu()
