"""A model's outputs together with their derivatives, by autograd or by finite differences."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchsa._checks import require_fits
from torchsa._engine.batch import Batch
from torchsa._engine.design import PointMaker
from torchsa._engine.memory import call_values
from torchsa._engine.model import activation_width
from torchsa._engine.model_runs import ModelRuns
from torchsa._engine.options import float64_device
from torchsa._inputs.problem import Problem
from torchsa._methods.poincare import Lengths
from torchsa._methods.sample import SampleDesign
from torchsa._sampling.layout import Layout, Part

USE_DIFFERENCES = "pass mode='finite_differences', which takes k + 1 runs for each point"


def relative_step(dtype: torch.dtype) -> float:
    """A finite difference's step, as a share of the factor's length."""
    return torch.finfo(dtype).eps ** (1 / 3)


class DerivativeDesign(SampleDesign):
    """Sobol' points; for finite differences, each is followed by a small step in every factor."""

    _method = "dgsm"

    def __init__(self, problem: Problem, n: int, seed: int | None, mode: str | None) -> None:
        super().__init__(problem, n, seed)
        self.mode, self._lengths = mode, dict[torch.device, Lengths]()
        steps = [Part(0, 1)] if mode == "finite_differences" else []
        self._layout = Layout([Part(0), *steps], range(len(problem)))

    def lengths(self, device: torch.device) -> Lengths:
        if device not in self._lengths:
            self._lengths[device] = Lengths(self.problem, device)
        return self._lengths[device]

    def _settings(self) -> dict[str, Any]:
        return {"mode": self.mode}

    def _point_maker(self, device: torch.device, dtype: torch.dtype) -> PointMaker:
        exact = float64_device(device)
        if self.mode != "finite_differences":
            return super()._point_maker(device, dtype)
        make_points, lengths = super()._point_maker(exact, dtype), self.lengths(exact)
        high = lengths.typical.new_tensor([d._support[1] for d in self.problem.distributions])

        def with_steps(start: int, stop: int) -> Tensor:
            points = make_points(start, stop).repeat(1, 2, 1)
            x, length = points[:, 0, lengths.columns], lengths.typical.repeat(stop - start, 1)
            if len(lengths.weighted):
                local = lengths.local(self._unit_points(start, stop, exact)[:, 0])
                length[:, lengths.weighted] = local.maximum(length[:, lengths.weighted] / 100)
            step = (relative_step(dtype) * length).maximum(torch.finfo(dtype).eps * x.abs())
            up = (x + step).to(dtype)
            points[:, 1, lengths.columns] = up.where(up < high[lengths.columns], (x - step).to(up))
            return points.to(device)

        return with_steps


class DifferenceRuns(ModelRuns):
    """Runs whose derivatives come from the steps of their design."""

    design: DerivativeDesign

    def derivatives(self) -> Iterator[tuple[Batch, Tensor]]:
        """Each batch with its float64 derivatives, `[blocks, columns with a length, outputs]`."""
        columns = self.design.lengths(self.device).columns
        for batch in self.batches():
            points = self.make_points(batch.start, batch.start + len(batch.y))
            x, y = points.to(self.device)[:, :, columns].double(), batch.y.double()
            yield batch, (y[:, 1 + columns] - y[:, :1]) / (x[:, 1] - x[:, 0])[:, :, None]

    def responds_to(self, columns: Tensor) -> bool:
        """Whether the outputs of some points change when they trade these columns' values."""
        x = self.make_points(0, min(self.design.n, 32))[:, 0]
        traded, columns = x.clone(), columns.to(x.device)
        traded[:, columns] = x[:, columns].roll(1, 0)
        before, after = (self._checked(self._run_apart(rows), len(rows)) for rows in (x, traded))
        return self._differs(after, before)


class AutogradRuns(DifferenceRuns):
    """Runs whose derivatives come from autograd. A run with one that is not finite has failed."""

    def derivatives(self) -> Iterator[tuple[Batch, Tensor]]:
        self._columns = self.design.lengths(self.device).columns.to(self._input_device)
        self._found: list[Tensor] = []
        self._choose_mode()
        directions = len(self._columns) if self.design.mode == "forward" else self.outputs
        self.call_rows = self._batch_size or max(self.call_rows // directions, 1)
        self.one_call_per_batch = True
        size = 8 * min(self.call_rows, self.design.n) * len(self._columns) * self.outputs
        require_fits("One call's derivatives", size, "Lower batch_size, or return fewer outputs.")
        for batch in self.batches():
            found, self._found = self._found, []
            slopes = found[0] if len(found) == 1 else torch.cat(found)
            if batch.valid is not None:
                slopes = slopes.where(batch.valid[:, None, None], 0)
            yield batch, slopes

    def check(self) -> None:
        try:
            super().check()
        except ValueError as error:
            raise ValueError(
                f"{error} A derivative that is not finite counts as such an output; one often "
                "comes from the unused branch of a torch.where."
            ) from None

    def _choose_mode(self) -> None:
        """Forward mode pays with many outputs, but fewer operations have it."""
        if self.design.mode is None:
            self.design.mode = "reverse"
            if self.outputs > 2 * len(self._columns):
                with suppress(Exception):
                    _, slopes = self._forward(self.make_points(0, 1)[:, 0])
                    if slopes is not None and (slopes.is_meta or slopes.isfinite().all()):
                        self.design.mode = "forward"

    def _call(self, points: Tensor, rows: range) -> Tensor:
        mode = self.design.mode
        try:
            value, slopes = (self._forward if mode == "forward" else self._reverse)(points[:, 0])
        except torch.OutOfMemoryError:
            raise
        except (RuntimeError, TypeError) as error:  # the model has already run without autograd
            other = "Try mode='reverse', or" if mode == "forward" else "Mend that, or"
            raise ValueError(
                f"The model cannot be differentiated in {mode} mode ({str(error).strip()}). "
                f"{other} {USE_DIFFERENCES}."
            ) from error
        y = self._checked(value, len(points))
        if slopes is None:
            if y.is_meta or (y != self.shift).any():
                raise ValueError(
                    "The model's output has no gradient with respect to its input, as with NumPy "
                    "code, detach(), no_grad() or an integer output. Keep to differentiable "
                    f"torch operations, or {USE_DIFFERENCES}."
                )
            slopes = y.new_zeros(len(y), len(self._columns), self.outputs)
        slopes = slopes.to(self.device).double()
        self._found.append(slopes)
        return y.where(slopes.sum(1).isfinite(), math.nan).view(-1, *self.output_shape)

    @torch.enable_grad()
    def _reverse(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        x = x.detach().requires_grad_()
        y = self._run(x)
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
            slopes = torch.func.jvp(self._run, (x,), (direction.repeat(len(x), 1),))[1]
            return slopes.reshape(len(x), -1)

        with torch.enable_grad():  # forward mode alone would give zeros for a detached output
            y = self._run(x.detach().requires_grad_())
        if not y.requires_grad:
            return y, None
        y = y.detach()
        return y, self._along(push, self._columns, x).transpose(0, 1)

    def _along(self, derive: Callable[[Tensor], Tensor], axes: Tensor, like: Tensor) -> Tensor:
        """`derive` of the unit vector along each of these columns of `like`, many at a time."""
        k = len(self.design.problem)
        width = max(self.outputs, k, activation_width(self._module, k))
        budget = call_values(like.device)
        every, parts = torch.arange(like.shape[1], device=like.device), []
        for some in axes.split(max(budget // (len(like) * width), 1)):
            units = (some[:, None] == every).to(like.dtype)
            try:
                parts.append(torch.func.vmap(derive)(units))
            except torch.OutOfMemoryError:
                raise
            except RuntimeError:  # such as a custom backward pass that leaves torch
                parts.append(torch.stack([derive(unit) for unit in units]))
        return torch.cat(parts)
