"""Wrappers for models that do not take a tensor."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor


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
    return OnArrays(function)


class OnArrays:
    def __init__(self, function: Callable[[np.ndarray], Any]) -> None:
        self._function = function

    def __call__(self, x: Tensor) -> Any:
        return self._function(x.numpy(force=True))
