"""What the finished stages of a study add up to.

A group's blocks are always the first ones, so that its points keep their balance, and so that a
group that is taken up again meets the very runs that called for it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchsa._devices import on_host
from torchsa._engine.sums import Sums, rescaled
from torchsa._methods.fitted.effects import Sample, kurtosis
from torchsa._methods.fitted.estimate import TINY, segment_values
from torchsa._methods.fitted.shares import MOMENTS
from torchsa._methods.fitted.terms import PREFIX
from torchsa._methods.indices.stage import MISS_SQUARES, RUNS_PER_GRADIENT, Stage

PAIRED = "paired/"  # sums of predicted steps, over only the blocks that have the true ones too
COUNTS = "(1)"
PER_GROUP = "stepped", "watched", "required", "is_sloped"
TOTALS = "blocks", "evaluations", "gradient_evaluations"
ROOM = 2.0**64  # that outputs may grow by, before their fourth powers need another scale


@dataclass(frozen=True)
class Ledger:
    """Sums `[replicates, groups or 1, ...]` of outputs over `scale`, and what they took.

    A group has true steps in its first `stepped` blocks, of which it needs `required`. One that
    `is_sloped` may have predicted steps in more, its first `watched`.
    """

    terms: dict[str, Tensor]
    scale: Tensor
    stepped: np.ndarray
    watched: np.ndarray
    required: np.ndarray
    is_sloped: np.ndarray
    blocks: int = 0
    evaluations: int = 0
    gradient_evaluations: int = 0

    @classmethod
    def empty(cls, groups: int, like: Tensor) -> Self:
        none = np.zeros(groups, dtype=np.int64)
        return cls({}, torch.full_like(like, TINY), none, none, none, none > 0)

    def tensors(self) -> dict[str, Tensor]:
        numbers = {name: np.array(getattr(self, name)) for name in PER_GROUP + TOTALS}
        tensors = {f"ledger/{name}": torch.from_numpy(value) for name, value in numbers.items()}
        tensors["ledger/scale"] = self.scale
        return tensors | {f"term/{name}": term for name, term in self.terms.items()}

    @classmethod
    def stored(cls, tensors: Mapping[str, Tensor]) -> Self:
        terms = {n.removeprefix("term/"): t for n, t in tensors.items() if n.startswith("term/")}
        stepped, watched, required, is_sloped = (
            tensors[f"ledger/{name}"].cpu().numpy() for name in PER_GROUP
        )
        totals = (int(tensors[f"ledger/{name}"]) for name in TOTALS)
        return cls(terms, tensors["ledger/scale"], stepped, watched, required, is_sloped, *totals)

    @property
    def cost(self) -> int:
        return self.evaluations + RUNS_PER_GRADIENT * self.gradient_evaluations

    @property
    def counts(self) -> Tensor:
        """Each replicate's blocks, without those that were dropped."""
        return self.terms[COUNTS][:, 0, 0]

    @property
    def reach(self) -> Tensor:
        """The part of all blocks in which each group was watched, `[groups, 1]`."""
        return self.terms[PREFIX + "(1)"].sum(0) / self.counts.sum()

    def plus(self, stage: Stage, sums: Sums) -> Self:
        """With a finished stage. This ledger stays as it is, to be saved at any time."""
        largest, scale, terms = sums.scale.amax(0), self.scale, dict(self.terms)
        if not self.blocks or (largest > ROOM * scale).any():
            scale = largest.maximum(scale)
            terms = rescaled(terms, (self.scale / scale)[None])
        added = rescaled(sums.terms, sums.scale / scale)
        if stage.start == self.blocks:  # other stages repeat blocks, for groups that lag
            added[COUNTS] = sums.counts[:, None, None]
            terms |= {name: terms.get(name, 0) + added[name] for name in (*MOMENTS, COUNTS)}
        for name, term, is_taken in _by_group(stage, added):
            terms[name] = _with_groups(terms.get(name), term, stage.involved, is_taken)
        blocks = stage.stop - stage.start
        return replace(
            self,
            terms=terms,
            scale=scale,
            stepped=np.where(stage.stepped, stage.stop, self.stepped),
            watched=np.where(stage.watched, stage.stop, self.watched),
            blocks=max(self.blocks, stage.stop),
            evaluations=self.evaluations + blocks * stage.rows,
            gradient_evaluations=self.gradient_evaluations + blocks * stage.gradients,
        )

    def sample(self, groups: np.ndarray) -> Sample:
        """For a group with more predicted steps than true ones, each mean is that of all the
        predicted steps, corrected by what the true ones differ by."""
        index = torch.from_numpy(groups).to(self.scale.device)
        names = [name for name in self.terms if name.startswith(PREFIX)]
        is_ahead = self.watched[groups] > self.stepped[groups]

        def mean(name: str, is_paired: bool) -> Tensor:
            counts = self.terms[(PAIRED if is_paired else "") + PREFIX + "(1)"][:, index, 0]
            return segment_values(self.terms[name].index_select(1, index), counts)

        means = {name: mean(name, _has(name, "d")) for name in names if not _has(name, "g")}
        tails = kurtosis(means[PREFIX + "d*d"], means[PREFIX + "d*d*d*d"])
        if is_ahead.any():
            ahead = torch.from_numpy(is_ahead).to(index.device)
            predicted = {name: mean(name, False) for name in names if _has(name, "g")}
            for name, value in predicted.items():
                true = means[name.replace("g", "d")]
                true += (value - mean(PAIRED + name, True)) * ahead.view(-1, *[1] * (true.ndim - 2))
            more = kurtosis(predicted[PREFIX + "g*g"], predicted[PREFIX + "g*g*g*g"])
            tails = tails.maximum(more * ahead[:, None])
        blocks = self.terms[PAIRED + PREFIX + "(1)"].sum(0)[index]
        kept = self.stepped[groups] if blocks.is_meta else on_host(blocks[:, 0])
        means = {name.removeprefix(PREFIX): value for name, value in means.items()}
        return Sample(means, blocks, tails, kept < self.stepped[groups])


def _has(name: str, step: str) -> bool:
    return step in name.removeprefix(PREFIX).split("*")


def _by_group(stage: Stage, terms: dict[str, Tensor]) -> list[tuple[str, Tensor, np.ndarray]]:
    """Each sum that is kept for every group, its name in a ledger, and the groups it holds for."""
    found = []
    for name, term in terms.items():
        if name == MISS_SQUARES or _has(name, "d"):
            found.append((name, term, stage.stepped))
        elif name.startswith(PREFIX):
            found.append((name, term, stage.watched))
        if name == PREFIX + "(1)" or _has(name, "g"):
            found.append((PAIRED + name, term, stage.stepped))
    return found


def _with_groups(
    whole: Tensor | None, part: Tensor, involved: np.ndarray, is_taken: np.ndarray
) -> Tensor:
    if whole is None:  # the first stage has every group
        return part
    places = np.flatnonzero(is_taken[involved])
    own, theirs = (torch.from_numpy(x).to(part.device) for x in (places, involved[places]))
    return whole.index_add(1, theirs, part.index_select(1, own)) if len(places) else whole
