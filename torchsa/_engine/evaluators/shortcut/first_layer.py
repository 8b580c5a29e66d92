"""The first-layer shortcut.

A mixed row differs from its base row in one group, so a linear layer's output for it is the
base row's output plus that group's change. `LazyRows` stands in for a batch: it carries the few
sample matrices through per-column maps and answers the first linear layer. After any other use the
call's output is dropped, and the engine goes on with plain rows.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchsa._engine import operations as ops
from torchsa._engine.evaluators.shortcut.chain import Chain, LazyChain
from torchsa._engine.evaluators.shortcut.lazy import Call, LazyTensor, copied, replaced
from torchsa._engine.evaluators.shortcut.mixed_linear import MixedLinear, plain_rows
from torchsa._engine.operations import Operation
from torchsa._models.model import ModelFunction
from torchsa._sampling.layout import Layout

_VIEW_KEYS = int, slice, type(None)


def can_skip(layout: Layout, dtype: torch.dtype) -> bool:
    """Whether every mixed row is one group away from its base row, in full precision."""
    has_steps = any(part.donor is not None for part in layout.parts)
    is_radial = layout.width == layout.groups and not layout.stairs
    return has_steps and is_radial and dtype.itemsize >= 4


class FirstLayer:
    """Calls of a model on lazy rows, made from one batch's points `[blocks, matrices, k]`."""

    def __init__(self, layout: Layout, points: Tensor) -> None:
        self.layout, self.points = layout, points
        self.is_clamped = False  # whether a call has made unequal values of a column equal
        self._layers: dict[int, MixedLinear] = {}

    def run(self, model: ModelFunction, blocks: range, rows: range) -> Any:
        """The model's output for these rows of each block, or None if the shortcut fails it."""
        return _Call(self, blocks, rows).output_of(model)

    def chain(self, model: ModelFunction, rows: range) -> Chain | None:
        """The model's steps, from one call on these rows of every block, if they form a chain."""
        call = _Call(self, range(len(self.points)), rows, is_chained=True)
        y = call.output_of(model)
        return y.chain if isinstance(y, LazyChain) and y.chain is call.newest else None

    def layer(self, number: int, weight: Tensor, bias: Tensor | None) -> MixedLinear:
        """A layer on the points as they are. It serves later calls, until its weights change."""
        if number not in self._layers or not self._layers[number].is_for(weight, bias):
            owner, copies = self.layout.owner(weight.device), map(copied, (weight, bias))
            self._layers[number] = MixedLinear(self.layout, self.points, owner, *copies)
        return self._layers[number]


@dataclass
class _Call(Call):
    batch: FirstLayer
    blocks: range
    rows: range
    is_chained: bool = False
    layers: int = 0  # that have been answered

    def output_of(self, model: ModelFunction) -> Any:
        owner = self.batch.layout.owner(self.batch.points.device)
        output = self.make(model, LazyRows.of(self, None, owner))
        return output if self.layers and not isinstance(output, LazyRows) else None


class LazyRows(LazyTensor):
    """A batch `[rows, *shape]`, held as `[blocks * matrices, *shape]` and each element's group."""

    call: _Call
    own_rows: Tensor | None  # none while they are still the batch's points
    owner: Tensor

    @classmethod
    def of(cls, call: _Call, base_rows: Tensor | None, owner: Tensor) -> "LazyRows":
        like = call.batch.points if base_rows is None else base_rows
        lazy = cls._standing_for((len(call.blocks) * len(call.rows), *owner.shape), like, call)
        lazy.own_rows, lazy.owner = base_rows, owner
        return lazy

    @property
    def base_rows(self) -> Tensor:
        if self.own_rows is None:
            blocks, points = self.call.blocks, self.call.batch.points
            self.own_rows = points[blocks.start : blocks.stop].flatten(0, 1).clone()
        return self.own_rows

    @staticmethod
    def _answer(name: str, func: Operation, args: tuple[Any, ...], kwargs: Any) -> Any:
        if name in ("cat", "concat", "hstack", "stack") and args:
            dim = 1 if name == "hstack" else [*args[1:], *kwargs.values(), 0][0]
            return _joined(args[0], dim, torch.stack if name == "stack" else torch.cat)
        operands = [value for value in (*args, *kwargs.values()) if isinstance(value, Tensor)]
        lazies = [value for value in operands if isinstance(value, LazyRows)]
        if not lazies:
            return None
        x, is_first = lazies[0], bool(args) and args[0] is lazies[0]
        if is_first and x.ndim == 2 and (layer := ops.linear_operands(name, args, kwargs)):
            return x.linear(*layer)
        if name in ops.RESHAPES and is_first and len(operands) == 1:
            if (shape := ops.shape_of_rows(func, args, kwargs)) == x.shape[1:]:
                return x
            if shape is None or ops.is_in_place(func):
                return None
            base_rows = x.base_rows.reshape(len(x.base_rows), *shape)
            return LazyRows.of(x.call, base_rows, x.owner.reshape(shape))
        if name == "getitem" and is_first:
            return _columns(x, args[1])
        if name == "unbind" and is_first and [*args[1:], *kwargs.values()] in ([1], [1 - x.ndim]):
            pairs = zip(x.base_rows.unbind(1), x.owner.unbind(0), strict=True) if x.ndim > 1 else ()
            return tuple(LazyRows.of(x.call, *pair) for pair in pairs) or None
        # Another tensor must be the same in every row, and lazy ones have the same columns.
        is_per_column = ops.is_elementwise(name, kwargs) and all(
            value.owner is x.owner and value.call is x.call
            if isinstance(value, LazyRows)
            else ops.is_same_for_all_rows(value, x) and _fits_a_row(value, x)
            for value in operands
        )
        needs_first = name in ("to", "type_as") or ops.is_in_place(func)
        if not is_per_column or (needs_first and not is_first):
            return None
        x.call.batch.is_clamped |= name in ops.CLAMPS
        args, kwargs = replaced((args, kwargs), lambda lazy: lazy.base_rows)
        mapped = func(*args, **kwargs)
        if not isinstance(mapped, Tensor) or not mapped.is_floating_point():
            return None
        if mapped is x.base_rows:
            return x
        return LazyRows.of(x.call, mapped, x.owner.to(mapped.device))

    def linear(self, weight: Tensor, bias: Tensor | None) -> Tensor | None:
        call, layout = self.call, self.call.batch.layout
        call.layers += 1
        every = layout.owner(self.owner.device)
        if self.owner is not every and every.is_cpu and self.owner.equal(every):
            self.owner = every  # the columns are in their places again, which is the fast case
        if call.is_chained:
            points, weight, bias = map(copied, (self._points(), weight, bias))
            chain = Chain(MixedLinear(layout, points, self.owner, weight, bias), call.rows)
            row = functional.linear(points[0, :1], weight, bias)
            return LazyChain.of(call, len(self), chain, row)
        if self.own_rows is None and weight.is_cpu:  # elsewhere, comparing weights would stall
            return call.batch.layer(call.layers, weight, bias).outputs(call.blocks, call.rows)
        layer = MixedLinear(layout, self._points(), self.owner, weight, bias)
        return layer.outputs(range(len(call.blocks)), call.rows)

    def plain(self) -> Tensor:
        points, owner = self._points(), self.owner
        if owner.ndim != 1:
            points, owner = points.reshape(*points.shape[:2], owner.numel()), owner.flatten()
        return plain_rows(self.call.batch.layout, points, self.call.rows, owner).view(self.shape)

    def _points(self) -> Tensor:
        return self.base_rows.unflatten(0, (len(self.call.blocks), -1))


def _fits_a_row(operand: Tensor, x: LazyRows) -> bool:
    """Whether broadcasting leaves the shape of `x` as it is."""
    return all(a in (1, b) for a, b in zip(operand.shape[::-1], x.shape[::-1], strict=False))


def _columns(x: LazyRows, key: Any) -> LazyRows | None:
    if x.ndim == 2 and ops.takes_all_rows(key) and not isinstance(key[1], LazyTensor):
        key = slice(None), key[1]
    elif not (isinstance(key, tuple) and key and all(type(part) in _VIEW_KEYS for part in key)):
        return None
    if key[0] != slice(None) or isinstance(key[-1], bool):
        return None
    return LazyRows.of(x.call, x.base_rows[key], x.owner[key[1:]])


def _joined(parts: Any, dim: Any, join: Operation) -> LazyRows | None:
    if not all(isinstance(part, LazyRows) for part in parts) or type(dim) is not int:
        return None
    axes = parts[0].ndim + (join is torch.stack)
    if not -axes < dim < axes or dim == 0 or any(p.call is not parts[0].call for p in parts):
        return None
    base_rows = join([part.base_rows for part in parts], dim)
    return LazyRows.of(parts[0].call, base_rows, join([p.owner for p in parts], dim % axes - 1))
