"""The rows of a study, for a model that runs elsewhere."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsa._api.problem import Problem
from torchsa._api.result import Result, result_of
from torchsa._checks import require_fits
from torchsa._devices import resolve_device, resolve_dtype
from torchsa._engine.options import OnInvalid
from torchsa._engine.plan import Plan
from torchsa._engine.stored import StoredRuns
from torchsa._results.report import Report


class Design:
    """What the designs share. With the same options, `problem`, `n` and `seed` make one again."""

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
        self, y: Any, *, on_invalid: OnInvalid = "raise", output_names: Sequence[str] | None = None
    ) -> Result:
        """The result from outputs `y`, `[evaluations, *output_shape]`, in the rows' order.

        Args:
            y: The model's outputs for the rows of `samples`.
            on_invalid: "raise" or "drop", for outputs that are not finite.
            output_names: One name for each output.

        Examples:
            >>> import torchsa as sa
            >>> design = sa.MorrisDesign(sa.Problem.uniform(2), seed=0)
            >>> y = design.samples() ** 2  # two outputs
            >>> design.analyze(y, output_names=["u", "v"]).mu_star.shape
            torch.Size([2, 2])
        """
        return result_of(
            self._report(StoredRuns(self._plan, y, on_invalid, output_names)).finished()
        )

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({len(self.problem):,} factors, n={self.n}, seed={self.seed}: "
            f"{self.evaluations:,} runs)"
        )

    def _report(self, runs: StoredRuns) -> Report:
        raise NotImplementedError


def plan_of(design: Design) -> Plan:
    return design._plan
