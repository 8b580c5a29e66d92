"""Wrappers for models that do not take a tensor."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchsa._checks import listing, optional_module
from torchsa._inputs.factors import Factors
from torchsa._models.mistakes import signature_of
from torchsa._models.named import NamedValues


class Adapter:
    """Stands between the engine's tensor of rows and code that takes something else."""

    prefers_float64 = False  # unless the caller or a checkpoint says otherwise, or the code refuses
    has_members = False  # whether the outputs' first axis is an ensemble's members
    module: nn.Module | None = None  # to put in eval mode, and to take the device and dtype from

    def bound(self, factors: Factors) -> Callable[[Tensor], Any]:
        """The model for a problem with these factors."""
        return self

    def __call__(self, x: Tensor) -> Any:
        raise ValueError("This model needs its problem: pass both to one of torchsa's methods.")


def module_of(function: object) -> nn.Module | None:
    """The module that a callable is, is a method of, or adapts."""
    owner = (
        function.module
        if isinstance(function, Adapter)
        else getattr(function, "__self__", function)
    )
    return owner if isinstance(owner, nn.Module) else None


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
    return _OnArrays(_checked("numpy_model", function))


def named_model(function: Callable[..., Any]) -> Callable[[Tensor], Any]:
    """Wrap a function or a module that takes one keyword for each factor.

    A factor comes as a tensor `[rows]`, and a `Field` as `[rows, *shape]`. An `Integer`, and a
    `Categorical` of integers, come as int64; one of text labels as the label's position. A lone
    factor goes to a lone argument of any name, so an image network needs no other wrapper.

    Args:
        function: The torch code, which gets many rows in one call.

    Returns:
        A model for any of torchsa's methods.

    Examples:
        >>> import torchsa as sa
        >>> model = sa.named_model(lambda wind, rain: rain + 2 * wind)
        >>> result = sa.sobol(model, sa.Problem({"rain": (0, 1), "wind": (0, 1)}), seed=0)
        >>> result.total_order.numpy().round(2)
        array([0.2, 0.8])
    """
    return _ByName(_checked("named_model", function))


def frame_model(function: Callable[[Any], Any]) -> Callable[[Tensor], Any]:
    """Wrap a function of a pandas frame that has a column for each factor, by name.

    Columns hold float64, or int64 for a factor of integers, or a `Categorical`'s text labels in
    pandas' category dtype. A `Field` has a column for each element. If the function returns a
    frame, its columns name the outputs, as a dict's keys do.

    Args:
        function: Such as a scikit-learn pipeline's `predict`. It gets many rows in one call.

    Returns:
        A model for any of torchsa's methods.

    Examples:
        >>> import torchsa as sa
        >>> problem = sa.Problem({"rain": (0, 1), "soil": sa.Categorical(["clay", "sand"])})
        >>> model = sa.frame_model(lambda frame: frame["rain"] + (frame["soil"] == "clay"))
        >>> sa.sobol(model, problem, seed=0).total_order.numpy().round(2)
        array([0.25, 0.75])
    """
    optional_module("pandas", "tables")
    return _OnFrames(_checked("frame_model", function))


def _checked(adapter: str, function: Any) -> Callable[..., Any]:
    if isinstance(function, Adapter):
        raise ValueError(f"{adapter} needs your own function, and this one is wrapped already.")
    if not callable(function):
        raise ValueError(f"{adapter} needs a function, such as model.predict, not {function!r}.")
    return function


class _OnArrays(Adapter):
    prefers_float64 = True  # in float32, categories and solvers' small steps fail silently

    def __init__(self, function: Callable[[np.ndarray], Any]) -> None:
        self._function = function

    def __call__(self, x: Tensor) -> Any:
        return self._function(x.numpy(force=True))


class _ByName(Adapter):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self.module = function, module_of(function)

    def bound(self, factors: Factors) -> Callable[[Tensor], Any]:
        signature, values = signature_of(self._function), NamedValues(factors)
        try:
            if signature:
                signature.bind(**factors.declared)
        except TypeError as error:
            if signature and len(factors.declared) == len(signature.parameters) == 1:
                return partial(self._call_by_position, values)
            raise ValueError(
                f"named_model's function must take a keyword for each of the factors "
                f"{listing(factors.declared)}, and need no other: {error}. **others takes any rest."
            ) from None
        return partial(self._call, values)

    def _call(self, values: NamedValues, x: Tensor) -> Any:
        return self._function(**values.tensors(x))

    def _call_by_position(self, values: NamedValues, x: Tensor) -> Any:
        return self._function(*values.tensors(x).values())


class _OnFrames(Adapter):
    prefers_float64 = True

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def bound(self, factors: Factors) -> Callable[[Tensor], Any]:
        return partial(self._call, NamedValues(factors))

    def _call(self, values: NamedValues, x: Tensor) -> Any:
        value = self._function(values.frame(x))
        columns = list(getattr(value, "columns", ()))
        if columns and len({name for name in columns if isinstance(name, str)}) == len(columns):
            return {name: value[name] for name in columns}
        return value
