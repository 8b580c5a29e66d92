"""The rows for Shapley effects: paths from A to B, which redraw the groups in a random order."""

import numpy as np
import torch
from torch import Tensor

from torchsa._devices import Resident, accumulate
from torchsa._engine.plan import Points, at_quantiles
from torchsa._inputs.dependence import picked
from torchsa._inputs.factors import Factors
from torchsa._methods.dependent.redraws import linked_bundles, scores_of, write
from torchsa._sampling.layout import Fill, Layout, Part

UNIT_MATRICES = 3  # A, B, and one whose order is that of the groups
BASE = 256  # every floating type holds the whole numbers up to it


class Paths:
    """Row j of a block has j groups redrawn, given the values that the others have in A.

    Matrix s holds every cluster with s of its columns redrawn. A column that depends on no other
    group is a cluster by itself. The last matrices hold the step at which each column is redrawn,
    as digits, since rows are filled from nothing but values in the model's dtype.
    """

    def __init__(self, factors: Factors) -> None:
        self._groups, bundles = len(factors.group_names), linked_bundles(factors)
        self._bundles = [Resident(*bundle) for bundle in bundles]
        self._states = 1 + max((bundle.columns.shape[1] for bundle in bundles), default=1)
        self._units = [BASE**digit for digit in range(3) if BASE**digit < max(self._groups, 2)]
        last = Part(self._states + len(self._units) - 1, copies=self._groups)
        self.layout = Layout([Part(0), last], factors.group_of)
        leader = np.arange(len(factors))
        for columns, _ in bundles:
            leader[columns] = columns[:, :1]
        leaders, cluster_of = np.unique(leader, return_inverse=True)
        self._clusters, self._cluster_of = len(leaders), Resident(cluster_of)

    def order(self, unit: Tensor) -> Tensor:
        """The group that each step redraws, `[..., groups]`."""
        return unit[..., -1, : self._groups].argsort(dim=-1, stable=True)

    def place(self, points: Points) -> Tensor:
        order = self.order(points.unit)
        counting = torch.arange(self._groups, device=order.device).expand_as(order)
        step_of = torch.empty_like(order).scatter_(1, order, counting)
        steps = step_of.gather(1, self.layout.owner(order.device).expand(len(order), -1))
        states = (
            self._linked_states(points, steps) if self._bundles else at_quantiles(points)[:, :2]
        )
        digits = [(steps[:, None] // unit % BASE).to(states.dtype) for unit in self._units]
        return torch.cat([states, *digits], 1)

    def filler(self, rows: range, out: Tensor) -> Fill:
        def fill(values: Tensor) -> None:
            digits = values[:, self._states :].long().unbind(1)
            steps = sum(digit * unit for digit, unit in zip(digits, self._units, strict=True))
            assert isinstance(steps, Tensor)
            if self._bundles:
                torch.gather(values, 1, self._state_of(steps, rows), out=out)
            else:
                row = torch.arange(rows.start, rows.stop, device=out.device)[:, None]
                torch.where(steps[:, None] < row, values[:, 1:2], values[:, :1], out=out)

        return fill

    def _state_of(self, steps: Tensor, rows: range) -> Tensor:
        """How many columns of each column's cluster are redrawn, `[blocks, rows, k]`."""
        (cluster_of,), (blocks, k) = self._cluster_of.on(steps.device), steps.shape
        since = (steps + 1 - rows.start).clamp_(0, len(rows))
        counts = steps.new_zeros(blocks, len(rows) + 1, self._clusters)
        counts.flatten(1).scatter_add_(
            1, since * self._clusters + cluster_of, torch.ones_like(steps)
        )
        counts = counts[:, :-1].cumsum_(1)
        if self._clusters == 1:
            return counts.expand(-1, -1, k)
        return counts.gather(2, cluster_of.expand(blocks, len(rows), -1))

    def _linked_states(self, points: Points, steps: Tensor) -> Tensor:
        pair, values_of = scores_of(points)
        scores = pair[:, 1:].repeat(1, self._states, 1)
        scores[:, 0] = pair[:, 0]
        for bundle in self._bundles:
            columns, correlation = bundle.on(pair.device)
            a, b = picked(pair, columns).unbind(1)
            between = _between(a, b, correlation, picked(steps, columns))
            write(scores[:, 1 : columns.shape[1]], columns, between)
        return values_of(scores)


def _between(a: Tensor, b: Tensor, correlation: Tensor, steps: Tensor) -> Tensor:
    """Scores with 1 to size − 1 columns redrawn, `[blocks, size − 1, clusters, size]`.

    With the last column to go put first, the Cholesky factor writes the scores as a sum of
    independent terms, of which the first few make the first few columns. So to take the last
    terms from B is to redraw the last columns given the others.
    """
    order = steps.argsort(dim=-1, descending=True, stable=True)
    count, size = a.shape[1:]
    rows = order + size * torch.arange(count, device=order.device)[:, None]
    ordered = correlation.flatten(0, 1).index_select(0, rows.flatten()).view(*a.shape, size)
    ordered = ordered.gather(-1, order[..., None, :].expand_as(ordered))
    root, _ = torch.linalg.cholesky_ex(ordered.mT)  # in the memory order that LAPACK has
    change = torch.linalg.solve_triangular(root, (b - a).gather(-1, order)[..., None], upper=False)
    terms = root.mT.mul_(change)[:, :, 1:].flip(2)
    terms = terms.gather(-1, order.argsort(dim=-1)[..., None, :].expand_as(terms))
    terms[:, :, 0] += a
    return accumulate(terms.mT).permute(0, 3, 1, 2)
