"""Row means of products of a block's outputs, so that estimators read as their formulas do.

Sums are kept for A, B and the differences below, which lose no digits when an index is small.
A formula's letters are combinations of those five, and products expand with exact cancellation.
"""

from collections.abc import Callable, Mapping
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

_BASIS = "abcde"
A, B, _c, _d, _e = np.eye(len(_BASIS), dtype=int)
AB = A + _d  # A with a group from B
BA = B + _e  # B with a group from A
BC = B + _c  # B with a group from C

Formula = Callable[["Means"], Tensor]

PAIRS_OF_STEPS = "d_i*d_j"
PAIRS_OF_OPPOSITE_STEPS = "e_i*d_j"


class Means:
    """`mean(u)` is ⟨u⟩ and `mean(u, v)` is ⟨uv⟩, each `[draws, groups or 1, outputs]`.

    Outputs are centred unless `origin` gives the offset that restores the raw ones. Mean and
    variance pool A and B, or come from A alone in a design without B.
    """

    def __init__(self, terms: dict[str, Tensor], has_b: bool, origin: Tensor | None = None) -> None:
        self.terms = terms
        self._has_b = has_b
        self._origin = origin
        self._found: dict[Formula, Tensor] = {}
        self.shifted_mean = mean = self._pooled("a", "b")
        self.variance = self._pooled("a*a", "b*b").addcmul(mean, mean, value=-1).clamp_min(0)

    def value_of(self, formula: Formula) -> Tensor:
        """Worked out once, since an index also serves its aggregate and its sum."""
        if formula not in self._found:
            self._found[formula] = formula(self)
        return self._found[formula]

    @property
    def f0(self) -> Tensor:
        return self.shifted_mean + self._offset

    @cached_property
    def _offset(self) -> Tensor:
        return -self.shifted_mean if self._origin is None else self._origin

    def __call__(self, u: np.ndarray, v: np.ndarray | None = None) -> Tensor:
        if v is None:
            return self._sum(_linear(u)) + _offsets(u) * self._offset
        products, linear, squares = _expansion(tuple(u.tolist()), tuple(v.tolist()))
        mean = self._sum(products)
        if linear:
            mean = torch.addcmul(mean, self._offset, self._sum(linear))
        return mean + squares * self._offset.square() if squares else mean

    def _pooled(self, of_a: str, of_b: str) -> Tensor:
        return self.terms[of_a].lerp(self.terms[of_b], 0.5) if self._has_b else self.terms[of_a]

    def _sum(self, weights: Mapping[str, int]) -> Tensor:
        first, *rest = (
            self.terms[name] if weight == 1 else self.terms[name] * weight
            for name, weight in weights.items()
        )
        return sum(rest, first)


def _linear(u: np.ndarray) -> dict[str, int]:
    return {letter: weight for letter, weight in zip(_BASIS, u.tolist(), strict=True) if weight}


def _offsets(u: np.ndarray) -> int:
    """Only A and B carry the offset: it cancels in the differences."""
    return int(u[0] + u[1])


@cache
def _expansion(
    left: tuple[int, ...], right: tuple[int, ...]
) -> tuple[dict[str, int], dict[str, int], int]:
    """A product's weights, for each power of the offset from 0 to 2."""
    u, v = np.array([left, right])
    square = np.outer(u, v)
    square = np.triu(square) + np.triu(square.T, 1)
    products = {f"{_BASIS[i]}*{_BASIS[j]}": int(square[i, j]) for i, j in np.argwhere(square)}
    return products, _linear(_offsets(u) * v + _offsets(v) * u), _offsets(u) * _offsets(v)
