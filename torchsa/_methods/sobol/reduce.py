"""From a block's outputs to the sums that the estimators read."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsa._engine.batch import Piece
from torchsa._methods.fitted.terms import Bases, FitTerms
from torchsa._methods.sobol.settings import PARTS, Settings
from torchsa._sampling.layout import Layout, Part


@dataclass(frozen=True)
class BlockReducer:
    """The `Reducer` of a pick-freeze study."""

    terms: tuple[str, ...]
    letters: tuple[tuple[str, range, int | None], ...]  # with their rows, and the row they leave
    groups: int
    resamples: tuple[range, ...] | None  # the parts of a design that is not plain
    stairs: bool
    is_bilinear: bool
    fit: FitTerms | None

    @classmethod
    def of(cls, settings: Settings, layout: Layout, bases: Bases | None = None) -> "BlockReducer":
        letters = []
        for letter, part in PARTS.items():
            if part in settings.parts and (settings.is_plain or part.donor is None):
                base = None if part.donor is None else layout.spans[Part(part.base)].start
                letters.append((letter, layout.spans[part], base))
        resamples = None if settings.is_plain else tuple(layout.spans.values())
        has_pairs = settings.second_order or settings.pair_totals
        is_bilinear = settings.is_plain and not (settings.transform or has_pairs or bases)
        terms, groups = tuple(settings.terms), layout.groups
        fit = FitTerms(bases, np.arange(groups)) if bases else None
        return cls(terms, tuple(letters), groups, resamples, layout.stairs, is_bilinear, fit)

    def __call__(self, piece: Piece) -> dict[str, Tensor]:
        z, letters = piece.z, {}
        for letter, rows, base in self.letters:
            letters[letter] = own = z.narrow(2, rows.start, len(rows))
            if base is not None:
                start = z.narrow(2, base, 1)
                letters[letter] = own - start if z.requires_grad else own.sub_(start)
        if self.resamples:
            parts = [z.narrow(2, rows.start, len(rows)) for rows in self.resamples]
            letters["d"] = _typical_steps(parts, self.stairs)
        sums = {term: _sum_of(term, letters, self.groups, piece) for term in self.terms}
        if self.fit:
            steps = letters["d"][:, :, : self.groups]  # those of subsets follow
            sums |= self.fit(piece, letters["a"], letters["b"], {"d": steps})
        return sums


def _sum_of(term: str, letters: dict[str, Tensor], groups: int, piece: Piece) -> Tensor:
    factors = [letters[factor[0]] for factor in term.split("*")]
    if "_" in term:
        left, right = (factor[:, :, :groups].permute(0, 3, 2, 1).double() for factor in factors)
        return (left @ right.mT).permute(0, 2, 3, 1)
    return factors[0].sum(1) if len(factors) == 1 else piece.products(*factors)


def _typical_steps(parts: list[Tensor], stairs: bool) -> Tensor:
    """The root mean square difference among the rows of a block that differ in one group."""
    start, *resamples = parts
    if stairs:
        start = torch.cat([start, resamples[-1][:, :, :-1]], 2)
    steps = torch.stack([resample - start for resample in resamples])
    count = len(resamples) + 1
    over_pairs = count * steps.square().sum(0) - steps.sum(0).square()
    # The floor keeps the root's gradient finite for a factor that does nothing.
    return (
        (over_pairs * (2 / (count * (count - 1)))).clamp_min(torch.finfo(steps.dtype).tiny).sqrt()
    )
