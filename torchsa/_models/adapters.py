"""Wrappers for models that do not take a tensor."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torchsa._models.model import ModelFunction


def numpy_model(function: Callable[[np.ndarray], Any]) -> ModelFunction:
    """Wrap a function from a NumPy array `[rows, k]` to an array `[rows, *output_shape]`.

    The array has the study's dtype: pass `dtype=torch.float64` to get doubles.
    """
    if not callable(function):
        raise ValueError(f"numpy_model needs a function, such as model.predict, not {function!r}.")
    return partial(_on_array, function)


def _on_array(function: Callable[[np.ndarray], Any], x: Tensor) -> Any:
    return function(x.numpy(force=True))
