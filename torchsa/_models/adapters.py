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
    return partial(_on_array, function)


def _on_array(function: Callable[[np.ndarray], Any], x: Tensor) -> Any:
    return function(x.numpy(force=True))
