"""Estimates and their standard errors, from sums per segment."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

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
        self.means = _WeightedMeans(self._sums, counts.new_full((1, len(counts)), 1 / self.count))

    def detach(self, outputs: Tensor) -> None:
        """Let no gradient through the masked outputs, where it would be NaN."""
        if any(sums.requires_grad for sums in self._sums.values()):
            self._sums |= {name: s.detach().where(outputs, s) for name, s in self._sums.items()}
            self.means.clear()

    def estimate(
        self,
        statistic: Statistic,
        axes: tuple[str, ...] = ("factor",),
        per_output: bool = True,
        skewed: bool = False,
    ) -> Quantity:
        value = statistic(self.means)[0]
        error = functools.partial(self._std_error, statistic, value.detach())
        return Quantity(value, error, axes, per_output, skewed)

    @functools.cached_property
    def _draws(self) -> "_WeightedMeans":
        weights = torch.from_numpy(_draw_weights(self._counts, self._replicated))
        return _WeightedMeans(self._sums, weights.to(self._device))

    @torch.no_grad()
    def _std_error(self, statistic: Statistic, value: Tensor) -> Tensor:
        values_per_draw = max((mean.numel() for mean in self.means.values()), default=1)
        draws, step = self._draws, max(DRAW_VALUES // values_per_draw, 4)
        count, jackknife = draws.weights.shape[0], 1 - 1 / self._filled
        if count * values_per_draw <= FEW_VALUES:  # one step, but slow for each value
            spread = statistic(draws).var(0).mul_(count - 1)
        else:
            total, squares = value.new_zeros(2, *value.shape)
            for means in [draws] if step >= count else draws.split(step):
                deviation = statistic(means) - value
                total += deviation.sum(0)
                squares += deviation.square_().sum(0)
            spread = (squares - total.square() / count).clamp_min(0)
        error = (spread * (jackknife if self._replicated else 1 / (jackknife * (count - 1)))).sqrt()
        # A draw without variance has no indices: the few blocks that vary say nothing reliable.
        return error.nan_to_num_(math.inf, math.inf).masked_fill_(value.isnan(), math.nan)


class _WeightedMeans(dict[str, Tensor]):
    """Row means under each row of segment weights, made as they are asked for."""

    def __init__(self, sums: Mapping[str, Tensor], weights: Tensor) -> None:
        self._sums, self.weights = sums, weights
        terms = list(sums.values())
        is_small = all(term.ndim == 3 and term.numel() <= FEW_VALUES for term in terms)
        if is_small and len({term.shape[2] for term in terms}) == 1:
            # One product for all, since starting each would take longer than doing it.
            sizes = [term.shape[1] for term in terms]
            parts = self._mean(torch.cat(terms, 1)).split_with_sizes(sizes, 1)
            self.update(zip(sums, parts, strict=True))

    def split(self, draws: int) -> Iterator["_WeightedMeans"]:
        return (_WeightedMeans(self._sums, part) for part in self.weights.split(draws))

    def __missing__(self, name: str) -> Tensor:
        self[name] = self._mean(self._sums[name])
        return self[name]

    def _mean(self, sums: Tensor) -> Tensor:
        return self.weights.mm(sums.reshape(sums.shape[0], -1)).view(-1, *sums.shape[1:])


@functools.lru_cache(maxsize=8)
def _draw_weights(counts: tuple[float, ...], replicated: bool) -> np.ndarray:
    """Each segment's weight in each draw's means. The draws are fixed, so that intervals repeat."""
    filled = np.flatnonzero(counts)
    if replicated:
        times_drawn = 1 - np.eye(len(filled))
    else:
        picks = bit_stream(len(filled)).random_raw((RESAMPLES, len(filled))) % np.uint64(
            len(filled)
        )
        times_drawn = (picks[:, :, None] == np.arange(len(filled))).sum(1)
    weights = np.zeros((len(times_drawn), len(counts)))
    weights[:, filled] = times_drawn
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
