"""Estimates and their standard errors, from sums per segment."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from torchsa._checks import number_between
from torchsa._sampling.seeds import bit_stream

RESAMPLES = 100
DRAW_VALUES, FEW_VALUES = 2**19, 2**11
PAIR_AXES = ("factor", "other_factor")

# From the row means of named terms, each [draws, ...], to a value [draws, ...].
Statistic = Callable[[dict[str, Tensor]], Tensor]


@dataclass
class Quantity:
    """A value `[*axes, outputs]` and its standard error, which may be left until it is needed.

    A quantity that is not `per_output` has only its axes. A `skewed` one is a mean of squares.
    """

    value: Tensor
    error: Tensor | Callable[[], Tensor] | None = None
    axes: tuple[str, ...] = ("factor",)
    per_output: bool = True
    skewed: bool = False

    def std_error(self) -> Tensor | None:
        if callable(self.error):
            self.error = self.error()
        return self.error

    def map(self, function: Callable[[Tensor], Tensor]) -> "Quantity":
        """The quantity with `function` applied to its value and, in time, to its error."""
        error = self.error
        if error is not None:
            error = (lambda lazy=error: function(lazy())) if callable(error) else function(error)
        return Quantity(function(self.value), error, self.axes, self.per_output, self.skewed)

    def __getstate__(self) -> dict[str, object]:
        self.std_error()  # a closure cannot be pickled
        return self.__dict__


class Segments:
    """Counts `[segments]` and named sums `[segments, ...]`.

    Errors come from a bootstrap of the segments or, when each is an independent replicate, from
    a jackknife.
    """

    def __init__(self, counts: Tensor, sums: Mapping[str, Tensor], *, replicated: bool) -> None:
        self._sums, self._replicated, self._device = dict(sums), replicated, counts.device
        self._counts = (1.0,) * len(counts) if counts.is_meta else tuple(counts.tolist())
        self.count, self._filled = int(sum(self._counts)), len(self._counts) - self._counts.count(0)
        if self._filled < 2:
            raise ValueError(
                "Too few blocks of runs have finite outputs to estimate anything. Mend the "
                "model, or narrow the factors to where it works."
            )
        self.degrees_of_freedom = float(self._filled - 1)
        if not replicated:  # the bootstrap's own noise costs a few
            self.degrees_of_freedom = 1 / (1 / self.degrees_of_freedom + 1 / (RESAMPLES - 1))
        # Starting a small operation takes longer than doing it, so the draws go along with the
        # estimate, which is the first row. Not with gradients, which an empty draw would spoil.
        self._is_small = len(counts) <= RESAMPLES and _are_few(list(sums.values()))
        if self._is_small:
            self.means = _WeightedMeans(self._sums, self._weights()).all_at_once()
        else:
            evenly = counts.new_full((1, len(counts)), 1 / self.count)
            self.means = _WeightedMeans(self._sums, evenly)

    def detach(self, outputs: Tensor) -> None:
        """Let no gradient through the masked outputs, where it would be NaN."""
        if any(sums.requires_grad for sums in self._sums.values()):
            self._sums |= {name: s.detach().where(outputs, s) for name, s in self._sums.items()}
            self.means = _WeightedMeans(self._sums, self.means.weights)

    def estimate(
        self,
        statistic: Statistic,
        axes: tuple[str, ...] = ("factor",),
        per_output: bool = True,
        skewed: bool = False,
    ) -> Quantity:
        values = statistic(self.means)
        value = values[0]
        if self._is_small:
            error = functools.partial(self._error_among, values[1:], value)
        else:
            error = functools.partial(self._error_of, statistic, value.detach())
        return Quantity(value, error, axes, per_output, skewed)

    def _weights(self) -> Tensor:
        return torch.from_numpy(_weights(self._counts, self._replicated)).to(self._device)

    @functools.cached_property
    def _draws(self) -> "_WeightedMeans":
        return _WeightedMeans(self._sums, self._weights()[1:])

    def _error_among(self, draws: Tensor, value: Tensor) -> Tensor:
        return self._error(draws.std(0), len(draws), value)

    @torch.no_grad()
    def _error_of(self, statistic: Statistic, value: Tensor) -> Tensor:
        values_per_draw = max((mean.numel() for mean in self.means.values()), default=1)
        draws, step = self._draws, max(DRAW_VALUES // values_per_draw, 4)
        count, (total, squares) = len(draws.weights), value.new_zeros(2, *value.shape)
        for means in [draws] if step >= count else draws.split(step):
            deviation = statistic(means) - value
            total += deviation.sum(0)
            squares += deviation.square_().sum(0)
        variance = (squares - total.square() / count).clamp_min(0) / (count - 1)
        return self._error(variance.sqrt(), count, value)

    def _error(self, deviation: Tensor, draws: int, value: Tensor) -> Tensor:
        """The standard error, from the standard deviation of the draws."""
        jackknife = 1 - 1 / self._filled
        error = deviation * math.sqrt(
            jackknife * (draws - 1) if self._replicated else 1 / jackknife
        )
        # A draw without variance has no indices: the few blocks that vary say nothing reliable.
        return error.nan_to_num_(math.inf, math.inf).masked_fill_(value.isnan(), math.nan)


def _are_few(terms: list[Tensor]) -> bool:
    return all(
        term.ndim == 3
        and term.shape[2] == terms[0].shape[2]
        and term.numel() <= FEW_VALUES
        and not term.requires_grad
        for term in terms
    )


class _WeightedMeans(dict[str, Tensor]):
    """Row means under each row of segment weights, made as they are asked for."""

    def __init__(self, sums: Mapping[str, Tensor], weights: Tensor) -> None:
        self._sums, self.weights = sums, weights

    def all_at_once(self) -> Self:
        """Make the means of all terms `[segments, rows, outputs]` in one product."""
        terms = list(self._sums.values())
        sizes = [term.shape[1] for term in terms]
        parts = self._mean(torch.cat(terms, 1)).split_with_sizes(sizes, 1)
        self.update(zip(self._sums, parts, strict=True))
        return self

    def split(self, draws: int) -> Iterator["_WeightedMeans"]:
        return (_WeightedMeans(self._sums, part) for part in self.weights.split(draws))

    def __missing__(self, name: str) -> Tensor:
        self[name] = self._mean(self._sums[name])
        return self[name]

    def _mean(self, sums: Tensor) -> Tensor:
        return self.weights.mm(sums.reshape(sums.shape[0], -1)).view(-1, *sums.shape[1:])


@functools.lru_cache(maxsize=8)
def _weights(counts: tuple[float, ...], replicated: bool) -> np.ndarray:
    """Each segment's weight in the estimate, and then in each draw.

    The draws are fixed, so that intervals repeat.
    """
    filled = np.flatnonzero(counts)
    if replicated:
        times_drawn = 1 - np.eye(len(filled))
    else:
        picks = bit_stream(len(filled)).random_raw((RESAMPLES, len(filled))) % np.uint64(
            len(filled)
        )
        times_drawn = (picks[:, :, None] == np.arange(len(filled))).sum(1)
    weights = np.zeros((1 + len(times_drawn), len(counts)))
    weights[0], weights[1:, filled] = 1, times_drawn
    return weights / (weights * counts).sum(1, keepdims=True)


def critical_value(confidence: float, degrees_of_freedom: float) -> float:
    """Standard errors from an estimate to either end of its Student t interval."""
    tail = (1 + number_between("confidence", confidence, 0, 1)) / 2
    return float(stdtrit(min(degrees_of_freedom, 1e9), tail))


def upper_margin(value: Tensor, margin: Tensor) -> Tensor:
    """How far the interval of a mean of squares reaches up, given its usual `margin`.

    A sample that misses the rare large squares has a low mean and a low error too. So the margin
    grows with its own relative size, to at most three times. docs/accuracy.md has the coverage.
    """
    return margin * (1 + 2 * (margin / value.detach().abs()).nan_to_num(0).clamp_max(1))
