"""Small calls of a model, which tell its outputs' shape, its noise and its identity."""

import time
from contextlib import nullcontext

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsa._checks import warn
from torchsa._devices import HOST, float64_device, is_out_of_memory
from torchsa._engine.batch import Batch
from torchsa._engine.options import RunOptions
from torchsa._engine.plan import Plan, Points
from torchsa._engine.rounding import REPEATS, printing_noise, rounding_noise
from torchsa._engine.screen import drops_failures
from torchsa._engine.trace import Trace
from torchsa._inputs.quantiles import quantile_map
from torchsa._models.arrays import as_outputs
from torchsa._models.model import Model
from torchsa._models.outputs import FIRST_ROWS, Outputs, Transform, is_half
from torchsa._wording import option

SMALL_CALL_ROWS = 64
SAME_WITHIN = 1e-3  # of the outputs' spread
NOISE_REACH = 6  # how far noise goes, in its standard deviations


class Witness:
    """The first row of the first few blocks, run before anything large is made.

    It tells what the `outputs` are like. The batches repeat its rows, and so show any noise.
    """

    def __init__(
        self, model: Model, plan: Plan, options: RunOptions, transform: Transform, most_rows: int
    ) -> None:
        self._model, self._plan, self._most_rows = model, plan, min(most_rows, SMALL_CALL_ROWS)
        self.device, self.dtype = model.placement(options.get("device"), options.get("dtype"))
        self._narrowest: torch.dtype | None = None
        is_free = model.prefers_float64 and options.get("dtype") is None
        if is_free and float64_device(self.device) == self.device:
            usual, self.dtype = self.dtype, torch.float64
            try:
                self._meet(options, transform)
            except Exception:
                self.dtype = usual
        if not hasattr(self, "outputs"):
            self._meet(options, transform)
        self.y, self.noisy = self.outputs.first, False
        self._repeats: list[tuple[Tensor, Tensor]] = []
        if len(self.y) in self.outputs.shape and not model.simulations:
            # That axis may follow the number of rows, which a call of another size shows.
            self.outputs_at([0] * (len(self.y) - 1))
        self._learn_precision()

    def points(self, start: int, stop: int) -> Points:
        return Points(self._plan, start, stop, self.device, self.dtype, self._narrowest)

    def note(self, batch: Batch) -> None:
        """Keep the rows that the batch repeats, for `check`."""
        if batch.start < len(self.y):
            again = batch.outputs_of(batch.y[: len(self.y) - batch.start, 0]).detach().clone()
            self._repeats.append((again, self.y[batch.start : batch.start + len(again)]))

    def check(self) -> None:
        """Warn if repeated rows gave other outputs. This waits for the device."""
        repeats, self._repeats = self._repeats, []
        for pair in repeats:
            self.check_repeat(*pair)

    def check_repeat(self, y: Tensor, reference: Tensor) -> None:
        """Warn once if the same rows gave these two sets of outputs."""
        if self.noisy or not self.differs(y, reference):
            return
        self.noisy, change = True, (y - reference).abs()
        share = (change / self.spread.maximum(change)).nan_to_num(0, 0).max()
        warn(
            f"The model gave other outputs for the same rows, off by {share:.1%} of their spread. "
            "Such noise inflates total indices by about the square of that. If it is meant, use "
            "indices() with noisy=True, or add a Seed() factor and seed a generator with it for "
            "each row: one seed for a whole call is not enough. Else put the network in eval mode, "
            "draw an ensemble's members once, and make sure that no row's output depends on the "
            "other rows in the call. An adaptive solver's does, unless its tolerance is tight."
        )

    def differs(self, y: Tensor, reference: Tensor, allowance: Tensor | float = 0.0) -> bool:
        """Whether two sets of outputs differ by more than kernels of two batch sizes would."""
        if y.is_meta or torch.equal(y, reference):
            return False
        outputs, spread = self.outputs, self.spread
        # A row far out in a tail has large terms in every output, even one in which they cancel.
        far = (
            ((reference - outputs.shift).abs() / spread).nan_to_num(0, 0).amax(1, True).clamp_min(1)
        )
        inside = min(32 * torch.finfo(outputs.narrowest).eps, 0.1) * spread * far
        noise = NOISE_REACH * outputs.rounding_noise(reference.abs())
        round_off = outputs.round_off(reference).maximum(noise) + inside
        return bool(((y - reference).abs() > SAME_WITHIN * spread + round_off + allowance).any())

    @property
    def spread(self) -> Tensor:
        return (self.y - self.outputs.shift).abs().nan_to_num(0, 0).amax(0)

    def outputs_of(self, x: Tensor, mode: TorchFunctionMode | None = None) -> Tensor:
        """The model's outputs `[rows, outputs]` for a few rows."""
        return self.read(self._in_small_calls(x, mode), len(x))

    def read(self, value: object, rows: int) -> Tensor:
        """What the model returned, as `[rows, outputs]`."""
        return self.outputs.flattened(self.outputs.checked(value, rows).detach())

    def outputs_at(self, rows: list[int]) -> Tensor:
        return self.outputs_of(torch.cat([self._plan.row(i, self.points) for i in rows]))

    def _meet(self, options: RunOptions, transform: Transform) -> None:
        names, drops = (
            options.get("output_names"),
            drops_failures(options.get("on_invalid", "raise")),
        )
        rows = self._first_rows, self._plan.blocks
        self.outputs = Outputs(*rows, self.device, self.dtype, names, transform, drops, self._model)

    def _first_rows(self, blocks: int) -> Tensor:
        x = self.points(0, blocks).values[:, 0].flip(0)  # so that no row keeps its place in a batch
        if blocks > FIRST_ROWS:
            return self._in_small_calls(x).flip(0)
        self._x, rows = x.flip(0), min(blocks, self._most_rows)
        self.trace, began = Trace(rows), time.perf_counter()
        try:
            y = self._in_small_calls(x, None if self._model.is_compiled else self.trace)
        except Exception:
            if not self.trace.has_failed:
                raise
            y = None
        if y is None:  # let the model fail, or work, without being watched
            y = self._in_small_calls(x)
        self.first_call = rows, (time.perf_counter() - began) * rows / blocks
        return y.flip(0)

    def _learn_precision(self) -> None:
        """Find the coarsest type that the model works in, and refuse factors that it distorts."""
        outputs, x = self.outputs, self._x
        is_seen = any(map(is_half, self.trace.dtypes)) and not x.is_meta
        can_measure = is_seen and self._most_rows >= REPEATS * len(x)
        noise = rounding_noise(self.outputs_of, x, self.y) if can_measure else None
        # Outputs that were printed and read back have about the digits of float32.
        is_printed = self.dtype == torch.float64 and not x.is_meta and printing_noise(self.y).any()
        outputs.learn([*self.trace.dtypes, *([torch.float32] if is_printed else [])], noise)
        self._narrowest = dtype = outputs.narrowest
        if dtype == self.dtype or not is_half(dtype):
            return
        try:
            quantile_map(self._plan.factors, HOST, dtype)
        except ValueError as error:
            # The model may well standardise its inputs before it rounds them.
            if torch.equal(
                self.outputs_of(x.to(dtype).to(x.dtype).flip(0)).flip(0).double(), self.y
            ):
                raise ValueError(
                    f"The model rounds its inputs to {dtype}, as autocast does. {error}"
                ) from None

    def _in_small_calls(self, x: Tensor, mode: TorchFunctionMode | None = None) -> Tensor:
        outputs = []
        for part in x.split(self._most_rows):
            try:  # with copies, since the model may overwrite its input or reuse its output
                given = part.clone()
                with mode or nullcontext():
                    value = self._model(given)
                outputs.append(as_outputs(value, len(part)).clone())
            except (RuntimeError, IndexError, MemoryError) as error:
                note = f"The model was given a {x.dtype} tensor {list(part.shape)} on {x.device}: "
                smaller = f"lower {option('batch_size')} for fewer rows."
                error.add_note(
                    note + (smaller if is_out_of_memory(error) else "a column for each factor.")
                )
                raise
        return torch.cat(outputs)
