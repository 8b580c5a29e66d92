"""Small calls of a model, which tell its outputs' shape, its noise and its identity."""

import time

import torch
from torch import Tensor

from torchsa._checks import warn, whole_number
from torchsa._engine.design import Design
from torchsa._engine.model import Model, module_of, placement
from torchsa._engine.options import RunOptions, check_option_names
from torchsa._engine.outputs import as_outputs
from torchsa._engine.runs import Runs

SMALL_CALL_ROWS = 64


class WitnessedRuns(Runs):
    """A model and its witness rows. The batches repeat those rows, and so show any noise."""

    def __init__(
        self, model: Model, design: Design, options: RunOptions, log: bool, differentiable: bool
    ) -> None:
        check_option_names(options)
        self._model, self._module = model, module_of(model)
        self._input_device, self.input_dtype = placement(
            self._module, options.get("device"), options.get("dtype")
        )
        on_invalid = options.get("on_invalid", "raise")
        super().__init__(design, self._input_device, on_invalid, options.get("output_names"), log)
        size = options.get("batch_size")
        self._batch_size = None if size is None else whole_number("batch_size", size)
        self._differentiable = differentiable
        self.make_points = design._point_maker(self._input_device, self.input_dtype)
        self._repeats: list[tuple[int, Tensor]] = []

    def check(self) -> None:
        super().check()
        repeats, self._repeats = self._repeats, []
        if any(self._differs(y, self.witness[start : start + len(y)]) for start, y in repeats):
            self._report_noise()

    def matches(self, witness: Tensor, extremes: Tensor) -> bool:
        """Whether this is the model that gave `witness`, and the outputs that follow each row
        number in `extremes`, as far as its own noise lets one tell."""
        count = min(len(witness), len(self.witness))
        rows = [block * self.design._layout.rows for block in range(count)]
        rows += extremes[:, 0].long().tolist()
        theirs, ours = torch.cat([witness[:count], extremes[:, 1:]]), self.witness[:count]
        if len(extremes):
            ours = torch.cat([ours, self._outputs_of(rows[count:])])
        if not torch.equal(theirs.isfinite(), ours.isfinite()):
            return False
        if not self._differs(theirs, ours):
            return True
        # In a larger call, since kernels for a few rows round in another way than a batch's.
        again = self._outputs_of(rows * (SMALL_CALL_ROWS // len(rows)))[: len(rows)]
        if self._differs(again, ours):
            self._report_noise()
        return not self._differs(theirs, ours, 5 * (again - ours).abs().nan_to_num(0, 0).amax(0))

    def _report_noise(self) -> None:
        if not self.noisy:
            self.noisy = True
            warn(
                "The model gave other outputs for the same rows. Such noise inflates total "
                "indices: fix the model's seed, put its network in eval mode, and make sure "
                "that no row's output depends on the other rows in the call."
            )

    def _differs(self, y: Tensor, reference: Tensor, allowance: Tensor | float = 0.0) -> bool:
        """Whether two sets of outputs differ by more than kernels of two batch sizes would."""
        if y.is_meta or torch.equal(y, reference):
            return False
        spread = (self.witness - self.shift).abs().nan_to_num(0, 0).amax(0)
        # A row far out in a tail has large terms in every output, even one in which they cancel.
        far = ((reference - self.shift).abs() / spread).nan_to_num(0, 0).amax(1, True).clamp_min(1)
        round_off = self.round_off(reference) + min(32 * self.precision, 0.1) * spread * far
        return bool(((y - reference).abs() > 1e-3 * spread + round_off + allowance).any())

    def _first_rows(self, blocks: int) -> Tensor:
        x, began = self.design._first_rows(self.make_points(0, blocks)), time.perf_counter()
        y = self._run_apart(x.flip(0)).flip(0)  # so that no row keeps its place in the first batch
        self._seconds_per_row = (time.perf_counter() - began) / blocks
        return y

    def _outputs_of(self, rows: list[int]) -> Tensor:
        return self._checked(
            self._run_apart(torch.cat([self._row(row) for row in rows])), len(rows)
        )

    def _run(self, x: Tensor) -> Tensor:
        return as_outputs(self._model(x.clone()), len(x))  # the model may overwrite its input

    def _run_apart(self, x: Tensor) -> Tensor:
        parts = x.split(min(self._batch_size or SMALL_CALL_ROWS, SMALL_CALL_ROWS))
        try:  # with copies, since the model may reuse its output's memory
            return torch.cat([self._run(part).clone() for part in parts])
        except (RuntimeError, IndexError) as error:
            error.add_note(
                f"The model was given a {x.dtype} tensor {list(parts[0].shape)} on {x.device}: "
                "a column for each factor."
            )
            raise

    def _checked(self, value: object, rows: int) -> Tensor:
        """What the model returned, as `[rows, outputs]` and ready to be summed."""
        y = self._shaped(value, rows)
        return self._flattened(y if self._differentiable else y.detach())

    def _shaped(self, value: object, rows: int) -> Tensor:
        y = as_outputs(value, rows)
        if y.shape[1:] != self.output_shape:
            raise ValueError(
                f"The model's output has shape {list(y.shape[1:])} per row in one call and "
                f"{list(self.output_shape)} in another. Return [rows, ...] with the same trailing "
                "shape for any number of rows; a bare squeeze() breaks that, and so does "
                "adding [rows, 1] to [rows]."
            )
        return y
