"""First-order indices from outputs in the order of a factor.

Outputs `z` are `[outputs, columns, rows]`, with mean 0 and variance 1. Every estimator gives each
row's unexplained square u, whose expectation is Var(z | x). The index is 1 - mean(u).
"""

import math
from typing import NamedTuple

import torch
from scipy.special import gammaincinv
from torch import Tensor

CELLS_PER_HARMONIC = 16


class Pairs(NamedTuple):
    """Without an effect, n times an estimate is about the sum of w_ij z_i z_j over i != j.

    These sums of the weights give its variance and skewness.
    """

    squares: Tensor | float  # of w_ij^2
    triangles: Tensor | float  # of w_ij w_jk w_ki
    cubes: Tensor | float  # of w_ij^3


class Means:
    """Conditional means on runs of rows, between `edges` `[columns or 1, cells + 1]`.

    u = (z - fit)^2 / (1 - leverage), which removes the bias from fitting noise.
    """

    def __init__(self, edges: Tensor, cell: Tensor | None = None) -> None:
        self.edges, self.counts = edges, edges.diff().double()
        self._cell = torch.repeat_interleave(edges.diff()[0]) if cell is None else cell

    @property
    def pairs(self) -> Pairs:
        size, rows = self.counts, self.counts.sum(1)
        inverse = (size - 1).reciprocal().where(size > 1, 0)
        return Pairs(
            ((size * inverse).sum(1) - 1).clamp_min(0),
            (size * (size - 2) * inverse**2).sum(1) - 1,
            (size * inverse**2).sum(1) - (3 * (size > 1).sum(1) - 2) / rows,
        )

    def fit(self, sums: Tensor) -> tuple[Tensor, Tensor]:
        """Each cell's fitted value and leverage. A lone row explains nothing."""
        leverage = self.counts.reciprocal().where(self.counts > 1, 0)
        return sums * leverage, leverage

    def unexplained(self, z: Tensor, totals: Tensor) -> Tensor:
        fit, leverage = self.fit(at(totals[0], self.edges).diff())
        weight = (1 - leverage).reciprocal()
        return at(fit, self._cell).sub_(z).square_().mul_(at(weight, self._cell))

    def index(self, totals: Tensor) -> Tensor:
        """The index alone, without a pass over the rows."""
        sums, squares = at(totals, self.edges).diff()
        fit, leverage = self.fit(sums)
        residual = squares - 2 * fit * sums + self.counts * fit**2
        return 1 - (residual / (1 - leverage)).sum(-1) / self.counts.sum(1)


class Harmonics(Means):
    """EASI (Plischke 2010): the first harmonics of the outputs, laid out up the factor and down.

    That curve is even, so its sines hold only noise, and the cosines are fitted on narrow cells.
    """

    def __init__(self, rows: int, harmonics: int, device: torch.device) -> None:
        cells = max(CELLS_PER_HARMONIC * harmonics, 2048)
        super().__init__(even_edges(rows, min(rows, cells), device))
        self._harmonics, self._rows = harmonics, rows
        angle = (self.edges[0, 1:] - self.counts[0] / 2) * (math.pi / rows)
        cosines = torch.outer(angle, torch.arange(harmonics + 1, device=device)).cos()
        root = self.counts.T.sqrt()
        self._basis = torch.linalg.qr(cosines * root).Q / root  # orthonormal over the rows
        self._leverage = self._basis.square().sum(1)[None]

    @property
    def pairs(self) -> Pairs:
        return Pairs(self._harmonics, self._harmonics, 0.75 * self._harmonics**2 / self._rows)

    def fit(self, sums: Tensor) -> tuple[Tensor, Tensor]:
        return sums @ self._basis @ self._basis.T, self._leverage


class Neighbours:
    """Each row against the next (Gamboa et al. 2022): u is half their squared difference."""

    def __init__(self, rows: int) -> None:
        self.pairs = Pairs(rows / 2, 0, rows / 4)

    def unexplained(self, z: Tensor, totals: Tensor) -> Tensor:
        u = z.diff().square_().div_(2)
        return torch.cat([u, u.mean(-1, keepdim=True)], -1)


def even_edges(rows: int, cells: int, device: torch.device) -> Tensor:
    return torch.arange(cells + 1, device=device)[None] * rows // cells


def slices(rows: int, count: int, device: torch.device) -> Means:
    """Slices that narrow to two rows at the ends, where an unbounded factor's effect is steep."""
    place = torch.arange(count + 1, dtype=torch.float64, device=device)
    widening = (place * (math.pi / 2 / count)).sin().square()
    return Means((2 * place + (rows - 2 * count) * widening).round().long()[None])


def running_totals(z: Tensor) -> Tensor:
    """Sums of z and of z^2 over the rows before each position, `[2, ..., rows + 1]`."""
    totals = z.new_empty(2, *z.shape[:-1], z.shape[-1] + 1)
    totals[..., 0], totals[0, ..., 1:] = 0, z
    torch.square(z, out=totals[1, ..., 1:])
    return totals.cumsum_(-1)


def at(values: Tensor, places: Tensor) -> Tensor:
    """`values` at `places` along the last axis; the other axes broadcast."""
    return values.gather(-1, places.expand(*values.shape[:-1], -1))


def std_error(u: Tensor, squares: Tensor, chance: Tensor, bias: Tensor, chained: bool) -> Tensor:
    """The error of 1 - mean(u), by the delta method for the ratio of u to `squares` of z.

    `chance` is the error from pairs of rows, which is all there is at an index of 0. In a
    `chained` estimate, neighbouring terms share a row.
    """
    rows = u.shape[-1]
    rest = u.sum(-1) / squares.sum(-1)
    influence = torch.addcmul(u, squares, -rest[..., None])
    spread = torch.linalg.vector_norm(influence, dim=-1).square() / rows**2
    if chained:
        # Terms two apart share only their trend along the factor, which must count once.
        spread -= 2 * (influence[..., :-2] * influence[..., 1:].diff()).sum(-1) / rows**2
    else:
        spread -= chance.square()  # the fit's noise has counted it twice
    # A weak effect that came out low would otherwise also get too short an interval.
    weak = 4 * rest / rows
    return (spread.maximum(chance.square()) + weak.square() + bias.square()).sqrt()


def noise(pairs: Pairs, moments: Tensor, rows: int) -> tuple[Tensor, Tensor]:
    """The standard deviation and 95% point of an estimate over all orders of the rows.

    `moments` are the means of z^3, z^4 and z^6, `[3, outputs, 1]`. The point is that of the
    gamma distribution with the same variance and skewness.
    """
    third, fourth, sixth = moments
    variance = 2 * pairs.squares * (1 - fourth / rows).clamp_min(1 / rows)
    cumulant = 8 * pairs.triangles * (1 - 3 * fourth / rows + 2 * sixth / rows**2)
    cumulant = cumulant + 4 * pairs.cubes * (third**2 - sixth / rows)
    # Past the skewness of a squared normal, a gamma's 95% point would fall again.
    skewness = (cumulant / variance**1.5).nan_to_num(0).clamp(0.01, math.sqrt(8))
    shape = 4 / skewness**2
    point = torch.from_numpy(gammaincinv(shape.cpu().numpy(), 0.95)).to(shape.device)
    deviation = variance.sqrt() / rows
    return deviation, deviation * (point - shape) / shape.sqrt()
