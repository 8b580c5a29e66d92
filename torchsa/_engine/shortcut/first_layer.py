"""The first-layer shortcut.

A mixed row differs from its base row in one group, so a linear layer's output for it is the
base row's output plus that group's change. `LazyRows` stands in for a batch: it carries the few
sample matrices through per-column maps and answers the first linear layer. After any other use the
call's output is dropped, and the engine goes on with plain rows.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchsa._engine.design import CHUNK_VALUES
from torchsa._engine.model import Model
from torchsa._engine.shortcut.lazy import (
    Call,
    LazyTensor,
    Operation,
    is_in_place,
    linear_operands,
    on_meta,
    replaced,
)
from torchsa._engine.shortcut.mixed_linear import MixedLinear
from torchsa._sampling.layout import Layout

_CLAMPS = "relu clamp clip clamp_min clamp_max minimum maximum".split()
_ELEMENTWISE = (
    _CLAMPS
    + """
    add sub mul div truediv true_divide radd rsub rmul rdiv rtruediv iadd isub imul idiv itruediv
    subtract multiply divide pow rpow ipow neg abs square sqrt rsqrt reciprocal exp expm1 log
    log1p log2 log10 logit sin cos tanh asinh sigmoid gelu silu softplus
    to float double type_as contiguous clone detach
""".split()
)


def is_wanted(
    option: bool | None, module: nn.Module | None, layout: Layout, dtype: torch.dtype
) -> bool:
    """Whether to try the shortcut: by default for modules, and never where it cannot apply."""
    if option not in (None, True, False):
        raise ValueError(f"shortcut must be True, False or None, not {option!r}.")
    has_steps = (
        any(part.donor is not None for part in layout.parts)
        and layout.width == layout.groups
        and not layout.stairs
    )
    is_compiled = module is not None and any(
        isinstance(part, torch.jit.ScriptModule)
        or hasattr(part, "_orig_mod")
        or getattr(part, "_compiled_call_impl", None)
        for part in module.modules()
    )
    wanted = module is not None if option is None else option
    return wanted and has_steps and dtype.itemsize >= 4 and not is_compiled


class FirstLayer:
    """Calls of a model on lazy rows, made from one batch's points `[blocks, matrices, k]`."""

    def __init__(self, layout: Layout, points: Tensor) -> None:
        self.layout, self.points = layout, points
        self.is_clamped = False  # whether a call has made unequal values of a column equal
        self._prepared: dict[int, tuple[range, MixedLinear]] = {}

    def run(self, model: Model, blocks: range, rows: range) -> Any:
        """The model's output for these rows of each block, or None if the shortcut fails it."""
        call = _Call(self, blocks, rows)
        output = call.make(model, LazyRows.of(call, None, self.layout.owner(self.points.device)))
        return output if call.layers and not isinstance(output, LazyRows) else None

    def outputs(self, call: "_Call", weight: Tensor, bias: Tensor | None) -> Tensor | None:
        """A layer's answer to the rows as they are, prepared for several small calls at once."""
        blocks = call.blocks
        ready, layer = self._prepared.get(call.layers, (range(0), None))
        is_ready = blocks.start in ready and blocks.stop <= ready.stop
        if layer is None or not is_ready or not layer.is_for(weight, bias):
            calls = CHUNK_VALUES // (len(blocks) * self.layout.matrices * len(weight))
            ready = range(blocks.start, blocks.start + max(calls, 1) * len(blocks))
            points, owner = self.points[ready.start : ready.stop], self.layout.owner(weight.device)
            # Copies, so that `is_for` can tell when the model has changed them.
            copies = weight.clone(), None if bias is None else bias.clone()
            layer = MixedLinear(self.layout, points, owner, *copies)
            self._prepared[call.layers] = ready, layer
        return layer.outputs(
            range(blocks.start - ready.start, blocks.stop - ready.start), call.rows
        )


@dataclass
class _Call(Call):
    batch: FirstLayer
    blocks: range
    rows: range
    layers: int = 0  # that have been answered


class LazyRows(LazyTensor):
    """A batch `[rows, columns]`, held as `[blocks * matrices, columns]` and each column's group."""

    _call: _Call
    _own_rows: Tensor | None  # none while they are still the batch's points
    _owner: Tensor

    @classmethod
    def of(cls, call: _Call, base_rows: Tensor | None, owner: Tensor) -> "LazyRows":
        like = call.batch.points if base_rows is None else base_rows
        lazy = cls._standing_for((len(call.blocks) * len(call.rows), len(owner)), like, call)
        lazy._own_rows, lazy._owner = base_rows, owner
        return lazy

    @property
    def _base_rows(self) -> Tensor:
        if self._own_rows is None:
            blocks, points = self._call.blocks, self._call.batch.points
            self._own_rows = points[blocks.start : blocks.stop].flatten(0, 1).clone()
        return self._own_rows

    @staticmethod
    def _answer(name: str, func: Operation, args: tuple[Any, ...], kwargs: Any) -> Tensor | None:
        if name in ("cat", "concat", "hstack") and args:
            return _joined(args[0], 1 if name == "hstack" else [*args[1:], *kwargs.values(), 0][0])
        operands = [value for value in (*args, *kwargs.values()) if isinstance(value, Tensor)]
        lazies = [value for value in operands if isinstance(value, LazyRows)]
        if not lazies:
            return None
        x, is_first = lazies[0], bool(args) and args[0] is lazies[0]
        if is_first and (layer := linear_operands(name, args, kwargs)):
            return x._linear(*layer)
        if name in ("view", "reshape", "flatten") and is_first and len(operands) == 1:
            same = on_meta(func, args, kwargs)
            return x if (same.shape, same.dtype) == (x.shape, x.dtype) else None
        if name == "getitem" and is_first:
            return _columns(x, args[1])
        if name in ("dropout", "batch_norm") and is_first:
            is_per_column = kwargs.get("training") is False
        else:
            # Another tensor must be the same in every row, and lazy ones have the same columns.
            is_per_column = name in _ELEMENTWISE and all(
                value._owner is x._owner and value._call is x._call
                if isinstance(value, LazyRows)
                else value.shape in ((), (1,), (1, 1), x.shape[1:], (1, *x.shape[1:]))
                for value in operands
            )
            is_per_column &= is_first or (name not in ("to", "type_as") and not is_in_place(func))
        if not is_per_column:
            return None
        x._call.batch.is_clamped |= name in _CLAMPS
        mapped = func(*replaced(args, _base_rows), **replaced(kwargs, _base_rows))
        if not isinstance(mapped, Tensor) or not mapped.is_floating_point():
            return None
        return (
            x
            if mapped is x._base_rows
            else LazyRows.of(x._call, mapped, x._owner.to(mapped.device))
        )

    def _linear(self, weight: Tensor, bias: Tensor | None) -> Tensor | None:
        call = self._call
        call.layers += 1
        if self._own_rows is None and weight.is_cpu:  # elsewhere, comparing weights would stall
            return call.batch.outputs(call, weight, bias)
        layer = MixedLinear(call.batch.layout, self._points(), self._owner, weight, bias)
        return layer.outputs(range(len(call.blocks)), call.rows)

    def _plain(self) -> Tensor:
        call = self._call
        rows = self._base_rows.new_empty(len(call.rows), len(call.blocks), len(self._owner))
        call.batch.layout.expand(self._points(), call.rows, rows.transpose(0, 1), self._owner)
        return rows.flatten(0, 1)

    def _points(self) -> Tensor:
        return self._base_rows.unflatten(0, (len(self._call.blocks), -1))


def _columns(x: LazyRows, key: Any) -> LazyRows | None:
    if not isinstance(key, tuple) or len(key) != 2 or any(isinstance(k, LazyRows) for k in key):
        return None
    if not (key[0] is Ellipsis or (isinstance(key[0], slice) and key[0] == slice(None))):
        return None
    owner = x._owner[key[1]]
    return LazyRows.of(x._call, x._base_rows[:, key[1]], owner) if owner.ndim == 1 else None


def _joined(parts: Any, dim: Any) -> LazyRows | None:
    if dim not in (1, -1) or not all(isinstance(part, LazyRows) for part in parts):
        return None
    if any(part._call is not parts[0]._call for part in parts):
        return None
    base_rows = torch.cat([part._base_rows for part in parts], 1)
    return LazyRows.of(parts[0]._call, base_rows, torch.cat([part._owner for part in parts]))


def _base_rows(x: LazyRows) -> Tensor:
    return x._base_rows
