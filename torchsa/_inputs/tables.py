"""Quantile functions as tables: built on the host, read on the device."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

EDGE = 2.0**-31  # as near to 0 and 1 as the points go
REACH = 22  # in log-odds of u; the points end at 2^-31, which is -21.5
TOLERANCE = 1e-7  # in log-odds too, so that it means the same in the bulk and in the tails
CROWD = 4096  # with more pieces than this to refine, the source itself is noisy


class Table(NamedTuple):
    starts: np.ndarray  # where each piece begins, rising
    pieces: np.ndarray
    stride: float  # longer than the axis, so that tables can lie end to end


def stack(tables: Sequence[Table]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lay the tables on one axis, each once: every factor's offset, all starts, all pieces."""
    distinct = {id(table): table for table in tables}
    offsets = {key: place * table.stride for place, (key, table) in enumerate(distinct.items())}
    return (
        np.array([offsets[id(table)] for table in tables]),
        np.concatenate([table.starts + offsets[key] for key, table in distinct.items()]),
        np.concatenate([table.pieces for table in distinct.values()]),
    )


def step_table(values: np.ndarray, weights: np.ndarray) -> Table:
    """The table of a discrete distribution, from its rising values and their weights."""
    values, ends = values[weights > 0], np.cumsum(weights[weights > 0])
    return Table(np.append(0.0, ends[:-1] / ends[-1]), values, 2.0)


def read_steps(u: Tensor, offset: Tensor, starts: Tensor, values: Tensor) -> Tensor:
    return values[_piece(starts, u.add_(offset))]


def read_cubics(u: Tensor, offset: Tensor, starts: Tensor, pieces: Tensor) -> Tensor:
    t = u.logit_().clamp_(-REACH, REACH).add_(offset)
    piece = _piece(starts, t)
    c0, c1, c2, c3 = pieces[piece].unbind(-1)
    t.sub_(starts[piece])
    return torch.addcmul(c2, c3, t).mul_(t).add_(c1).mul_(t).add_(c0)


def probabilities_of(scores: Tensor) -> Tensor:
    """The standard normal's distribution function, in place, within the range of the points."""
    return scores.mul_(0.5**0.5).erf_().mul_(0.5).add_(0.5).clamp_(EDGE, 1 - EDGE)


def _piece(starts: Tensor, position: Tensor) -> Tensor:
    return torch.searchsorted(starts, position.contiguous(), right=True).sub_(1)


def cubic_table(quantile: Callable[[np.ndarray], np.ndarray]) -> Table:
    """Fit rising cubics to a quantile function, over the log-odds of u.

    A cubic through four points is tested at the three between them. If it fails, those seven
    points give its two halves. What still fails when very short is a jump, and becomes a step,
    so that no value falls in a gap of the density.
    """

    def values_at(fractions: np.ndarray) -> np.ndarray:
        u = 1 / (1 + np.exp(-(starts[:, None] + width * fractions)))
        return checked_quantiles(quantile, u.ravel()).reshape(u.shape)

    width, tolerance = 1.0, TOLERANCE
    starts = np.arange(-REACH, REACH, width)
    nodes, between = values_at(np.arange(4) / 3), np.array([1, 3, 5]) / 6
    finished = []
    while len(starts):
        cubics, exact = _rising_cubics(nodes), values_at(between)
        error = np.abs(cubics @ between ** np.arange(4)[:, None] - exact).max(axis=1)
        slack = tolerance + 1e-15 * np.exp(np.abs(starts))  # u itself is rounded
        round_off = 8 * np.spacing(np.abs(nodes).max(axis=1)) + 1e-300
        fits = error <= slack * np.abs(nodes[:, 3] - nodes[:, 0]) / width + round_off
        done = fits | (width <= 32 * slack)
        cubics[~fits, 1:] = 0
        finished.append(np.column_stack([starts, cubics / width ** np.arange(4)])[done])
        seven = np.insert(nodes, [1, 2, 3], exact, axis=1)[~done]
        width /= 2
        starts = np.concatenate([starts[~done], starts[~done] + width])
        nodes = np.concatenate([seven[:, :4], seven[:, 3:]])
        tolerance *= 4 if len(starts) > CROWD else 1
    rows = np.concatenate(finished)
    rows = rows[np.argsort(rows[:, 0])]
    require_rising(rows[:, 1])
    return Table(rows[:, 0].copy(), rows[:, 1:].copy(), 64.0)


def _rising_cubics(nodes: np.ndarray) -> np.ndarray:
    """Coefficients on [0, 1], with end slopes held to where Fritsch and Carlson (1980) allow."""
    third, two_thirds, rise = (nodes[:, 1:] - nodes[:, :1]).T
    rise = np.maximum(rise, 0)
    left = np.clip(9 * third - 4.5 * two_thirds + rise, 0, 3 * rise)
    right = np.clip(4.5 * third - 9 * two_thirds + 5.5 * rise, 0, 3 * rise)
    return np.column_stack(
        [nodes[:, 0], left, 3 * rise - 2 * left - right, left + right - 2 * rise]
    )


def checked_quantiles(quantile: Callable[[np.ndarray], np.ndarray], u: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        x = np.asarray(quantile(u), dtype=np.float64)
    if not np.isfinite(x).all():
        bad = np.flatnonzero(~np.isfinite(x))[0]
        raise ValueError(
            f"its quantile at probability {u[bad]:.12g} is {x[bad]}. Check its parameters, or "
            "truncate its tails."
        )
    return x


def require_rising(x: np.ndarray) -> None:
    """Refuse quantiles that fall by more than a root finder's noise."""
    if (np.maximum.accumulate(x) - x > 1e-3 * np.ptp(x)).any():
        raise ValueError(
            "its quantile function does not rise steadily, so it cannot be trusted. "
            "Pass Empirical(samples) with samples drawn from it."
        )
