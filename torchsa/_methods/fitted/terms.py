"""The sums that a fit reads, for each group.

As in the other estimators, a and b are the outputs of A and B, and d is a group's step AB - A.
(f) is the basis at A and at B, and (df) its change between them. Where there are gradients, g is
the step that they predict.
"""

from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

from torchsa._devices import Resident
from torchsa._engine.batch import Piece
from torchsa._inputs.factors import Factors
from torchsa._methods.fitted.basis import Basis

PREFIX = "fit/"
SIZES = 32, 16, 8, 4, 2, 1  # of a basis
MOST_BYTES = 48 * 2**20  # of sums, unless even the smallest basis takes more
# A block costs groups × size² products. With many groups, each matters less and gets fewer.
MOST_PRODUCTS, AFFORDABLE_SIZE = 2**16, 4
WORK_VALUES = 2**18  # at a time, so that they stay in the cache


class Bases:
    """The basis of a study, whose size has to wait for the number of outputs."""

    def __init__(self, factors: Factors, segments: int) -> None:
        self._factors, self._segments = factors, segments
        self._made: dict[int, Basis] = {}

    def for_outputs(self, outputs: int) -> Basis:
        if outputs not in self._made:
            size = next((size for size in SIZES if self._affords(size, outputs)), SIZES[-1])
            self._made[outputs] = Basis(self._factors, size)
        return self._made[outputs]

    def _affords(self, size: int, outputs: int) -> bool:
        groups = len(self._factors.group_names)
        values = (size + 1) * (2 * size + 5 * outputs)
        is_quick = size <= AFFORDABLE_SIZE or groups * size**2 <= MOST_PRODUCTS
        return is_quick and 8 * self._segments * groups * values <= MOST_BYTES


class FitTerms:
    """Sums `[segments, groups, ...]` for some of the groups."""

    def __init__(self, bases: Bases, groups: np.ndarray) -> None:
        self._bases, self._groups = bases, Resident(groups)

    def __call__(
        self, piece: Piece, a: Tensor, b: Tensor, steps: dict[str, Tensor]
    ) -> dict[str, Tensor]:
        """`a` and `b` are `[segments, blocks, 1, outputs]`, and each step has a row a group."""
        segments, blocks, _, outputs = a.shape
        basis, (groups,) = self._bases.for_outputs(outputs), self._groups.on(a.device)
        values, valid = piece.values[:, :, :2].transpose(1, 2), piece.valid
        each = max(segments, 1) * (basis.size + outputs)
        span = min(max(WORK_VALUES // each, 1), blocks)
        width = max(WORK_VALUES // (each * span), 1)
        terms: dict[str, Tensor] = {}
        for some in (slice(first, first + width) for first in range(0, len(groups), width)):
            total: dict[str, Tensor | int] = defaultdict(int)
            for part in (slice(first, first + span) for first in range(0, blocks, span)):
                functions = basis.at(values[:, :, part], groups[some])
                own = {
                    name: step[:, part, some].permute(2, 0, 1, 3) for name, step in steps.items()
                }
                ends = a[:, part, 0].double(), b[:, part, 0].double()
                for name, term in _sums(functions, valid[:, part], *ends, own).items():
                    total[name] += term
            for name, summed in total.items():
                assert isinstance(summed, Tensor)
                if name not in terms:
                    terms[name] = summed.new_empty(segments, len(groups), *summed.shape[2:])
                terms[name][:, some] = summed.transpose(0, 1)
        return {PREFIX + name: term for name, term in terms.items()}


def _sums(
    functions: Tensor, valid: Tensor, a: Tensor, b: Tensor, steps: dict[str, Tensor]
) -> dict[str, Tensor]:
    """Sums `[groups, segments, ...]`, with `functions` `[groups, segments, 2, blocks, size]`."""
    groups, one = len(functions), valid.double()[:, :, None]
    steps = {name: step.double() for name, step in steps.items()}
    change = (functions[:, :, 1] - functions[:, :, 0]).mul_(one)
    shared = {"(1)": one, "a": a, "b": b}
    columns = {"(df)": change} | {name: x.expand(groups, *x.shape) for name, x in shared.items()}
    columns |= steps
    joined = torch.cat(list(columns.values()), 3)
    products = torch.stack([side.mT @ joined for side in functions.unbind(2)], 2)
    parts = products.split([column.shape[3] for column in columns.values()], 4)
    sums = {f"(f)*{name}": part for name, part in zip(columns, parts, strict=True)}
    sums["(f)*a"] = sums["(f)*a"][:, :, 0]
    sums["(1)"], sums["a+b"] = (x.sum(1).expand(groups, -1, -1) for x in (one, a + b))
    for name, step in steps.items():
        square = step.square()
        sums[name], sums[f"b*{name}"] = step.sum(2), (b * step).sum(2)
        sums[f"{name}*{name}"], sums["*".join(4 * name)] = square.sum(2), square.square().sum(2)
    return sums
