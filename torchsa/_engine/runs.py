"""A design's outputs as a stream of batches, screened for values that are not finite."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsa._checks import one_of, require_fits
from torchsa._engine.batch import Batch
from torchsa._engine.design import CHUNK_VALUES, Design, PointMaker
from torchsa._engine.options import OnInvalid, float64_device
from torchsa._engine.outputs import is_residue, relative_precision, stored_outputs

WITNESS_BLOCKS, MOST_WITNESS_BLOCKS = 8, 4096


class Runs(ABC):
    """Outputs by block, from a model or from storage.

    The `witness` is the first row of the first few blocks. It tells the outputs' shape before
    anything large is made, gives a `shift` near their mean, and identifies the model.
    """

    shortcut = False
    noisy = False

    def __init__(
        self,
        design: Design,
        device: torch.device,
        on_invalid: OnInvalid,
        output_names: Sequence[str] | None,
        log: bool,
    ) -> None:
        self.design = design
        self.device = float64_device(device)
        self.on_invalid = one_of("on_invalid", on_invalid, ("raise", "drop"))
        self.output_names = output_names
        self.log = log
        self.forget_failures()

    @cached_property
    def make_points(self) -> PointMaker:
        return self.design._point_maker(self.device, torch.float64)

    @abstractmethod
    def batches(self, start: int = 0, stop: int | None = None) -> Iterator[Batch]:
        """Blocks `start` to `stop`, in order. Call `check` afterwards."""

    def collect(self, remedy: str = "Lower n.") -> Batch:
        """All outputs at once, as float64, for methods that cannot stream."""
        shape = (self.design._blocks, self.design._layout.rows, self.outputs)
        require_fits("Keeping the outputs", 8 * math.prod(shape), remedy)
        y = torch.empty(shape, dtype=torch.float64, device=self.device)
        valid = torch.ones(len(y), dtype=torch.bool, device=self.device)
        for batch in self.batches():
            place = slice(batch.start, batch.start + len(batch.y))
            y[place] = batch.y
            if batch.valid is not None:
                valid[place] = batch.valid
        self.check()
        return Batch(0, y, valid)

    def forget_failures(self) -> None:
        """Start the count of failed runs again, before a second pass."""
        self._invalid: tuple[Tensor, Tensor] | None = None  # how many rows, and the first
        self._screened = 0

    def check(self) -> None:
        """Raise if a run has failed and may not be dropped. This waits for the device."""
        if self.on_invalid == "drop" or self._invalid is None or self.device.type == "meta":
            return
        count, first = map(int, self._invalid)
        if count:
            fault = "NaN or infinite" + (", or not positive as a logarithm needs" * self.log)
            so_far = "" if self._screened == self.design.evaluations else " so far"
            raise ValueError(
                f"{count:,} of {self._screened:,} runs{so_far} gave an output that is {fault}. "
                f"The first is row {first:,} (from 0) of the design: {self._describe_row(first)}. "
                "Mend the model or narrow the factors, or pass on_invalid='drop' to leave out "
                "the blocks of runs that hold them."
            )

    def _row(self, index: int) -> Tensor:
        """One row of the design's inputs, `[1, k]`."""
        block, row = divmod(index, self.design._layout.rows)
        return self.design._rows(self.make_points(block, block + 1), range(row, row + 1))

    def _describe_row(self, index: int) -> str:
        values = self._row(index)[0].tolist()
        named = [
            f"{name}={x:.9g}" for name, x in zip(self.design.problem.names, values, strict=True)
        ]
        return ", ".join(named[:20]) + (", ..." if len(named) > 20 else "")

    @abstractmethod
    def _first_rows(self, blocks: int) -> Tensor:
        """The outputs of the first row of each of the first blocks."""

    def _meet(self, input_dtype: torch.dtype) -> None:
        """Learn the outputs' shape, precision and whereabouts from the witness rows."""
        witness = self._first_rows(min(WITNESS_BLOCKS, self.design._blocks))
        self.output_shape = tuple(witness.shape[1:])
        self.outputs = math.prod(self.output_shape)
        self.output_names = checked_names(self.output_names, self.output_shape)
        self.dtype = torch.float64
        self.witness = sample = self._flattened(witness).detach().clone()
        # Where most runs fail, it takes more rows to find a shift.
        most = min(MOST_WITNESS_BLOCKS, self.design._blocks) * (self.on_invalid == "drop")
        while len(sample) < most and not sample.is_meta and not sample.isfinite().any(0).all():
            sample = self._flattened(self._first_rows(min(8 * len(sample), most))).detach()
        self.shift = sample.nan_to_num(math.nan, math.nan, math.nan).nanmedian(0)[0].nan_to_num_(0)
        self.precision = relative_precision(witness.detach().to(self.device), input_dtype)
        self._unit = 1.0 if self.log else is_residue(self.witness, self.precision)
        is_narrow = witness.is_floating_point() and witness.dtype != torch.float64
        if is_narrow and not self.log:
            self.dtype = torch.float32

    def round_off(self, size: Tensor) -> Tensor:
        """The standard deviation that round-off alone may give outputs of this size."""
        # In half precision the last rounding is most of it, and more would hide real variation.
        return (4 if self.precision < 1e-4 else 1) * self.precision * (size.abs() + self._unit)

    def _flattened(self, y: Tensor) -> Tensor:
        y = y.to(self.device).to(self.dtype).reshape(len(y), self.outputs)
        return y.log() if self.log else y

    def _screen(self, batch: Batch) -> Batch:
        start, y, runs = batch.start, batch.y, batch.y.shape[:2].numel()
        self._screened += runs
        # Looking at a value costs nothing on the CPU; elsewhere it would stall the device.
        if y.is_cpu and math.isfinite(batch.peak.max()):
            return batch
        failed = ~y.isfinite().all(2)
        index = torch.arange(runs, device=y.device) + start * self.design._layout.rows
        count, first = failed.sum(), index.masked_fill(~failed.flatten(), 2**62).min()
        if self._invalid is not None:
            count, first = count + self._invalid[0], first.minimum(self._invalid[1])
        self._invalid = count, first
        valid = ~failed.any(1)
        return Batch(start, y.where(valid[:, None, None], self.shift.to(y.dtype)), valid)


class StoredRuns(Runs):
    """Outputs that the user already has, in the design's row order."""

    def __init__(
        self,
        design: Design,
        y: Any,
        on_invalid: OnInvalid = "raise",
        output_names: Sequence[str] | None = None,
        log: bool = False,
    ) -> None:
        self._y, output_names = stored_outputs(y, design.evaluations, output_names)
        super().__init__(design, self._y.device, on_invalid, output_names, log)
        self._meet(torch.float32)

    def _first_rows(self, blocks: int) -> Tensor:
        return self._y[:: self.design._layout.rows][:blocks]

    def batches(self, start: int = 0, stop: int | None = None) -> Iterator[Batch]:
        rows = self.design._layout.rows
        stop = self.design._blocks if stop is None else stop
        step = max(CHUNK_VALUES // (rows * self.outputs), 1)
        for first in range(start, stop, step):
            y = self._y[first * rows : min(first + step, stop) * rows]
            yield self._screen(Batch(first, self._flattened(y).unflatten(0, (-1, rows))))


def checked_names(names: Sequence[str] | None, shape: tuple[int, ...]) -> tuple[str, ...] | None:
    if names is None:
        return None
    names = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(names) != math.prod(shape) or len(set(names)) < len(names):
        raise ValueError(
            f"output_names must be {math.prod(shape):,} different names, one for each output of "
            f"shape {list(shape)}; it has {len(set(names)):,}."
        )
    return names
