"""A network that is a plain chain of linear layers and elementwise steps.

`LazyChain` stands in for the first layer's output, and notes each step instead of taking it. If
the model returns it, the steps can run on a few rows at a time, in two buffers that stay in the
cache. The model's own calls make a new tensor at every step.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsa._devices import CHUNK_VALUES, CPU_CALL_VALUES
from torchsa._engine.evaluators.shortcut.lazy import Call, LazyTensor, copied
from torchsa._engine.evaluators.shortcut.mixed_linear import MixedLinear
from torchsa._engine.operations import (
    ACTIVATIONS,
    RESHAPES,
    Operation,
    is_elementwise,
    is_in_place,
    is_plain,
    is_same_for_all_rows,
    linear_operands,
    plain_last,
    shape_of_rows,
    takes_all_rows,
)

_CONSTANTS = int, float, str, type(None), torch.dtype, torch.device


class _Linear(NamedTuple):
    weight: Tensor  # [in, out]
    bias: Tensor


Step = _Linear | Callable[[Tensor], Tensor]


class Chain:
    """A first layer and the steps after it. Each may overwrite what the one before has made."""

    def __init__(self, first: MixedLinear, rows: range, steps: tuple[Step, ...] = ()) -> None:
        self._first, self._rows, self._steps = first, rows, steps
        later = [step.weight.shape[1] for step in steps if isinstance(step, _Linear)]
        self._widths = [len(first.weight), *later]
        self._spaces: list[Tensor] = []

    def then(self, step: Step) -> "Chain":
        return Chain(self._first, self._rows, (*self._steps, step))

    def outputs(self, blocks: range, rows: range) -> Tensor | None:
        """The model's output for these rows of each block, valid until the next are asked for."""
        count = len(blocks) * len(rows)
        if not self._spaces or len(self._spaces[0]) != count:
            buffers = self._first.weight.new_empty(2, count * max(self._widths))
            self._spaces = [
                buffers[layer % 2, : count * width].view(count, width)
                for layer, width in enumerate(self._widths)
            ]
        spaces = iter(self._spaces)
        hidden = self._first.outputs(blocks, rows, next(spaces))
        return None if hidden is None else self._after(hidden, spaces)

    def all_outputs(self) -> Tensor:
        """For the whole call, from plain rows, and without holding a wide layer for all of them."""
        blocks, rows = range(len(self._first.points)), self._rows
        most = max(CPU_CALL_VALUES // max(*self._widths, *self._first.weight.shape), 1)
        step = max(most // len(blocks), 1)
        hiddens = (
            self._first.plain_outputs(blocks[block : block + most], rows[row : row + step])
            for row in range(0, len(rows), step)
            for block in blocks[::most]
        )
        return torch.cat([self._after(hidden, iter(())) for hidden in hiddens])

    def _after(self, hidden: Tensor, spaces: Iterator[Tensor]) -> Tensor:
        for step in self._steps:
            hidden = _taken(step, hidden, spaces)
        return hidden


def _taken(step: Step, hidden: Tensor, spaces: Iterator[Tensor]) -> Tensor:
    if isinstance(step, _Linear):
        return torch.addmm(step.bias, hidden, step.weight, out=next(spaces, None))
    return step(hidden)


class LazyChain(LazyTensor):
    """Values `[rows, ...]`, held as the chain that leads to them.

    Only the newest in a call may be used, since an older one might share its memory.
    """

    chain: Chain
    row: Tensor  # goes through every step, to check the operands and to give the shape

    @classmethod
    def of(cls, call: Call, rows: int, chain: Chain, row: Tensor) -> "LazyChain":
        lazy = cls._standing_for((rows, *row.shape[1:]), row, call)
        lazy.chain = call.newest = chain
        lazy.row = row
        return lazy

    @staticmethod
    def _answer(name: str, func: Operation, args: tuple[Any, ...], kwargs: Any) -> Tensor | None:
        args = args if is_in_place(func) else plain_last(name, args, kwargs)
        if not args or not isinstance(x := args[0], LazyChain) or x.chain is not x.call.newest:
            return None
        if (step := _step(name, func, args, kwargs)) is None:
            return None
        row = _taken(step, x.row, iter(()))
        if not is_plain(row) or (row.dtype, row.device) != (x.dtype, x.device):
            return None
        if not (is_in_place(func) or kwargs.get("inplace")):
            return LazyChain.of(x.call, len(x), x.chain.then(step), row)
        x.chain = x.call.newest = x.chain.then(step)
        return x

    def plain(self) -> Tensor:
        return self.chain.all_outputs()


def _step(name: str, func: Operation, args: tuple[Any, ...], kwargs: Any) -> Step | None:
    """The operation on `args[0]` as a step for any number of rows, if it keeps them apart."""
    x, others = args[0], [*args[1:], *kwargs.values()]
    if any(isinstance(each, Tensor) and not _is_small(each) for each in others):
        return None
    if layer := linear_operands(name, args, kwargs):
        weight, bias = layer
        bias = weight.new_zeros(()) if bias is None else bias
        return _Linear(copied(weight).T, copied(bias)) if x.ndim == 2 else None
    if name in RESHAPES and not is_in_place(func):
        shape = shape_of_rows(func, args, kwargs)
        return None if shape is None else lambda hidden: hidden.reshape(-1, *shape)
    if name == "getitem":
        is_columns = x.ndim == 2 and takes_all_rows(args[1]) and type(args[1][1]) in (int, slice)
        return operator.itemgetter(args[1]) if is_columns else None
    if not is_elementwise(name, kwargs) or not all(
        is_same_for_all_rows(each, x) if isinstance(each, Tensor) else isinstance(each, _CONSTANTS)
        for each in others
    ):
        return None
    rest, named = [*map(copied, args[1:])], {key: copied(each) for key, each in kwargs.items()}
    if name in ACTIVATIONS:
        func = getattr(torch.ops.aten, name + "_").default
        named.pop("inplace", None)
    return lambda hidden: func(hidden, *rest, **named)


def _is_small(operand: Tensor) -> bool:
    """Whether a copy costs little. Layers too large for that gain nothing from the cache."""
    return is_plain(operand) and operand.numel() <= CHUNK_VALUES
