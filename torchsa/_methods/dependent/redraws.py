"""The rows for full and independent indices.

A and B are independent samples of the joint law. In normal scores with the correlations R, the
point B + R[:, v] R[v, v]⁻¹ (A − B)[v] has the columns v of A, and the rest drawn given those. It
shares with B all that v cannot predict. Each group has a row U, with v the other groups. A group
that depends on others also has a row W, with v the group itself.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa._checks import listing
from torchsa._devices import Resident, float64_device
from torchsa._engine.plan import Points
from torchsa._inputs.dependence import Cluster, Correlations, bundled, picked, times
from torchsa._inputs.factors import Factors
from torchsa._inputs.quantiles import quantile_map
from torchsa._sampling.layout import Fill, Layout, Part

A, B, U, FIRST_W = range(4)  # the matrices
LEVELS = np.arange(0.05, 1, 0.1)  # a factor that has one value at two of these is coarse


def linked_bundles(factors: Factors) -> list[Cluster]:
    """The clusters that tie groups to each other, stacked by size."""
    return bundled(factors.dependence.across(factors.group_of)) if factors.dependence else []


def remarks_on_scores(factors: Factors) -> list[str]:
    """Redraws are given the normal scores, which tell more than a coarse factor's value does."""
    coarse = [
        column
        for bundle in linked_bundles(factors)
        for column in bundle.columns.ravel().tolist()
        if (marginal := factors.marginals[column]).is_discrete
        and len(np.unique(marginal.quantile(LEVELS))) < len(LEVELS)
    ]
    if not coarse:
        return []
    return [
        f"For {listing(factors.layout.names(sorted(coarse)))}, with few values, knowing the factor "
        "means knowing the normal score behind its value, which tells more of the other factors. "
        "To avoid that, put it in one group with those that it depends on."
    ]


def scores_of(points: Points) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """The normal scores of A and B, `[blocks, 2, k]`, and the map from scores to values."""
    factors = points.plan.factors
    assert isinstance(factors.dependence, Correlations)  # no other kind reaches across groups
    values_of = quantile_map(factors, float64_device(points.device), points.dtype).of_scores
    return factors.dependence.scores(points.unit[:, :2]), values_of


def write(scores: Tensor, columns: Tensor, values: Tensor) -> None:
    """Put a bundle's `[..., clusters, size]` into its columns of `[..., k]`."""
    values = values.flatten(-2)
    if columns.shape == (1, scores.shape[-1]):
        scores.copy_(values)
    else:
        scores.scatter_(-1, columns.flatten().expand_as(values), values)


class _Bundle(NamedTuple):
    """Clusters of one size. A cluster's groups take its slots, in the order of its columns."""

    columns: Tensor  # [clusters, size]
    correlation: Tensor  # [clusters, size, size], as are the next two
    given_others: Tensor  # from B − A to U − A
    within: Tensor  # the inverse of each group's own correlations
    members: Tensor  # [slots, clusters, size]


class Redraws:
    """A block is A, each group's U, B, and the W of each of the `linked` groups.

    All the U fit in one matrix, since each differs from A in its own group alone. A W differs from
    B in its own clusters alone, so one matrix holds a W of every cluster.
    """

    def __init__(self, factors: Factors) -> None:
        group_of, bundles = np.array(factors.group_of), linked_bundles(factors)
        in_links = [group_of[bundle.columns].ravel() for bundle in bundles]
        self.linked = np.unique(np.concatenate([np.zeros(0, np.int64), *in_links]))
        self._bundles, changes = [], []
        for columns, correlation in bundles:
            groups = group_of[columns]
            same = groups[:, :, None] == groups[:, None, :]
            slot_of = np.stack([np.unique(own, return_inverse=True)[1] for own in same.argmax(2)])
            members = slot_of == np.arange(slot_of.max() + 1)[:, None, None]
            precision = np.linalg.inv(correlation)
            given_others = np.linalg.solve(precision * same, precision)
            within = np.linalg.inv(correlation * same)
            self._bundles.append(
                Resident(columns, correlation, given_others, within, 1.0 * members)
            )
            slot, cluster = members.any(2).nonzero()
            row = np.searchsorted(self.linked, groups[cluster, members[slot, cluster].argmax(1)])
            places = np.broadcast_arrays(row[:, None], FIRST_W + slot[:, None], columns[cluster])
            changes.append(np.reshape(places, (3, -1)))
        # A linked group's other columns are simply those of A.
        is_plain = np.isin(group_of, self.linked)
        for columns, _ in bundles:
            is_plain[columns] = False
        row = np.searchsorted(self.linked, group_of[is_plain])
        changes.append(np.stack([row, np.full_like(row, A), np.flatnonzero(is_plain)]))
        self._swaps = Layout([Part(A), Part(A, U if bundles else B), Part(B)], factors.group_of)
        self.layout = self._swaps
        if bundles:
            self._changes = np.concatenate(changes, 1)  # each a W's number, a matrix and a column
            last = Part(int(self._changes[1].max()), copies=len(self.linked))
            self.layout = Layout([*self._swaps.parts, last], factors.group_of)
            self._is_one_cluster = bundles[0].columns.shape == (1, len(factors))

    def place(self, points: Points) -> Tensor:
        pair, values_of = scores_of(points)
        scores = pair[:, B:].repeat(1, self.layout.matrices, 1)
        scores[:, A] = pair[:, A]
        for resident in self._bundles:
            bundle = _Bundle(*resident.on(pair.device))
            a, b = picked(pair, bundle.columns).unbind(1)
            write(scores[:, U], bundle.columns, a + times(bundle.given_others, b - a))
            moved = _moved(bundle, b[:, None], times(bundle.within, a - b))
            write(scores[:, FIRST_W : FIRST_W + len(bundle.members)], bundle.columns, moved)
        return values_of(scores)

    def filler(self, rows: range, out: Tensor) -> Fill:
        first_w = self._swaps.rows
        early = range(rows.start, min(rows.stop, first_w))
        late = range(max(rows.start - first_w, 0), rows.stop - first_w)
        swap = self._swaps.filler(early, out[:, : len(early)])
        move = self._mover(late, out[:, len(early) :]) if late else None

        def fill(values: Tensor) -> None:
            swap(values[:, :FIRST_W])
            if move:
                move(values)

        return fill

    def _mover(self, wanted: range, out: Tensor) -> Fill:
        """What writes the W with these numbers."""
        if self._is_one_cluster:
            return lambda values: out.copy_(values[:, FIRST_W:][:, wanted.start : wanted.stop])
        own = self._changes[
            :, (wanted.start <= self._changes[0]) & (self._changes[0] < wanted.stop)
        ]
        row, matrix, column = torch.from_numpy(own).to(out.device, non_blocking=True)
        return partial(_move, out, row - wanted.start, matrix, column)


def _move(out: Tensor, row: Tensor, matrix: Tensor, column: Tensor, values: Tensor) -> None:
    out.copy_(values[:, B, None])
    out[:, row, column] = values[:, matrix, column]


def _moved(bundle: _Bundle, b: Tensor, weights: Tensor) -> Tensor:
    """B plus R times each slot's part of the weights, `[blocks, slots, clusters, size]`."""
    slots, _, size = bundle.members.shape
    if slots == size:  # each column is a slot: no sum is needed
        rows = bundle.correlation.transpose(0, 1)
        return torch.addcmul(b, weights.transpose(1, 2)[..., None], rows)
    return times(bundle.correlation, weights[:, None] * bundle.members).add_(b)
