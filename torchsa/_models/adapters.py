"""Wrappers for models that do not take a tensor."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchsa._inputs.factors import Factors


class Adapter:
    """Stands between the engine's tensor of rows and code that takes something else."""

    prefers_float64 = False  # unless the caller or a checkpoint says otherwise, or the code refuses
    has_members = False  # whether its outputs' first axis is an ensemble's members
    module: nn.Module | None = None  # that gives the inputs their device, and runs in eval mode

    def bound(self, factors: Factors) -> Callable[[Tensor], Any]:
        """The model for a problem with these factors."""
        return self

    def __call__(self, x: Tensor) -> Any:
        raise ValueError("This model needs its problem: pass both to one of torchsa's methods.")


def numpy_model(function: Callable[[np.ndarray], Any]) -> Callable[[Tensor], Any]:
    """Wrap a function from a NumPy array `[rows, k]` to an array `[rows, *output_shape]`.

    The array holds float64, unless the study's `dtype` or its checkpoint says otherwise, or the
    function refuses it.

    Args:
        function: The NumPy code, which gets many rows in one call.

    Returns:
        A model for any of torchsa's methods.

    Examples:
        >>> import numpy as np
        >>> import torchsa as sa
        >>> model = sa.numpy_model(lambda x: np.dot(x, [1, 2]))
        >>> sa.sobol(model, sa.Problem.uniform(2), seed=0).total_order.numpy().round(2)
        array([0.2, 0.8])
    """
    if not callable(function):
        raise ValueError(f"numpy_model needs a function, such as model.predict, not {function!r}.")
    return _OnArrays(function)


class _OnArrays(Adapter):
    prefers_float64 = True  # in float32, categories and solvers' small steps fail silently

    def __init__(self, function: Callable[[np.ndarray], Any]) -> None:
        self._function = function

    def __call__(self, x: Tensor) -> Any:
        return self._function(x.numpy(force=True))
