"""Estimates and their standard errors, from sums per segment."""

import functools
import math
from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from torchsa._results.quantity import Quantity
from torchsa._sampling.seeds import bit_stream

RESAMPLES = 100
DRAW_VALUES = 2**19  # that are worked on at once

# From the row means of named terms, each [draws, ...], to a value [draws, ...].
Statistic = Callable[[dict[str, Tensor]], Tensor]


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
            self.means = _WeightedMeans(self._sums, self.means.weights)

    def estimate(self, statistic: Statistic) -> Quantity:
        value = statistic(self.means)[0]
        return Quantity(value, functools.partial(self._error_of, statistic, value.detach()))

    @functools.cached_property
    def _draws(self) -> "_WeightedMeans":
        weights = torch.from_numpy(_draw_weights(self._counts, self._replicated))
        return _WeightedMeans(self._sums, weights.to(self._device))

    @torch.no_grad()
    def _error_of(self, statistic: Statistic, value: Tensor) -> Tensor:
        values_per_draw = max((mean.numel() for mean in self.means.values()), default=1)
        draws, step = self._draws, max(DRAW_VALUES // values_per_draw, 4)
        count, jackknife = len(draws.weights), 1 - 1 / self._filled
        if step >= count:
            deviation = statistic(draws).std(0)
        else:
            total, squares = value.new_zeros(2, *value.shape)
            for weights in draws.weights.split(step):
                distance = statistic(_WeightedMeans(self._sums, weights)) - value
                total += distance.sum(0)
                squares += distance.square_().sum(0)
            deviation = ((squares - total.square() / count).clamp_min(0) / (count - 1)).sqrt()
        error = deviation * math.sqrt(
            jackknife * (count - 1) if self._replicated else 1 / jackknife
        )
        # A draw without variance has no indices: the few blocks that vary say nothing reliable.
        return error.nan_to_num_(math.inf, math.inf).masked_fill_(value.isnan(), math.nan)


class _WeightedMeans(dict[str, Tensor]):
    """Row means under each row of segment weights, made as they are asked for."""

    def __init__(self, sums: Mapping[str, Tensor], weights: Tensor) -> None:
        self._sums, self.weights = sums, weights

    def __missing__(self, name: str) -> Tensor:
        sums = self._sums[name]
        self[name] = self.weights.mm(sums.reshape(len(sums), -1)).view(-1, *sums.shape[1:])
        return self[name]


@functools.lru_cache(maxsize=8)
def _draw_weights(counts: tuple[float, ...], replicated: bool) -> np.ndarray:
    """Each segment's weight in each draw. The draws are fixed, so that intervals repeat."""
    filled = np.flatnonzero(counts)
    if replicated:
        times_drawn = 1 - np.eye(len(filled))
    else:
        bits = bit_stream(len(filled)).random_raw((RESAMPLES, len(filled)))
        picks = bits % np.uint64(len(filled))
        times_drawn = (picks[:, :, None] == np.arange(len(filled))).sum(1)
    weights = np.zeros((len(times_drawn), len(counts)))
    weights[:, filled] = times_drawn
    return weights / (weights * counts).sum(1, keepdims=True)
