"""Torch's distributions and transforms, run on float64 arrays on the host."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import distributions as td
from torch.distributions.transforms import _InverseTransform

from torchsa._inputs.base import as_floats
from torchsa._inputs.inversion import ArrayFunction


def chain(transforms: list[td.Transform]) -> ArrayFunction:
    """The transforms, one after another, as a function that can be pickled."""
    return partial(_apply, _links(td.ComposeTransform(transforms)))


def _links(transform: Any) -> list[tuple[td.Transform, bool]]:
    """Plain transforms, and whether to invert each: torch's inverses do not survive pickling."""
    if isinstance(transform, td.ComposeTransform):
        return [link for part in transform.parts for link in _links(part)]
    inverted = isinstance(transform, _InverseTransform)
    return [(transform.inv if inverted else transform, inverted)]


def _apply(links: list[tuple[td.Transform, bool]], x: np.ndarray) -> np.ndarray:
    for transform, inverted in links:
        x = call_on_array(transform.inv if inverted else transform, x)
    return x


def call_on_array(method: Callable[[torch.Tensor], torch.Tensor], x: np.ndarray) -> np.ndarray:
    return as_floats(method(torch.from_numpy(np.array(x, dtype=np.float64)))).reshape(x.shape)


def float64_copy(item: Any) -> Any:
    """A copy with every tensor detached, in float64, on the host, and with no argument checks."""
    if isinstance(item, torch.Tensor):
        dtype = torch.float64 if item.is_floating_point() else item.dtype
        return item.detach().cpu().to(dtype, copy=True)
    if type(item) in (list, tuple):
        return type(item)(map(float64_copy, item))
    if not isinstance(item, td.Distribution | td.Transform):
        return item
    copy = object.__new__(type(item))
    state = vars(item) | {"_validate_args": False}
    if isinstance(item, td.Transform) and not isinstance(item, _InverseTransform):
        state["_inv"] = None  # a cached inverse, which points back here
    vars(copy).update({name: float64_copy(value) for name, value in state.items()})
    return copy
