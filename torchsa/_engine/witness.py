"""Small calls of a model, which tell its outputs' shape, its noise and its identity."""

import time

import torch
from torch import Tensor

from torchsa._checks import warn
from torchsa._engine.batch import Batch
from torchsa._engine.options import RunOptions
from torchsa._engine.plan import Plan, Points
from torchsa._engine.screen import drops_failures
from torchsa._models.arrays import as_outputs
from torchsa._models.model import Model
from torchsa._models.outputs import Outputs, Transform

SMALL_CALL_ROWS = 64
SAME_WITHIN = 1e-3  # of the outputs' spread


class Witness:
    """The first row of the first few blocks, run before anything large is made.

    It tells what the `outputs` are like. The batches repeat its rows, and so show any noise.
    """

    def __init__(
        self, model: Model, plan: Plan, options: RunOptions, transform: Transform, most_rows: int
    ) -> None:
        self._model, self._plan, self._most_rows = model, plan, min(most_rows, SMALL_CALL_ROWS)
        self.device, self.dtype = model.placement(options.get("device"), options.get("dtype"))
        names, drops = (
            options.get("output_names"),
            drops_failures(options.get("on_invalid", "raise")),
        )
        self.outputs = Outputs(
            self._first_rows, plan.blocks, self.device, self.dtype, names, transform, drops
        )
        self.y, self.noisy = self.outputs.first, False
        self._repeats: list[tuple[Tensor, Tensor]] = []
        if len(self.y) in self.outputs.shape:
            # That axis may follow the number of rows, which a call of another size shows.
            self._outputs_at([0] * (len(self.y) - 1))

    def points(self, start: int, stop: int) -> Points:
        return Points(self._plan, start, stop, self.device, self.dtype)

    def note(self, batch: Batch) -> None:
        """Keep the rows that the batch repeats, for `check`."""
        if batch.start < len(self.y):
            again = batch.outputs_of(batch.y[: len(self.y) - batch.start, 0]).detach().clone()
            self._repeats.append((again, self.y[batch.start : batch.start + len(again)]))

    def check(self) -> None:
        """Warn if repeated rows gave other outputs. This waits for the device."""
        repeats, self._repeats = self._repeats, []
        if any(self.differs(*pair) for pair in repeats):
            self._report_noise()

    def matches(self, witness: Tensor, extremes: Tensor) -> bool:
        """Whether this is the model that gave `witness`, and the outputs that follow each row
        number in `extremes`, as far as its own noise lets one tell."""
        count = min(len(witness), len(self.y))
        rows = [block * self._plan.layout.rows for block in range(count)]
        rows += extremes[:, 0].long().tolist()
        theirs, ours = torch.cat([witness[:count], extremes[:, 1:]]), self.y[:count]
        if len(extremes):
            ours = torch.cat([ours, self._outputs_at(rows[count:])])
        if not torch.equal(theirs.isfinite(), ours.isfinite()):
            return False
        if not self.differs(theirs, ours):
            return True
        # In a larger call, since kernels for a few rows round in another way than a batch's.
        again = self._outputs_at(rows * (SMALL_CALL_ROWS // len(rows)))[: len(rows)]
        if self.differs(again, ours):
            self._report_noise()
        return not self.differs(theirs, ours, 5 * (again - ours).abs().nan_to_num(0, 0).amax(0))

    def _report_noise(self) -> None:
        if not self.noisy:
            self.noisy = True
            warn(
                "The model gave other outputs for the same rows. Such noise inflates total "
                "indices: fix the model's seed, put its network in eval mode, and make sure "
                "that no row's output depends on the other rows in the call."
            )

    def differs(self, y: Tensor, reference: Tensor, allowance: Tensor | float = 0.0) -> bool:
        """Whether two sets of outputs differ by more than kernels of two batch sizes would."""
        if y.is_meta or torch.equal(y, reference):
            return False
        shift = self.outputs.shift
        spread = (self.y - shift).abs().nan_to_num(0, 0).amax(0)
        # A row far out in a tail has large terms in every output, even one in which they cancel.
        far = ((reference - shift).abs() / spread).nan_to_num(0, 0).amax(1, True).clamp_min(1)
        round_off = (
            self.outputs.round_off(reference) + min(32 * self.outputs.precision, 0.1) * spread * far
        )
        return bool(((y - reference).abs() > SAME_WITHIN * spread + round_off + allowance).any())

    def outputs_of(self, x: Tensor) -> Tensor:
        """The model's outputs `[rows, outputs]` for a few rows."""
        return self.read(self._in_small_calls(x), len(x))

    def read(self, value: object, rows: int) -> Tensor:
        """What the model returned, as `[rows, outputs]`."""
        return self.outputs.flattened(self.outputs.checked(value, rows).detach())

    def _outputs_at(self, rows: list[int]) -> Tensor:
        return self.outputs_of(
            torch.cat([self._plan.row(i, self.device, self.dtype) for i in rows])
        )

    def _first_rows(self, blocks: int) -> Tensor:
        x, began = self.points(0, blocks).values[:, 0], time.perf_counter()
        y = self._in_small_calls(x.flip(0)).flip(0)  # so that no row keeps its place in a batch
        self.seconds_per_row = (time.perf_counter() - began) / blocks
        return y

    def _in_small_calls(self, x: Tensor) -> Tensor:
        parts = x.split(self._most_rows)
        try:  # with copies, since the model may overwrite its input or reuse its output's memory
            return torch.cat([as_outputs(self._model(p.clone()), len(p)).clone() for p in parts])
        except (RuntimeError, IndexError) as error:
            error.add_note(
                f"The model was given a {x.dtype} tensor {list(parts[0].shape)} on {x.device}: "
                "a column for each factor."
            )
            raise
