"""Picking one output of a result, by name or by index."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from torchsa._checks import one_of
from torchsa._results.findings import Findings

Output = int | str | tuple[int, ...] | None


def output_position(result: Findings, output: Output) -> int:
    """The flat position of an output given by name or by index. None means the only one."""
    shape = result.output_shape or (1,)
    if isinstance(output, str) and result.output_names:
        return result.output_names.index(one_of("output", output, result.output_names))
    if output is None and math.prod(shape) > 1:
        raise ValueError(f"There are {math.prod(shape):,} outputs. Pick one with output=.")
    key: Any = () if output is None else output
    try:
        return int(np.arange(math.prod(shape)).reshape(shape)[key].item())
    except (IndexError, ValueError):
        raise ValueError(
            f"output={output!r} does not pick one of the outputs, which have shape {list(shape)}. "
            "Give an index, a tuple of indices, or one of the output_names."
        ) from None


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
