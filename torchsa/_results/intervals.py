"""Estimates and their standard errors, from sums per segment."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from torchsa._checks import number_between
from torchsa._sampling.seeds import bit_stream

RESAMPLES = 100
DRAW_VALUES = 2**20
PAIR_AXES = ("factor", "other_factor")

# From the row means of named terms, each [draws, ...], to a value [draws, ...].
Statistic = Callable[[Mapping[str, Tensor]], Tensor]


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
        return replace(self, value=function(self.value), error=error)

    def __getstate__(self) -> dict[str, object]:
        self.std_error()  # a closure cannot be pickled
        return self.__dict__


class Segments:
    """Counts `[segments]` and named sums `[segments, ...]`.

    Errors come from a bootstrap of the segments or, when each is an independent replicate, from
    a jackknife.
    """

    def __init__(self, counts: Tensor, sums: Mapping[str, Tensor], *, replicated: bool) -> None:
        self._counts, self._sums, self._replicated = counts, dict(sums), replicated
        filled = torch.ones(len(counts), device="cpu") if counts.is_meta else counts.cpu()
        self._filled = filled.nonzero()[:, 0]
        self.count = len(self._filled) if counts.is_meta else int(filled.sum())
        if len(self._filled) < 2:
            raise ValueError(
                "Too few blocks of runs have finite outputs to estimate anything. Mend the "
                "model, or narrow the factors to where it works."
            )
        self.degrees_of_freedom = float(len(self._filled) - 1)
        if not replicated:  # the bootstrap's own noise costs a few
            self.degrees_of_freedom = 1 / (1 / self.degrees_of_freedom + 1 / (RESAMPLES - 1))
        self.means = self._means_under(torch.ones_like(counts)[None])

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
        largest = max((mean.numel() for mean in self.means.values()), default=1)
        error = functools.partial(self._std_error, statistic, value.detach(), largest)
        return Quantity(value, error, axes, per_output, skewed)

    @functools.cached_property
    def _draws(self) -> "_WeightedMeans":
        filled = len(self._filled)
        weights = np.zeros((filled if self._replicated else RESAMPLES, len(self._counts)))
        weights[:, self._filled.numpy()] = (
            1 - np.eye(filled) if self._replicated else _bootstrap_counts(filled)
        )
        return self._means_under(torch.from_numpy(weights).to(self._counts.device))

    def _means_under(self, weights: Tensor) -> "_WeightedMeans":
        return _WeightedMeans(self._sums, weights / (weights @ self._counts)[:, None])

    @torch.no_grad()
    def _std_error(self, statistic: Statistic, value: Tensor, values_per_draw: int) -> Tensor:
        total, squares = torch.zeros_like(value), torch.zeros_like(value)
        draws, step = self._draws, max(DRAW_VALUES // values_per_draw, 4)
        for means in [draws] if step >= len(draws.weights) else draws.split(step):
            deviation = statistic(means) - value
            total += deviation.sum(0)
            squares += deviation.square_().sum(0)
        count, jackknife = len(draws.weights), 1 - 1 / len(self._filled)
        spread = (squares - total.square() / count).clamp_min(0)
        error = (spread * (jackknife if self._replicated else 1 / (jackknife * (count - 1)))).sqrt()
        # A draw without variance has no indices: the few blocks that vary say nothing reliable.
        return error.where(error.isfinite() | value.isnan(), math.inf)


class _WeightedMeans(dict[str, Tensor]):
    """Row means under each row of segment weights, made as they are asked for."""

    def __init__(self, sums: Mapping[str, Tensor], weights: Tensor) -> None:
        self._sums, self.weights = sums, weights

    def split(self, draws: int) -> Iterator["_WeightedMeans"]:
        return (_WeightedMeans(self._sums, part) for part in self.weights.split(draws))

    def __missing__(self, name: str) -> Tensor:
        sums = self._sums[name]
        self[name] = (self.weights @ sums.reshape(len(sums), -1)).view(-1, *sums.shape[1:])
        return self[name]


@functools.lru_cache(maxsize=8)
def _bootstrap_counts(segments: int) -> np.ndarray:
    """How often each segment is drawn in each resample. Fixed, so that intervals repeat."""
    picks = bit_stream(segments).random_raw((RESAMPLES, segments)) % np.uint64(segments)
    return (picks[:, :, None] == np.arange(segments)).sum(1).astype(np.float64)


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
