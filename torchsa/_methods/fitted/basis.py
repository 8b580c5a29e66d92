"""Functions of a factor that are orthonormal under its own distribution, from smooth to fine.

They come from the factor itself, its square, and Legendre polynomials of its quantile level. Each
is stored as a straight line in each of a few cells, so that one lookup serves any distribution.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from torchsa._devices import Resident
from torchsa._inputs.base import Marginal
from torchsa._inputs.factors import Factors

CELLS_PER_FUNCTION = 4
MOST_MEMBERS = 8  # of a group that get functions
MOST_LISTED = 2**16  # values of a discrete factor; more are integrated as a continuous one's are
LEAST_LEVEL = 2.0**-31  # that a point can have
# A function whose variance lies in a tail that samples hardly reach cannot be fitted.
MOST_KURTOSIS_FOR_LINE, MOST_KURTOSIS_FOR_SQUARE = 2000, 4
DEPENDENT = 1e-10  # the share of a function's square that earlier ones must leave, for it to count
FAR_LEVELS = 2.0 ** -np.arange(1, 32)  # how near to an end samples of 1, 2, 4, ... blocks come
RISE_SPAN, RISE_WEIGHT = 64, 2  # a rise starts so many times farther in, and counts so often
GAUSS_NODES, GAUSS_WEIGHTS = legendre.leggauss(6)


class Nodes(NamedTuple):
    """A rule for integrating over a distribution, and the edges between its cells."""

    x: np.ndarray
    weights: np.ndarray
    levels: np.ndarray
    edges: np.ndarray
    is_open: tuple[bool, bool] | None = None  # whether each end lacks a bound; None for a list


class Table(NamedTuple):
    edges: np.ndarray  # [cells - 1]
    lines: np.ndarray  # [cells, 2, size]: each function's intercept and slope
    is_complete: bool  # whether every function of the factor is a sum of these
    far: np.ndarray  # [levels, whole or guessed, ends, size]


class Basis:
    """`size` functions for each group. The members of a larger group take them in turn."""

    def __init__(self, factors: Factors, size: int) -> None:
        self.size, self._cells = size, CELLS_PER_FUNCTION * size
        members: list[list[int]] = [[] for _ in factors.group_names]
        for column, group in enumerate(factors.group_of):
            if not factors.marginals[column].is_constant:
                members[group].append(column)
        most = min(size, MOST_MEMBERS)
        self.depth = min(max(1, *map(len, members)), most)
        columns, kinds = np.zeros((2, self.depth, len(members)), dtype=np.int64)
        origins, units = np.zeros(columns.shape), np.ones(columns.shape)
        lines = np.zeros((self._cells, 2, size))
        tables = [Table(np.zeros(self._cells - 1), lines, False, _nothing_far_out(size))]
        recipes = {marginal: marginal.recipe() for marginal in set(factors.marginals)}
        known: dict[object, int] = {}  # factors that differ in location and scale share a table
        for group, own in enumerate(members):
            for turn, column in enumerate(own[:most]):
                marginal, turns = factors.marginals[column], min(len(own), most)
                origin, unit, kernel, parameters, lookup = recipes[marginal]
                key = kernel, parameters, id(lookup), unit > 0, turn, turns
                if key not in known:
                    known[key] = len(tables)
                    nodes = _standardised(_nodes(marginal, self._cells), origin, abs(unit))
                    tables.append(_table(nodes, size, self._cells, slice(turn, size, turns)))
                place = turn, group
                columns[place], kinds[place] = column, known[key]
                origins[place], units[place] = origin, abs(unit)
        edges, lines, is_complete, far = map(np.array, zip(*tables, strict=True))
        self.is_single = np.array([len(own) == 1 for own in members])
        self.is_complete = is_complete[kinds[0]] & self.is_single
        self._arrays = Resident(columns, kinds, origins, units, edges, lines.reshape(-1, 2 * size))
        self._far = Resident(kinds, far)

    def at(self, values: Tensor, groups: Tensor) -> Tensor:
        """These groups' functions at `values` `[..., k]`, as float64 `[groups, ..., size]`."""
        columns, kinds, origins, units, edges, lines = self._arrays.on(groups.device)
        found = []
        for turn in range(self.depth):
            x = values.index_select(-1, columns[turn, groups]).movedim(-1, 0).flatten(1).double()
            x = ((x - origins[turn, groups, None]) / units[turn, groups, None]).contiguous()
            kind = kinds[turn, groups]
            cells = torch.searchsorted(edges[kind], x).add_(kind[:, None] * self._cells)
            intercepts, slopes = lines.index_select(0, cells.flatten()).split(self.size, 1)
            found.append(torch.addcmul(intercepts, slopes, x.view(-1, 1)))
        return sum(found[1:], found[0]).view(len(groups), *values.shape[:-1], self.size)

    def far_out(self, fit: Tensor, groups: np.ndarray, blocks: Tensor) -> Tensor:
        """A fit where so many blocks end, `[groups, whole or guessed, ends, outputs]`."""
        kinds, far = self._far.on(fit.device)
        level = blocks[:, 0].log2().round().long().clamp_max(len(FAR_LEVELS) - 1)
        functions = far[kinds[:, torch.from_numpy(groups).to(fit.device)], level].sum(0)
        return functions @ fit[:, None]


def _nodes(marginal: Marginal, cells: int) -> Nodes:
    # Cells are narrower towards the ends, where polynomials and quantile functions turn faster.
    inner = (1 - np.cos(np.pi * np.arange(1, cells) / cells)) / 2
    low, high = marginal.support
    if marginal.listed_values is not None:
        return _listed_nodes(*marginal.weighted_values(), inner)
    if marginal.is_discrete and high - low < MOST_LISTED:
        return _listed_nodes(np.arange(low, high + 1), np.ones(round(high - low) + 1), inner)
    tail = np.geomspace(LEAST_LEVEL, inner[0], 12)[:-1]
    cuts = np.concatenate([[0], tail, inner, 1 - tail[::-1], [1]])
    halves = np.diff(cuts)[:, None] / 2
    levels = (cuts[:-1, None] + halves * (GAUSS_NODES + 1)).ravel()
    x = marginal.quantile(np.concatenate([levels.clip(LEAST_LEVEL, 1 - LEAST_LEVEL), inner]))
    weights, is_open = (halves * GAUSS_WEIGHTS).ravel(), (low == -np.inf, high == np.inf)
    return Nodes(x[: len(levels)], weights, levels, x[len(levels) :], is_open)


def _listed_nodes(values: np.ndarray, weights: np.ndarray, inner: np.ndarray) -> Nodes:
    values, weights = values[weights > 0], weights[weights > 0] / weights.sum()
    levels, edges = weights.cumsum() - weights / 2, (values[1:] + values[:-1]) / 2
    if len(edges) > len(inner):
        edges = edges[np.flatnonzero(np.diff(np.searchsorted(inner, levels)))]
    return Nodes(values, weights, levels, edges)


def _standardised(nodes: Nodes, origin: float, unit: float) -> Nodes:
    return nodes._replace(x=(nodes.x - origin) / unit, edges=(nodes.edges - origin) / unit)


def _table(nodes: Nodes, size: int, cells: int, slots: slice) -> Table:
    """The first functions of a factor, in these slots of `size`."""
    x, weights, edges = nodes.x, nodes.weights, nodes.edges
    cell = np.searchsorted(edges, x)

    def by_cell(values: np.ndarray) -> np.ndarray:
        return np.bincount(cell, weights * values, cells)

    # Within each cell, a constant and a line through the cell's mean are orthonormal coordinates.
    level = _inverse_root(by_cell(np.ones_like(x)))
    centres = by_cell(x) * level**2
    offsets = x - centres[cell]
    has_spread = np.bincount(cell, minlength=cells) > 1
    tilt = _inverse_root(by_cell(offsets**2) * has_spread)
    constant, *polynomials = legendre.legvander(2 * nodes.levels - 1, size).T
    powers = _powers(nodes)
    projected = [
        np.concatenate([by_cell(function) * level, by_cell(function * offsets) * tilt])
        for function in (constant, *powers, *polynomials)
    ]
    # High polynomials of a few values are all but dependent, so single cells fill the rest.
    projected += list(np.eye(cells, 2 * cells)[level > 0][: size + 1])
    wanted = len(range(size)[slots])
    functions = _orthonormal(projected, wanted + 1)[1:].T
    lines = np.zeros((cells, 2, size))
    own = lines[:, :, slots][:, :, : functions.shape[1]]
    own[:, 1] = functions[cells:] * tilt[:, None]
    own[:, 0] = functions[:cells] * level[:, None] - own[:, 1] * centres[:, None]
    edges = np.pad(edges, (0, cells - 1 - len(edges)), constant_values=np.inf)
    far = _far_out(nodes, edges, lines, np.arange(size)[slots][: len(powers)])
    return Table(edges, lines, functions.shape[1] == len(x) - 1, far)


def _far_out(nodes: Nodes, edges: np.ndarray, lines: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """The functions at `FAR_LEVELS`, and the part of them that is a guess there.

    Powers of the factor carry on as they began, so they are no guess. At an end with a bound only
    a last steep rise is one, which may be a pole's.
    """
    if nodes.is_open is None:
        return _nothing_far_out(lines.shape[2])
    gaps = np.stack([FAR_LEVELS, np.minimum(RISE_SPAN * FAR_LEVELS, 0.5)], 1)
    x = np.interp(np.stack([gaps, 1 - gaps], 2), nodes.levels, nodes.x)
    intercepts, slopes = np.moveaxis(lines[np.searchsorted(edges, x)], 3, 0)
    far, inward = np.moveaxis(intercepts + slopes * x[..., None], 1, 0)
    guessed = np.where(np.array(nodes.is_open)[:, None], far, RISE_WEIGHT * (far - inward))
    guessed[:, :, powers] = 0
    return np.stack([far, guessed], 1)


def _nothing_far_out(size: int) -> np.ndarray:
    return np.zeros((len(FAR_LEVELS), 2, 2, size))


def _powers(nodes: Nodes) -> list[np.ndarray]:
    """The factor and its square at the nodes, as far as their tails allow."""
    x, weights = nodes.x, nodes.weights
    with np.errstate(all="ignore"):
        z = x - weights @ x
        z = z / np.sqrt(weights @ z**2)
        kurtosis = weights @ z**4
    powers = [z] if kurtosis < MOST_KURTOSIS_FOR_LINE else []
    if kurtosis < MOST_KURTOSIS_FOR_SQUARE:
        powers.append(z**2)
    return powers


def _orthonormal(vectors: list[np.ndarray], most: int) -> np.ndarray:
    """Gram and Schmidt's process, which skips a vector that adds nothing."""
    found, count = np.zeros((most, len(vectors[0]))), 0
    for vector in vectors:
        rest = vector - (found @ vector) @ found
        rest -= (found @ rest) @ found  # again, for what round-off has left
        if rest @ rest > DEPENDENT * (vector @ vector):
            found[count], count = rest / np.sqrt(rest @ rest), count + 1
        if count == most:
            break
    return found[:count]


def _inverse_root(values: np.ndarray) -> np.ndarray:
    is_usable = np.isfinite(values) & (values > 0)
    return np.where(is_usable, values, np.inf) ** -0.5
