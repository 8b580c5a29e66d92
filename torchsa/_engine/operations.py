"""Telling what a torch operation does, from its name and its operands."""

from collections.abc import Callable
from typing import Any, TypeGuard

import torch
from torch import Tensor, nn

Operation = Callable[..., Any]

CLAMPS = "relu clamp clip clamp_min clamp_max minimum maximum".split()
ACTIVATIONS = "relu leaky_relu elu selu celu gelu silu mish sigmoid tanh sin".split()
RESHAPES = "view reshape flatten unflatten squeeze unsqueeze".split()
_ELEMENTWISE = {
    *CLAMPS,
    *ACTIVATIONS,
    *"""
    add sub mul div truediv true_divide radd rsub rmul rdiv rtruediv iadd isub imul idiv itruediv
    subtract multiply divide pow rpow ipow neg abs square sqrt rsqrt reciprocal exp expm1 log
    log1p log2 log10 logit cos asinh softplus
    to float double type_as contiguous clone detach
    """.split(),
}


def name_of(func: Operation) -> str:
    """One name for an operation's function, method, operator, in-place and ATen forms."""
    name = getattr(func, "__name__", "")
    if name == "__get__":
        name = getattr(getattr(func, "__self__", None), "__name__", "")
    return name.partition(".")[0].strip("_")


def is_in_place(func: Operation) -> bool:
    name = getattr(func, "__name__", "").partition(".")[0]
    return name.startswith("__i") or (name.endswith("_") and not name.endswith("__"))


def is_elementwise(name: str, kwargs: Any) -> bool:
    if name in ("dropout", "batch_norm"):
        return kwargs.get("training") is False
    return name in _ELEMENTWISE


def is_plain(value: Any) -> TypeGuard[Tensor]:
    return type(value) in (Tensor, nn.Parameter) and value.layout == torch.strided


def is_same_for_all_rows(operand: Tensor, x: Tensor) -> bool:
    """Whether an operand is broadcast along the first axis of `x`."""
    return operand.ndim < x.ndim or (operand.ndim == x.ndim and len(operand) == 1)


def takes_all_rows(key: Any) -> bool:
    """Whether `x[key]` picks columns of a matrix."""
    if not isinstance(key, tuple) or len(key) != 2:
        return False
    return key[0] is Ellipsis or (isinstance(key[0], slice) and key[0] == slice(None))


def plain_last(name: str, args: tuple[Any, ...], kwargs: Any) -> tuple[Any, ...]:
    """The operands, swapped if the first is a plain tensor and their order does not matter."""
    commutes = name in ("add", "mul") and len(args) == 2 and not kwargs  # alpha scales only one
    return args[::-1] if commutes and is_plain(args[0]) else args


def shape_of_rows(func: Operation, args: tuple[Any, ...], kwargs: Any) -> torch.Size | None:
    """The shape that a view of `args[0]` gives each row, if it keeps the rows and the dtype."""
    x = torch.empty(args[0].shape, dtype=args[0].dtype, device="meta")
    view = func(x, *args[1:], **kwargs)
    return view.shape[1:] if (view.shape[:1], view.dtype) == (x.shape[:1], x.dtype) else None


def linear_operands(
    name: str, args: tuple[Any, ...], kwargs: Any
) -> tuple[Tensor, Tensor | None] | None:
    """The weight `[out, in]` and bias, if a full-precision linear layer acts on `args[0]`."""
    if name not in ("linear", "matmul", "mm") or not args or kwargs.keys() - {"weight", "bias"}:
        return None
    given = dict(zip(("weight", "bias"), args[1:], strict=False)) | kwargs
    weight, bias, kind = given.get("weight"), given.get("bias"), args[0].device.type
    if not is_plain(weight) or weight.ndim != 2 or weight.dtype.itemsize < 4:
        return None
    is_cast = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    if is_cast or not (bias is None or (is_plain(bias) and is_same_for_all_rows(bias, args[0]))):
        return None
    return weight if name == "linear" else weight.T, bias
