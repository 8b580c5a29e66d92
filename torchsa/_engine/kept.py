"""Finished runs that are not in the sums yet, since their block or an earlier one is not."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

KEPT_ROWS, KEPT_OUTPUTS = "kept/rows", "kept/outputs"


@dataclass
class KeptRuns:
    """`outputs` by the number of their row in the plan. `save` writes the study's checkpoint."""

    outputs: dict[int, Tensor] = field(default_factory=dict)
    save: Callable[[], None] = lambda: None

    def tensors(self) -> dict[str, Tensor]:
        """For a checkpoint. Failed runs are left out, to be tried again."""
        if not self.outputs:
            return {}
        y = torch.stack(list(self.outputs.values()))
        rows, is_valid = torch.tensor(list(self.outputs), device=y.device), y.isfinite().all(1)
        return {KEPT_ROWS: rows[is_valid], KEPT_OUTPUTS: y[is_valid]}

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        if KEPT_ROWS in tensors:
            self.outputs.update(
                zip(tensors[KEPT_ROWS].tolist(), tensors[KEPT_OUTPUTS], strict=True)
            )
