"""The kinds of stage in a study with a surrogate, each with its rows and its sums.

a and b are the model's outputs for A and B, y is either, and d is a group's step. The surrogate's
are A, B, Y and D.
"""

from collections.abc import Callable
from dataclasses import replace
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa._devices import CPU_CALL_VALUES
from torchsa._engine.analysis import Analysis
from torchsa._engine.batch import Batch, Piece
from torchsa._engine.evaluators.calls import Calls
from torchsa._engine.evaluators.plain import Plain
from torchsa._methods.fitted.terms import Bases, FitTerms
from torchsa._sampling.layout import Layout, Part

CHEAP = "surrogate's outputs"
RUNS, RUNS_KEPT = "(place)*y", "(place)*(1)"


class Kind(IntEnum):
    FIT = 0  # runs to fit an expansion to, at points of their own
    COMPARE = 1  # both models on all rows of each block
    CHECK = 2  # both on A and B alone, to meet a rare event that the surrogate lacks


class Stage(NamedTuple):
    kind: Kind
    start: int
    stop: int

    def runs(self, groups: int) -> int:
        return (self.stop - self.start) * (2 + groups * (self.kind == Kind.COMPARE))

    def analysis(
        self, first: Analysis, cheap: Callable[[Tensor], Tensor], bases: Bases
    ) -> Analysis:
        plan = replace(first.plan, n=self.stop)
        if self.kind != Kind.COMPARE:
            plan = replace(plan, layout=Layout([Part(0), Part(1)], plan.factors.group_of))
        if self.kind == Kind.FIT:
            assert plan.replicates is not None
            return replace(first, plan=plan, reducer=partial(_kept_runs, self, plan.replicates))
        alone = FitTerms(bases, np.arange(plan.layout.groups))
        return replace(
            first,
            plan=plan,
            reducer=partial(_compared, alone) if self.kind == Kind.COMPARE else _moments,
            evaluator=lambda calls, _: _Beside(calls, cheap),
            extras={CHEAP: plan.layout.rows},
        )


class _Beside:
    """An evaluator that gives the surrogate the rows that the model has had."""

    shortcut = False

    def __init__(self, calls: Calls, cheap: Callable[[Tensor], Tensor]) -> None:
        self._plain, self._plan, self._cheap = Plain(calls), calls.plan, cheap

    def batch(self, start: int, stop: int) -> Batch:
        batch, plan = self._plain.batch(start, stop), self._plan
        assert batch.points is not None
        rows = range(plan.layout.rows)
        parts = batch.points.values.split(max(CPU_CALL_VALUES // len(plan.factors) // len(rows), 1))
        cheap = torch.cat([self._cheap(plan.rows(values, rows)) for values in parts])
        return replace(batch, extras={CHEAP: cheap.reshape(batch.y.shape)})


def _kept_runs(stage: Stage, replicates: int, piece: Piece) -> dict[str, Tensor]:
    """Each run in a sum of its own, so that checkpoints and ranks serve the runs too."""
    batch, device = piece.batch, piece.z.device
    blocks = piece.arranged(torch.arange(len(batch.y), device=device)) + batch.start - stage.start
    places = torch.arange((stage.stop - stage.start) // replicates, device=device)
    is_at = ((blocks // replicates)[:, :, None] == places) & piece.valid[:, :, None]
    runs = torch.einsum("sbp,sbro->spro", is_at.double(), piece.z.double())
    return {RUNS: runs, RUNS_KEPT: is_at.double().sum(1)}


def _moments(piece: Piece) -> dict[str, Tensor]:
    y, cheap = (
        torch.stack([z[:, :, 0], z[:, :, -1]], 2).double() for z in (piece.z, piece.extra(CHEAP))
    )
    terms = {"y": y, "Y": cheap, "y*y": y * y, "y*Y": y * cheap, "Y*Y": cheap * cheap}
    return {name: term.sum((1, 2)) / 2 for name, term in terms.items()}


def _compared(alone: FitTerms, piece: Piece) -> dict[str, Tensor]:
    """With the sums of a study that has no surrogate, which tell what that would take."""
    terms = _moments(piece)
    for z, (b, d) in (piece.extra(CHEAP), "BD"), (piece.z.double(), "bd"):
        first, last = z[:, :, :1], z[:, :, -1:]
        steps = z[:, :, 1:-1] - first
        products = {d: steps, f"{b}*{d}": last * steps, f"{d}*{d}": steps.square()}
        terms |= {name: term.sum(1) for name, term in products.items()}
    moments = {"a": first, "b": last, "a*a": first.square(), "b*b": last.square()}
    terms |= {name: term.sum(1) for name, term in moments.items()}
    return terms | alone(piece, first, last, {"d": steps})
