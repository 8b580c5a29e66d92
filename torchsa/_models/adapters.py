"""Wrappers for models that do not take a tensor."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor


def numpy_model(function: Callable[[np.ndarray], Any]) -> Callable[[Tensor], Any]:
    """Wrap a function from a NumPy array `[rows, k]` to an array `[rows, *output_shape]`.

    The array holds float64, unless the study's `dtype` or its checkpoint says otherwise, or the
    function refuses it.
    """
    if not callable(function):
        raise ValueError(f"numpy_model needs a function, such as model.predict, not {function!r}.")
    return OnArrays(function)


class OnArrays:
    def __init__(self, function: Callable[[np.ndarray], Any]) -> None:
        self._function = function

    def __call__(self, x: Tensor) -> Any:
        return self._function(x.numpy(force=True))
