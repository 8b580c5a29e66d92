"""Catching a network's last linear layer before it is applied.

`LazyOutputs` stands in for the layer's output, and takes a scale, an offset or a new shape into
the layer itself. If the model returns it, the outputs never have to be made.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsa._engine.evaluators.shortcut.lazy import Call, LazyTensor
from torchsa._engine.operations import (
    RESHAPES,
    Operation,
    is_in_place,
    is_plain,
    linear_operands,
    name_of,
    plain_last,
    shape_of_rows,
)
from torchsa._models.model import ModelFunction

_VIEWS = [*RESHAPES, "contiguous", "detach", "float", "double"]
_OFFSETS, _SCALES = "add radd sub".split(), "mul rmul div truediv".split()


class Factored(NamedTuple):
    """Outputs as `hidden @ weight + bias`. The weight is `[width, *output_shape]`."""

    hidden: Tensor
    weight: Tensor
    bias: Tensor

    def outputs(self) -> Tensor:
        return (self.hidden @ self.weight.flatten(1)).view(-1, *self.weight.shape[1:]) + self.bias


def stopping_short(model: ModelFunction, outputs: int) -> Callable[[Tensor], Factored | None]:
    """The model up to a last linear layer with this many outputs; None if it ends otherwise."""

    def run(x: Tensor) -> Factored | None:
        call = Call()
        with _Catcher(call, outputs):
            y = call.make(model, x)
        return y.factored if isinstance(y, LazyOutputs) and y.call is call else None

    return run


class _Catcher(TorchFunctionMode):
    def __init__(self, call: Call, outputs: int) -> None:
        self.call, self._outputs = call, outputs

    def __torch_function__(
        self, func: Operation, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        layer = args and is_plain(args[0]) and linear_operands(name_of(func), args, kwargs)
        if layer:
            hidden, weight = args[0], layer[0]
            if len(weight) == self._outputs and hidden.ndim == 2 and weight.is_floating_point():
                # The layer itself, on a row of zeros, checks its operands and spreads its bias.
                bias = func(hidden.new_zeros(1, hidden.shape[1]), *args[1:], **kwargs)
                # Copies, since the model may yet overwrite them.
                return LazyOutputs.of(self.call, Factored(hidden.clone(), weight.T.clone(), bias))
        return func(*args, **kwargs)


class LazyOutputs(LazyTensor):
    """Outputs `[rows, *output_shape]`, held as their factors."""

    factored: Factored

    @classmethod
    def of(cls, call: Call, factored: Factored) -> "LazyOutputs":
        shape = len(factored.hidden), *factored.weight.shape[1:]
        lazy = cls._standing_for(shape, factored.weight, call)
        lazy.factored = factored
        return lazy

    @staticmethod
    def _answer(name: str, func: Operation, args: tuple[Any, ...], kwargs: Any) -> Tensor | None:
        args = plain_last(name, args, kwargs)
        if not args or not isinstance(y := args[0], LazyOutputs) or is_in_place(func):
            return None
        hidden, weight, bias = y.factored
        if name in _VIEWS:
            if not (shape := shape_of_rows(func, args, kwargs)):
                return None
            weight, bias = (part.reshape(-1, *shape) for part in (weight, bias))
        elif name in _OFFSETS + _SCALES and len(args) == 2 and not kwargs:
            if not (is_plain(args[1]) or isinstance(args[1], int | float)):
                return None
            moved = func(bias, args[1])
            if (moved.shape, moved.dtype) != (bias.shape, bias.dtype):  # it differs by row
                return None
            weight, bias = func(weight, args[1]) if name in _SCALES else weight, moved
        else:
            return None
        return LazyOutputs.of(y.call, Factored(hidden, weight, bias))

    def plain(self) -> Tensor:
        return self.factored.outputs()
