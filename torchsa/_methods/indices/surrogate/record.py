"""What the finished stages of a study with a surrogate have left. It is saved as the extras."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchsa._engine.study import Study
from torchsa._engine.sums import rescaled
from torchsa._methods.indices.surrogate.comparison import COUNTS
from torchsa._methods.indices.surrogate.stages import RUNS, RUNS_KEPT, Kind, Stage

PREFIX = "surrogate/"


@dataclass(frozen=True)
class Record:
    """`spent` runs have gone on the `fitted` ones, the compared `blocks` and the `checked` ones."""

    spent: int = 0
    fitted: int = 0
    blocks: int = 0
    checked: int = 0
    kept: dict[str, Tensor] = field(default_factory=dict)  # the surrogate, and the sums' scale
    sums: dict[str, Tensor] = field(default_factory=dict)
    checks: dict[str, Tensor] = field(default_factory=dict)

    def tensors(self, stage: Stage) -> dict[str, Tensor]:
        """With the stage that begins."""
        numbers = np.array([*stage, self.spent, self.fitted, self.blocks, self.checked])
        found = {PREFIX + "numbers": torch.from_numpy(numbers)}
        for part in _PARTS:
            found |= {f"{PREFIX}{part}/{name}": each for name, each in getattr(self, part).items()}
        return found

    @classmethod
    def stored(cls, tensors: Mapping[str, Tensor]) -> tuple[Self, Stage]:
        kind, start, stop, *numbers = tensors[PREFIX + "numbers"].tolist()
        parts = {
            part: {n.split("/", 2)[2]: t for n, t in tensors.items() if n.startswith(PREFIX + part)}
            for part in _PARTS
        }
        return cls(*numbers, **parts), Stage(Kind(kind), start, stop)  # type: ignore[arg-type]

    def plus(self, stage: Stage, study: Study) -> Self:
        """With a finished stage. This record stays as it is, to be saved at any time."""
        runs, sums = stage.runs(len(study.runner.plan.factors.group_names)), study.sums
        if stage.kind == Kind.FIT:
            kept = self.kept | _added(self.kept, _runs_of(stage, study), torch.cat)
            return replace(self, spent=self.spent + runs, fitted=self.fitted + runs, kept=kept)
        earlier = self.kept.get("scale", sums.scale.amax(0))
        scale = sums.scale.amax(0).maximum(earlier)
        own, checks = (rescaled(each, (earlier / scale)[None]) for each in (self.sums, self.checks))
        added = rescaled(sums.terms, sums.scale / scale) | {COUNTS: sums.counts.clone()}
        more = replace(self, spent=self.spent + runs, kept=self.kept | {"scale": scale})
        if stage.kind == Kind.CHECK:
            return replace(more, sums=own, checks=_added(checks, added, sum), checked=stage.stop)
        return replace(more, sums=_added(own, added, sum), checks=checks, blocks=stage.stop)


_PARTS = "kept", "sums", "checks"


def _added(
    old: dict[str, Tensor], new: dict[str, Tensor], join: Callable[[list[Tensor]], Any]
) -> dict[str, Tensor]:
    return {name: join([old[name], each]) if name in old else each for name, each in new.items()}


def _runs_of(stage: Stage, study: Study) -> dict[str, Tensor]:
    """The rows and outputs of a stage of fitting, in order and without the failed ones."""
    sums = study.sums
    y = (sums.terms[RUNS] * sums.scale[:, None, None]).transpose(0, 1).flatten(0, 1)
    is_kept = sums.terms[RUNS_KEPT].T.flatten() > 0
    x = study.runner.witness.points(stage.start, stage.stop).values.to(y.device).double()
    return {"x": x[is_kept].flatten(0, 1), "y": y[is_kept].flatten(0, 1)}
