"""The rows of a study, for a model that runs elsewhere."""

from typing import Any

import torch
from torch import Tensor

from torchsa._api.order import Comparable, by_run_ids, check_against_rows, unchecked_note
from torchsa._api.problem import Problem
from torchsa._api.result import Result, result_of
from torchsa._checks import require_fits
from torchsa._devices import resolve_device, resolve_dtype
from torchsa._engine.options import OnInvalid
from torchsa._engine.plan import Plan
from torchsa._engine.stored import StoredRuns
from torchsa._models.arrays import stored_outputs
from torchsa._models.labels import GivenNames
from torchsa._results.report import Report


class Design:
    """What the designs share. With the same options, `problem`, `n` and `seed` make one again."""

    _comparable: Comparable = "all"

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self.problem, self.n, self.seed, self._plan = problem, plan.n, plan.seed, plan

    @property
    def evaluations(self) -> int:
        """The number of rows, which is the number of model runs."""
        return self._plan.evaluations

    def samples(
        self, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None
    ) -> Tensor:
        """Every row of inputs, `[evaluations, k]`, in torch's default dtype unless one is given.

        Args:
            dtype: Pass `torch.float64` for a file or another program.
            device: Where to make the rows.

        Examples:
            >>> import torch
            >>> import torchsa as sa
            >>> design = sa.SobolDesign(sa.Problem.uniform(3), n=16, seed=0)
            >>> design.samples(dtype=torch.float64).shape
            torch.Size([80, 3])
        """
        dtype, device = resolve_dtype(dtype), resolve_device(device)
        require_fits(
            f"The design's {self.evaluations:,} rows",
            self.evaluations * len(self.problem) * dtype.itemsize,
            "Lower n, or let torchsa call the model, which needs no stored design.",
        )
        x = torch.empty(self.evaluations, len(self.problem), dtype=dtype, device=device)
        filled = 0
        for chunk in self._plan.chunks(device, dtype):
            x[filled : filled + len(chunk)] = chunk
            filled += len(chunk)
        return x

    def analyze(
        self,
        y: Any,
        *,
        run_ids: Any = None,
        on_invalid: OnInvalid = "raise",
        output_names: GivenNames = None,
        check_order: bool = True,
    ) -> Result:
        """The result from the model's outputs.

        Args:
            y: The outputs, `[evaluations, *output_shape]`, in the rows' order unless they have ids.
            run_ids: For each output, the number of its row in `samples`, counted from any start.
                Without them, the result notes that the order is unchecked.
            on_invalid: "raise" or "drop", for outputs that are not finite.
            output_names: One name for each output. By default a frame's own.
            check_order: Refuse outputs that plainly do not follow the rows.

        Returns:
            What the design's method gives.

        Examples:
            >>> import torch, torchsa as sa
            >>> design = sa.MorrisDesign(sa.Problem.uniform(2), seed=0)
            >>> finished = torch.randperm(design.evaluations)
            >>> y = design.samples()[finished] @ torch.tensor([1.0, 2.0])
            >>> design.analyze(y, run_ids=finished).mu_star.round().tolist()
            [1.0, 2.0]
        """
        y, output_names = self._in_order(y, run_ids, output_names, check_order)
        report = self._report(StoredRuns(self._plan, y, on_invalid, output_names))
        return self._result(report, has_ids=run_ids is not None)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({len(self.problem):,} factors, n={self.n}, seed={self.seed}: "
            f"{self.evaluations:,} runs)"
        )

    def _in_order(
        self, y: Any, run_ids: Any, names: GivenNames, check: bool
    ) -> tuple[Tensor, GivenNames]:
        """The outputs in the rows' order, and their names."""
        y, names = stored_outputs(y, self.evaluations, names)
        if run_ids is not None:
            y = by_run_ids(y, run_ids)
        if check:
            check_against_rows(self._plan, y, self._comparable)
        return y, names

    def _result(self, report: Report, has_ids: bool) -> Result:
        if not has_ids:
            report.remarks.append(unchecked_note())
        return result_of(report.finished())

    def _report(self, runs: StoredRuns) -> Report:
        raise NotImplementedError


def plan_of(design: Design) -> Plan:
    return design._plan
