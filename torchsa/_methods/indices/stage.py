"""One stage of a study: a range of blocks, the rows that they have, and the sums of those."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchsa._devices import Resident
from torchsa._engine.analysis import Analysis
from torchsa._engine.batch import Piece
from torchsa._engine.evaluators.shortcut.evaluator import SkipFirstLayer
from torchsa._methods.fitted.terms import Bases, FitTerms
from torchsa._methods.indices.slopes import LINEAR_STEPS, LinearSteps
from torchsa._sampling.layout import Layout, Part

PARTS = Part(0), Part(0, 1), Part(1)  # A, the mixed rows and B
STEPPED = -1  # in place of a bundle's number
RUNS_PER_GRADIENT = 3
# Sums of powers of a bundle's step, and of what the gradient misses of a group's step.
BUNDLE_SQUARES, BUNDLE_FOURTHS, MISS_SQUARES = "D*D", "D*D*D*D", "m*m"


@dataclass(frozen=True)
class Stage:
    """In blocks `start` to `stop`, a group has a row of its own, or moves with a `bundle`.

    The basis, and any gradient, is taken for the groups that are `watched`.
    """

    start: int
    stop: int
    bundle: np.ndarray  # [groups]
    watched: np.ndarray
    gradients: int  # in each block

    def tensors(self) -> dict[str, Tensor]:
        values = {field.name: np.array(getattr(self, field.name)) for field in fields(self)}
        return {f"stage/{name}": torch.from_numpy(value) for name, value in values.items()}

    @classmethod
    def stored(cls, tensors: Mapping[str, Tensor]) -> Self:
        start, stop, bundle, watched, gradients = (
            tensors[f"stage/{field.name}"].cpu().numpy() for field in fields(cls)
        )
        return cls(int(start), int(stop), bundle, watched, int(gradients))

    @property
    def stepped(self) -> np.ndarray:
        return self.bundle == STEPPED

    @cached_property
    def involved(self) -> np.ndarray:
        """The numbers of the groups that this stage has sums for."""
        return np.flatnonzero(self.stepped | self.watched)

    @cached_property
    def bundles(self) -> list[np.ndarray]:
        """The numbers of the groups in each bundle."""
        return [np.flatnonzero(self.bundle == b) for b in np.unique(self.bundle[~self.stepped])]

    @property
    def rows(self) -> int:
        return 2 + int(self.stepped.sum()) + len(self.bundles)

    @property
    def block_cost(self) -> int:
        return self.rows + RUNS_PER_GRADIENT * self.gradients

    def analysis(self, first: Analysis, bases: Bases) -> Analysis:
        """The study's analysis, with this stage's rows and sums."""
        leader = np.arange(len(self.bundle))
        for members in self.bundles:
            leader[members] = members[0]
        row_of = np.unique(leader, return_inverse=True)[1]  # among the mixed rows
        group_of = np.array(first.plan.factors.group_of)
        layout = (
            first.plan.layout if self.stepped.all() else Layout(PARTS, row_of[group_of].tolist())
        )
        staged = replace(
            first,
            plan=replace(first.plan, n=self.stop, layout=layout),
            reducer=_Reducer(self, 1 + row_of, bases),
            evaluator=SkipFirstLayer,
        )
        if not self.gradients:
            return staged
        evaluator = partial(LinearSteps, groups=self.involved)
        return replace(staged, evaluator=evaluator, extras={LINEAR_STEPS: len(self.involved)})


class _Reducer:
    def __init__(self, stage: Stage, row_of: np.ndarray, bases: Bases) -> None:
        leaders = np.array([members[0] for members in stage.bundles], dtype=np.int64)
        self._rows = Resident(row_of[stage.involved], row_of[leaders])
        self._fit, self._has_gradients = FitTerms(bases, stage.involved), stage.gradients > 0

    def __call__(self, piece: Piece) -> dict[str, Tensor]:
        z = piece.z
        a, b = z[:, :, :1].double(), z[:, :, -1:].double()
        # A group without a row of its own gets its bundle's step, which the ledger leaves out.
        d, bundled = (z.index_select(2, rows).sub_(z[:, :, :1]) for rows in self._rows.on(z.device))
        squares, steps = bundled.double().square(), {"d": d}
        terms = {"a": a, "b": b, "a*a": a.square(), "b*b": b.square()}
        terms |= {BUNDLE_SQUARES: squares, BUNDLE_FOURTHS: squares.square()}
        if self._has_gradients:
            steps["g"] = g = piece.extra(LINEAR_STEPS)
            terms[MISS_SQUARES] = (d - g).square()
        return {name: term.sum(1) for name, term in terms.items()} | self._fit(piece, a, b, steps)
