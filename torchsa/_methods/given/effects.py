"""Indices and main-effect curves of all columns, a bounded number of values at a time."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchsa._checks import require_fits
from torchsa._inputs.data import SAMPLED_ROWS
from torchsa._methods.given import estimators
from torchsa._methods.given.columns import Column, Sorted
from torchsa._methods.given.estimators import Harmonics, Means, Neighbours, at, even_edges

CHUNK_VALUES = 2**19
POINTS, ROWS_PER_POINT = 32, 16
CLEARLY = 4.5  # standard errors


class Effects:
    """Estimates `[columns, ..., outputs]` for standardised outputs `z`, `[outputs, rows]`.

    `size` is the number of slices or harmonics, and `weights` are the outputs' shares of their
    summed variance. An estimate and its error are stacked along a first axis.
    """

    def __init__(
        self, z: Tensor, weights: Tensor, method: str, size: int, columns: int, *, is_random: bool
    ) -> None:
        self._z, self._weights, self._is_random = z, weights, is_random
        outputs, rows = z.shape
        self._moments = torch.stack([(z**power).mean(1) for power in (3, 4, 6)])[..., None]
        self._points = min(POINTS, rows // ROWS_PER_POINT)
        self._estimator: Means | Neighbours = Neighbours(rows)
        self._rival: Means | None = None  # of another resolution, to tell what that costs
        if method == "slices":
            self._estimator = estimators.slices(rows, size, z.device)
            self._rival = estimators.slices(rows, size // 2 if size > 7 else 2 * size, z.device)
        elif method == "easi":
            self._estimator = Harmonics(rows, size, z.device)
            self._rival = estimators.slices(rows, math.isqrt(rows), z.device)
        require_fits("The curves", 16 * columns * POINTS * outputs, "Pass fewer outputs at once.")
        self.index = z.new_zeros(2, columns, outputs)
        self.aggregate = z.new_zeros(2, columns)
        self.floor, self.missed = z.new_zeros(2, columns, outputs)
        self.curve = z.new_full((2, columns, POINTS, outputs), math.nan)
        self.grid = z.new_full((columns, POINTS), math.nan)
        self.lone_rows = z.new_zeros(columns)
        self.sampled_ranks = z.new_empty(columns, min(rows, SAMPLED_ROWS), dtype=torch.float32)

    def measure(self, columns: Sequence[Column], rows: np.ndarray) -> None:
        """Fill in the estimates. `rows` are the rows of the columns that z belongs to."""
        device, step = self._z.device, max(CHUNK_VALUES // self._z.numel(), 1)
        for start in range(0, len(columns), step):
            some = columns[start : start + step]
            x = Sorted.of(some, rows, device)
            places = torch.arange(start, start + len(some), device=device)
            self.sampled_ranks[places] = _sampled_ranks(some, rows[:SAMPLED_ROWS], device)
            by_value = torch.tensor([column.labels is not None for column in some], device=device)
            by_value |= x.level[:, -1] < min(POINTS, math.isqrt(len(rows)))
            if by_value.any():
                self._by_value(x.select(by_value), places[by_value])
            if not by_value.all():
                edges = even_edges(len(rows), self._points, device)
                spans = edges[:, :-1], edges[:, 1:]
                ordered = x.select(~by_value), places[~by_value]
                self._estimate(*ordered, spans, self._estimator, self._rival)

    def _by_value(self, x: Sorted, places: Tensor) -> None:
        levels = torch.arange(int(x.level.max()) + 2, device=places.device).repeat(len(places), 1)
        means = Means(torch.searchsorted(x.level, levels), x.level)
        shown = means.counts.argsort(descending=True, stable=True)[:, :POINTS].sort().values
        self._estimate(x, places, (at(means.edges, shown), at(means.edges, shown + 1)), means, None)
        self.lone_rows[places] = (means.counts == 1).sum(1).double()
        constant = places[x.level[:, -1] == 0]
        self.index[:, constant] = self.aggregate[:, constant] = self.floor[constant] = 0
        self.curve[:, constant, 0] = 0

    def _estimate(
        self,
        x: Sorted,
        places: Tensor,
        spans: tuple[Tensor, Tensor],
        estimator: Means | Neighbours,
        rival: Means | None,
    ) -> None:
        outputs, rows = self._z.shape
        chained, (starts, stops) = isinstance(estimator, Neighbours), spans
        middles = at(x.values, at(x.order, ((starts + stops) // 2).clamp_max(rows - 1)))
        self.grid[places, : starts.shape[1]] = middles.where(stops > starts, math.nan)
        pooled: list[Tensor] = []
        step = max(CHUNK_VALUES // x.order.numel(), 1)
        for first in range(0, outputs, step):
            some = slice(first, first + step)
            z = at(self._z[some, None].expand(-1, len(places), -1), x.order)
            totals = estimators.running_totals(z)
            u = estimator.unexplained(z, totals)
            index = 1 - u.mean(-1)
            deviation, floor = estimators.noise(estimator.pairs, self._moments[:, some], rows)
            chance = deviation * (1 - index)
            # Neighbours differ a little in x too, which shows only where nothing else does.
            bias = (1 - index).clamp_max(2 / rows) * chained
            if rival is not None:
                missed = _missed(z, u) * self._is_random  # in a design, neighbours mislead
                self.missed[places, some] = missed.T
                bias = missed.maximum(0.7 * ((index - rival.index(totals)).abs() - chance / 2))
            parts = u, z.square_(), chance, bias
            error = estimators.std_error(*parts, chained)
            self.index[:, places, some] = torch.stack([index, error]).mT
            self.floor[places, some] = floor.T
            curve = _curve(at(totals, stops) - at(totals, starts), stops - starts, rows)
            self.curve[:, places, : starts.shape[1], some] = curve.movedim(1, -1)
            if outputs > 1:
                shares = [torch.tensordot(self._weights[some], part, 1) for part in parts]
                pooled = list(map(torch.add, pooled, shares)) if pooled else shares
        if pooled:
            u, squares, chance, bias = pooled
            error = estimators.std_error(u, squares, chance, bias, chained)
            self.aggregate[:, places] = torch.stack([1 - u.mean(-1), error])


def _sampled_ranks(columns: Sequence[Column], rows: np.ndarray, device: torch.device) -> Tensor:
    """Twice the mid-ranks among the given rows."""
    x = torch.stack([column.take(rows, device) for column in columns])
    rising = x.sort().values
    return (torch.searchsorted(rising, x) + torch.searchsorted(rising, x, right=True)).float()


def _missed(z: Tensor, u: Tensor) -> Tensor:
    """The share that neighbouring rows explain and the fit does not, where it is beyond noise."""
    rows = z.shape[-1]
    gap = u.mean(-1) - torch.linalg.vector_norm(z.diff(), dim=-1).square() / (2 * (rows - 1))
    # Noise in the gap goes with the products of neighbouring residuals, or at least their mean.
    noise = (u[..., 1:] * u[..., :-1]).mean(-1).maximum(u.mean(-1).square()).div(rows).sqrt()
    return gap.where(gap > CLEARLY * noise, 0)


def _curve(sums: Tensor, counts: Tensor, rows: int) -> Tensor:
    """Means less the overall mean, and their errors, from sums of z and z^2. NaN for no rows."""
    counts = counts.double()
    mean, share = sums[0] / counts, counts / rows
    within = ((sums[1] - sums[0] * mean) / (counts - 1)).clamp_min(0).where(counts > 1, 1)
    outside = (rows - 1 - sums[1]).clamp_min(0) / rows**2
    variance = (1 - share) ** 2 * (within / counts) + outside + mean**2 * share / rows
    return torch.stack([mean, variance.sqrt()])
