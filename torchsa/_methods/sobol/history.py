"""The estimates at each size of a growing study, as tensors that a checkpoint can hold."""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from torchsa._results.result import Result

_INDICES = ("first_order", "total_order")
_KEPT = ("mean", "variance", *_INDICES, *(f"aggregate_{name}" for name in _INDICES))


def step_tensors(result: Result) -> dict[str, Tensor]:
    """A result's main values, each stacked on its standard error, under the key "n/name"."""
    return {
        f"{result.n}/{name}": torch.stack([getattr(result, name), result.std_error(name)])
        for name in _KEPT
        if name in result.quantities
    }


def steps_of(tensors: dict[str, Tensor], final: Result) -> tuple[Result, ...]:
    """The results at each size, from the smallest."""
    steps = []
    for n in sorted({int(key.partition("/")[0]) for key in tensors}):
        step = copy.copy(final)
        step.n, step.evaluations = n, final.evaluations // final.n * n
        step.notes, step.converged, step.dropped, step.coordinates = (), None, 0, {}
        step._quantities = {}
        for name in _KEPT:
            if name in final.quantities:
                value, error = tensors[f"{n}/{name}"]
                step._quantities[name] = replace(final._quantities[name], value=value, error=error)
        steps.append(step)
    return tuple(steps)


def widest_half_width(result: Result) -> float:
    """The widest side of any first-order or total 95% interval; NaN if no output varies."""
    names = [name for name in _INDICES if name in result.quantities]
    widths = torch.cat([result._margins(name)[1].flatten() for name in names])
    return float(widths.max() if widths.isnan().all() else widths[~widths.isnan()].max())
