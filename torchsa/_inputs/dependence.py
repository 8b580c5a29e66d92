"""How a problem's columns vary together: in clusters, which are independent of each other.

A dependence turns independent points of the unit cube into dependent ones, before the quantile
map. Rows may then swap whole clusters, and never a part of one.
"""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchsa._devices import Resident
from torchsa._inputs.tables import probabilities_of


class Cluster(NamedTuple):
    columns: np.ndarray  # rising
    table: np.ndarray  # with one column for each of them


class Dependence:
    kind: str  # stored files hold it

    def __init__(self, clusters: Iterable[Cluster]) -> None:
        self.clusters = sorted(
            (cluster for cluster in clusters if len(cluster.columns) > 1),
            key=lambda cluster: cluster.columns[0],
        )

    def couple(self, unit: Tensor) -> Tensor:
        """Make independent float64 points `[..., k]` dependent, in place."""
        raise NotImplementedError

    def without(self, is_left_out: np.ndarray) -> "Dependence":
        """The dependence that remains between the other columns."""
        raise NotImplementedError

    def across(self, group_of: Sequence[int]) -> list[Cluster]:
        """The clusters that reach into several groups."""
        return [each for each in self.clusters if len({group_of[i] for i in each.columns}) > 1]

    def record(self) -> dict[str, Any]:
        clusters = [{"columns": c.tolist(), "table": table.tolist()} for c, table in self.clusters]
        return {"kind": self.kind, "clusters": clusters}

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256(self.kind.encode())
        for columns, table in self.clusters:
            digest.update(f"{columns.tolist()}".encode() + (table + 0.0).astype("<f8").tobytes())
        return digest.hexdigest()


class Correlations(Dependence):
    """A Gaussian copula. A cluster's table is the correlation matrix of its normal scores."""

    kind = "gaussian"

    def couple(self, unit: Tensor) -> Tensor:
        for bundle in self._bundles:
            columns, roots = bundle.on(unit.device)
            scores = times(roots, torch.special.ndtri(picked(unit, columns)))
            unit.index_copy_(-1, columns.flatten(), probabilities_of(scores).flatten(-2))
        return unit

    def scores(self, unit: Tensor) -> Tensor:
        """The normal scores of the points that `couple` gives, for every column."""
        scores = torch.special.ndtri(unit)
        for bundle in self._bundles:
            columns, roots = bundle.on(unit.device)
            joint = times(roots, picked(scores, columns))
            scores.index_copy_(-1, columns.flatten(), joint.flatten(-2))
        return scores

    def without(self, is_left_out: np.ndarray) -> "Correlations":
        clusters = []
        for cluster in self.clusters:
            if (kept := ~is_left_out[cluster.columns]).all():
                clusters.append(cluster)
                continue
            columns, table = cluster.columns[kept], cluster.table[np.ix_(kept, kept)]
            count, part_of = connected_components(table != 0, directed=False)
            parts = (part_of == part for part in range(count))
            clusters += [Cluster(columns[own], table[np.ix_(own, own)]) for own in parts]
        return Correlations(clusters)

    @cached_property
    def _bundles(self) -> list[Resident]:
        return [Resident(c, np.linalg.cholesky(tables)) for c, tables in bundled(self.clusters)]


class JointRows(Dependence):
    """Columns that come from one row of data. A table has the ranks of each row's values."""

    kind = "rows"

    def couple(self, unit: Tensor) -> Tensor:
        for cluster in self._levels:
            columns, levels = cluster.on(unit.device)
            row = (unit.index_select(-1, columns[:1])[..., 0] * len(levels)).long()
            unit.index_copy_(-1, columns, levels[row.clamp_max_(len(levels) - 1)])
        return unit

    def without(self, is_left_out: np.ndarray) -> "JointRows":
        kept = (~is_left_out[cluster.columns] for cluster in self.clusters)
        return JointRows(
            Cluster(columns[own], table[:, own])
            for (columns, table), own in zip(self.clusters, kept, strict=True)
        )

    @cached_property
    def _levels(self) -> list[Resident]:
        return [Resident(columns, (ranks + 0.5) / len(ranks)) for columns, ranks in self.clusters]


def dependence_from_record(record: Mapping[str, Any], k: int) -> Dependence:
    kinds = {each.kind: each for each in (Correlations, JointRows)}
    if (kind := kinds.get(record["kind"])) is None:
        raise ValueError(f"the stored dependence {record['kind']!r} is unknown. Upgrade torchsa.")
    clusters = [Cluster(np.array(c["columns"]), np.array(c["table"])) for c in record["clusters"]]
    columns = [column for cluster in clusters for column in cluster.columns.tolist()]
    is_sound = len(set(columns) & set(range(k))) == len(columns)
    for own, table in clusters:
        is_sound = is_sound and own.dtype.kind == "i" and table.shape[1:] == own.shape
        if is_sound and kind is JointRows:
            is_sound = table.min() >= 0 and table.max() < len(table)
        elif is_sound:
            is_even = np.array_equal(table, table.T) and (table.diagonal() == 1).all()
            is_sound = is_even and np.linalg.eigvalsh(table)[0] > 0
    if not is_sound:
        raise ValueError("the stored dependence does not fit the factors.")
    return kind(clusters)


def bundled(clusters: Iterable[Cluster]) -> list[Cluster]:
    """Clusters of one size stacked along a first axis, so that one operation serves them all."""
    by_size: dict[int, list[Cluster]] = {}
    for cluster in clusters:
        by_size.setdefault(len(cluster.columns), []).append(cluster)
    return [Cluster(*map(np.stack, zip(*alike, strict=True))) for alike in by_size.values()]


def picked(points: Tensor, columns: Tensor) -> Tensor:
    """A bundle's columns of `[..., k]`, as `[..., clusters, size]`."""
    return points.gather(-1, columns.flatten().expand(*points.shape[:-1], -1)).unflatten(
        -1, columns.shape
    )


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Each cluster's matrix times its part of `[..., clusters, size]`."""
    return torch.einsum("cij,...cj->...ci", matrices, vectors)
