"""What the engine needs to know of a model, and the wrapper for NumPy code."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsa._engine.options import resolve_device, resolve_dtype

Model = Callable[[Tensor], Any]


def numpy_model(function: Callable[[np.ndarray], Any]) -> Model:
    """Wrap a function from a NumPy array `[rows, k]` to an array `[rows, *output_shape]`.

    The array has the study's dtype: pass `dtype=torch.float64` to get doubles.
    """
    if not callable(function):
        raise ValueError(f"numpy_model needs a function, such as model.predict, not {function!r}.")

    def model(x: Tensor) -> Any:
        return function(x.numpy(force=True))

    return model


def module_of(model: Model) -> nn.Module | None:
    """The module that `model` is, or is a method of."""
    if not callable(model):
        raise ValueError(
            f"The model must be callable, not a {type(model).__name__}. It comes before the "
            "problem; wrap NumPy code, such as a predict method, in torchsa.numpy_model."
        )
    owner = getattr(model, "__self__", model)
    return owner if isinstance(owner, nn.Module) else None


def placement(
    module: nn.Module | None, device: torch.device | str | None, dtype: torch.dtype | None
) -> tuple[torch.device, torch.dtype]:
    """The inputs' device and dtype: as asked, else the module's, else torch's defaults."""
    tensors = () if module is None else itertools.chain(module.parameters(), module.buffers())
    own = next((tensor for tensor in tensors if tensor.is_floating_point()), None)
    if own is not None:
        device = own.device if device is None else device
        dtype = own.dtype if dtype is None else dtype
    return resolve_device(device), resolve_dtype(dtype)


def activation_width(module: nn.Module | None, k: int) -> int:
    """A guess at the most values per row that a module holds between its layers."""
    weights = () if module is None else module.parameters()
    return max(
        (len(weight) * (k if weight.ndim > 2 else 1) for weight in weights if weight.ndim > 1),
        default=1,
    )


@contextmanager
def eval_mode(module: nn.Module | None) -> Iterator[None]:
    """Run a module in eval mode, then leave each of its parts as it was found."""
    modes = (
        {}
        if module is None
        else {part: getattr(part, "training", False) for part in module.modules()}
    )
    if module is None or not any(modes.values()):
        yield
        return
    try:
        _set_mode(module, False)
        yield
    finally:
        _set_mode(module, modes[module])
        for part, training in modes.items():
            if hasattr(part, "training"):
                part.training = training


def _set_mode(module: nn.Module, training: bool) -> None:
    with suppress(NotImplementedError):  # an exported module has its mode built in
        module.train(training)
