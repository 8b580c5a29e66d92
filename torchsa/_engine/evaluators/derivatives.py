"""Batches with gradients, by autograd or by finite differences.

Their extra "gradients" is `[blocks, columns, outputs]`: the first row's derivative along each of
the chosen columns, times that column's length, which puts it in the output's units.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsa._checks import require_fits
from torchsa._devices import call_values, is_out_of_memory
from torchsa._engine.batch import Batch
from torchsa._engine.evaluators.calls import Calls, Evaluator
from torchsa._models.arrays import as_outputs
from torchsa._wording import option


class Differences:
    """For a plan in which row 1 + i of a block is a small step in column i."""

    def __init__(self, inner: Evaluator, columns: Tensor, lengths: Tensor) -> None:
        self._inner, self._columns, self._lengths = inner, columns, lengths

    @property
    def shortcut(self) -> bool:
        return self._inner.shortcut

    def batch(self, start: int, stop: int) -> Batch:
        batch = self._inner.batch(start, stop)
        assert batch.points is not None
        x, y = (
            batch.points.values.to(batch.y.device)[:, :, self._columns].double(),
            batch.y.double(),
        )
        steps = (x[:, 1] - x[:, 0]) / self._lengths
        batch.extras = {"gradients": (y[:, 1 + self._columns] - y[:, :1]) / steps[:, :, None]}
        return batch


class Autograd:
    """For a plan of one row a block. `mode` None takes "forward" if it pays, else "reverse"."""

    shortcut = False

    def __init__(self, calls: Calls, columns: Tensor, lengths: Tensor, mode: str | None) -> None:
        self._calls, self._columns, self._lengths = calls, columns.to(calls.witness.device), lengths
        k, outputs = len(calls.plan.factors), calls.witness.outputs.count
        layer_width = calls.model.activation_width(k)
        self._width = max(outputs, k, layer_width)
        self.mode = mode or (
            "forward" if outputs > 2 * len(columns) and self._has_forward() else "reverse"
        )
        calls.sizer.fit(layer_width, passes=len(columns) if self.mode == "forward" else outputs)
        size = 8 * min(calls.sizer.full_rows, calls.plan.n) * len(columns) * outputs
        remedy = f"Lower {option('batch_size')}, or return fewer outputs."
        require_fits("One call's derivatives", size, remedy)

    def batch(self, start: int, stop: int) -> Batch:
        points = self._calls.next_points(start, min(stop, start + self._calls.sizer.full_rows))
        found: list[Tensor] = []
        batch = self._calls.batch_of(points, partial(self._call, points.values[:, 0], found))
        assert batch is not None
        slopes = (found[0] if len(found) == 1 else torch.cat(found))[: len(batch.y)].to(
            batch.y.device
        )
        batch.extras = {"gradients": slopes.double() * self._lengths[:, None]}
        return batch

    def _has_forward(self) -> bool:
        """Fewer operations have forward mode."""
        with suppress(Exception):
            _, slopes = self._forward(self._calls.witness.points(0, 1).values[:, 0])
            return slopes is not None and (slopes.is_meta or bool(slopes.isfinite().all()))
        return False

    def _call(self, x: Tensor, found: list[Tensor], blocks: range, _: range) -> Tensor:
        derive = self._forward if self.mode == "forward" else self._reverse
        witness = self._calls.witness
        way_out = (
            f"pass {option('mode', 'finite_differences')}, which takes k + 1 runs for each point"
        )
        try:
            y, slopes = derive(x[blocks.start : blocks.stop])
        except (RuntimeError, TypeError) as error:  # the model has already run without autograd
            if is_out_of_memory(error):
                raise
            other = f"Try {option('mode', 'reverse')}" if self.mode == "forward" else "Mend that"
            raise ValueError(
                f"The model cannot be differentiated in {self.mode} mode ({str(error).strip()}). "
                f"{other}, or {way_out}."
            ) from error
        if slopes is None:
            if y.is_meta or (witness.read(y, len(y)) != witness.outputs.shift).any():
                raise ValueError(
                    "The model's output has no gradient with respect to its input, as with NumPy "
                    "code, detach(), no_grad() or an integer output. Keep to differentiable "
                    f"torch operations, or {way_out}."
                )
            slopes = x.new_zeros(len(y), len(self._columns), witness.outputs.count)
        found.append(slopes)
        return y.detach()

    def _outputs(self, x: Tensor) -> Tensor:
        return as_outputs(self._calls.model(x.clone()), len(x))  # it may overwrite its input

    @torch.enable_grad()
    def _reverse(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        x = x.detach().requires_grad_()
        y = self._outputs(x)
        if not y.requires_grad:
            return y, None
        flat = y.reshape(len(y), -1)

        def pull(weights: Tensor) -> Any:
            spread = weights.expand_as(flat)
            (slopes,) = torch.autograd.grad(flat, x, spread, retain_graph=True, allow_unused=True)
            return slopes if slopes is None else slopes.index_select(1, self._columns)

        outputs = torch.arange(flat.shape[1], device=flat.device)
        first = pull((outputs == 0).to(flat.dtype))
        if first is None or len(outputs) == 1:
            return y, first if first is None else first[:, :, None]
        rest = self._along(pull, outputs[1:], flat)
        return y, torch.cat([first[None], rest]).permute(1, 2, 0)

    def _forward(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        def push(direction: Tensor) -> Tensor:
            slopes = torch.func.jvp(self._outputs, (x,), (direction.repeat(len(x), 1),))[1]
            return slopes.reshape(len(x), -1)

        with torch.enable_grad():  # forward mode alone would give zeros for a detached output
            y = self._outputs(x.detach().requires_grad_())
        if not y.requires_grad:
            return y, None
        y = y.detach()
        return y, self._along(push, self._columns, x).transpose(0, 1)

    def _along(self, derive: Callable[[Tensor], Tensor], axes: Tensor, like: Tensor) -> Tensor:
        """`derive` of the unit vector along each of these columns of `like`, many at a time."""
        width, budget = self._width, call_values(like.device)
        every, parts = torch.arange(like.shape[1], device=like.device), []
        for some in axes.split(max(budget // (len(like) * width), 1)):
            units = (some[:, None] == every).to(like.dtype)
            try:
                parts.append(torch.func.vmap(derive)(units))
            except RuntimeError as error:  # such as a custom backward pass that leaves torch
                if is_out_of_memory(error):
                    raise
                parts.append(torch.stack([derive(unit) for unit in units]))
        return torch.cat(parts)
