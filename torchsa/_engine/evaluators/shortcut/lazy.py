"""A tensor that stands in for another, and gives up the model's call on a use it cannot answer."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchsa._devices import CPU_CALL_VALUES
from torchsa._engine.operations import Operation, name_of

_METADATA = """
    shape dtype device ndim dim size len numel layout is_cuda is_cpu is_meta is_nested is_sparse
    is_floating_point is_complex requires_grad grad_fn
""".split()


class _Escape(BaseException):
    """Ends a call that needs large plain tensors, past any `except Exception` in the model."""


class Call:
    """One call of the model, with lazy tensors in it."""

    escaped = ended = False
    newest: object = None  # the chain that may go on

    def make(self, model: Operation, x: Tensor) -> Any:
        """The model's output, or None if one of this call's tensors was needed in full."""
        try:
            output = model(x)
        except (_Escape, Exception):  # TorchScript passes an escape on as an error of its own
            if self.escaped:
                return None
            raise
        finally:
            self.ended = True
        return None if self.escaped else output


class LazyTensor(Tensor):
    """A subclass gives `_answer` and `plain`."""

    call: Call
    made: Tensor | None = None

    @classmethod
    def _standing_for(cls, shape: tuple[int, ...], like: Tensor, call: Call) -> Self:
        lazy = cls._make_wrapper_subclass(cls, shape, dtype=like.dtype, device=like.device)
        lazy.call = call
        return lazy

    @staticmethod
    def _answer(name: str, func: Operation, args: tuple[Any, ...], kwargs: Any) -> Tensor | None:
        """The outcome of an operation that needs no plain tensor, else None."""
        raise NotImplementedError

    def plain(self) -> Tensor:
        raise NotImplementedError

    @classmethod
    def __torch_function__(
        cls, func: Operation, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, name_of(func)
        with torch._C.DisableTorchFunctionSubclass():
            if name in _METADATA:
                return func(*args, **kwargs)
            args, kwargs = replaced((args, kwargs), _settled)
            is_alone = all(kind is cls or not issubclass(kind, LazyTensor) for kind in types)
            can_answer = is_alone and "out" not in kwargs
            answer = cls._answer(name, func, args, kwargs) if can_answer else None
            if answer is None:
                return func(*replaced(args, _escape), **replaced(kwargs, _escape))
            return answer

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, func: Operation, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        """Reached by code that goes round `__torch_function__`, such as TorchScript."""
        return func(*replaced(args, _escape), **replaced(kwargs or {}, _escape))


def replaced(value: Any, replace: Callable[[Any], Tensor]) -> Any:
    """`value`, with each lazy tensor in it replaced."""
    if type(value) in (list, tuple):
        return type(value)(replaced(item, replace) for item in value)
    if type(value) is dict:
        return {key: replaced(item, replace) for key, item in value.items()}
    return replace(value) if isinstance(value, LazyTensor) else value


def _settled(x: LazyTensor) -> Tensor:
    """The plain tensor once the call is lost or over, as for a hook that has kept this one."""
    return _escape(x) if x.call.escaped or x.call.ended else x


def _escape(x: LazyTensor) -> Tensor:
    """The plain tensor. A small call goes on with it, so that the model ends as it expects to."""
    if not x.call.ended:
        x.call.escaped = True
        if x.numel() > CPU_CALL_VALUES:
            raise _Escape
    if x.made is None:
        x.made = x.plain()
    return x.made


def copied(operand: Any) -> Any:
    """An operand to keep: a tensor is copied, since the model may yet overwrite it."""
    return operand.detach().clone() if isinstance(operand, Tensor) else operand
