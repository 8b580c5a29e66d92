"""Bounds on the effective dimension (Saltelli et al. 2010, section 6.1), from the indices."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchsa._checks import number_between
from torchsa._results.findings import Findings
from torchsa._results.selection import Output, one_output

RISK = 0.05  # that any of the intervals misses, shared among them


@dataclass(frozen=True)
class EffectiveDimension:
    """What it takes to account for `share` of the variance, as (low, high) bounds.

    `truncation` is the fewest factors, and `superposition` the lowest order of interaction.
    `mean` is the sum of the total indices, or None for a result without them.

    Examples:
        >>> import torchsa as sa
        >>> f = sa.functions.linear([1, 2, 0.1])
        >>> dimension = sa.sobol(f, f.problem, seed=0).effective_dimension(share=0.9)
        >>> dimension.truncation, dimension.superposition, round(dimension.mean, 2)
        ((2, 2), (1, 1), 1.0)
    """

    share: float
    truncation: tuple[int, int]
    superposition: tuple[int, int]
    mean: float | None


class _Range(NamedTuple):
    low: np.ndarray
    high: np.ndarray


def effective_dimension(result: Findings, share: float, output: Output) -> EffectiveDimension:
    """The dimensions that are possible while every index stays within its interval."""
    share, k = number_between("share", share, 0, 1), len(result.names)
    sizes = {"first_order": k, "total_order": k}
    if not sizes.keys() & set(result.quantities):
        raise ValueError(
            f"This {result.method} result has no first-order or total indices, which the "
            "effective dimension needs. Use sobol()."
        )
    if "full_total_order" in result.quantities:
        raise ValueError(
            "The effective dimension needs independent factors, and these are dependent. For the "
            "share of the variance that each accounts for, use shapley()."
        )
    if output is not None or result.outputs == 1:  # these have no aggregates
        sizes |= {"mean_dimension": 1, "second_order": k * (k - 1) // 2}
    sizes = {name: size for name, size in sizes.items() if name in result.quantities}
    ranges, mean = {}, None
    for name in sizes:
        value, lows, highs = one_output(result, name, output, 1 - RISK / sum(sizes.values()))
        if np.isnan(value).any():
            raise ValueError(
                f"{name} is NaN, as for a constant output, which has no effective dimension. "
                "Pick an output that varies with output=."
            )
        ceiling = k if name == "mean_dimension" else 1
        ranges[name] = _Range(np.fmax(lows, 0), np.fmin(highs, ceiling).clip(0))
        mean = float(value.sum()) if name == "total_order" else mean

    first = ranges.get("first_order") or _Range(np.zeros(k), ranges["total_order"].high)
    total = ranges.get("total_order") or _Range(first.low, 1 - first.low.sum() + first.low)
    mean_range = ranges.get("mean_dimension") or _Range(total.low.sum(), total.high.sum())
    pairs = ranges.get("second_order")
    low, high = _bounds(_beyond_factors(first, total, pairs), share)
    least, most = _bounds(_beyond_order(first, total, pairs, mean_range), share)
    # d factors have no interaction of an order above d.
    least, most = min(least, high), min(most, high)
    return EffectiveDimension(share, (max(low, least), high), (least, most), mean)


def _bounds(left_out: _Range, share: float) -> tuple[int, int]:
    """The first dimension that may, and the first that must, leave out no more than 1 - share."""
    low = 1 + int(np.flatnonzero(np.append(True, left_out.low[:-1] > 1 - share))[-1])
    high = 1 + int(np.append(left_out.high[:-1] <= 1 - share, True).argmax())
    return min(low, high), max(low, high)  # they cross only if an interval has missed


def _beyond_factors(first: _Range, total: _Range, pairs: _Range | None) -> _Range:
    """The share of the variance that the best d factors leave out, for d = 1..k."""
    order = np.argsort(-total.high)
    own, inside, outside = first.low, first.low[order], total.high[order]
    if pairs:
        own, ordered = own + pairs.low.sum(1) / 2, pairs.low[order][:, order]
        inside = inside + np.tril(ordered).sum(1)
        outside = outside - np.triu(ordered).sum(1)  # two totals count their pair twice
    low = [_without_largest(own), np.append(np.sort(total.low)[-2::-1], 0), 1 - _top(total.high)]
    high = [outside.sum() - outside.cumsum(), 1 - inside.cumsum(), 1 - _top(first.low)]
    return _Range(np.max(low, 0), np.min(high, 0))


def _beyond_order(first: _Range, total: _Range, pairs: _Range | None, mean: _Range) -> _Range:
    """The share T(d) of the variance in interactions of an order above d, for d = 1..k.

    T falls with d, and T(1) + ... + T(k - 1) is the mean dimension less 1.
    """
    k = len(first.low)
    d = np.arange(1, k + 1)
    low, high = np.zeros(k), np.ones(k)
    tail, rest = _Range(np.ones(()), np.ones(())), total
    unspent = _Range(mean.low - 1, mean.high - 1)
    for order, indices in enumerate([first, pairs][:k] if pairs else [first], 1):
        later = slice(order - 1, None)
        # The bound that Markov's inequality gives, and its reverse.
        steps = d[later] - order
        high[later] = np.minimum(high[later], unspent.high / (steps + 1))
        reverse = (unspent.low - steps * tail.high) / np.maximum(k - d[later], 1)
        low[later] = np.maximum(low[later], reverse)
        # What is left, of the whole and of each factor's total, once this order is taken out.
        least, most = (bound.reshape(k, -1).sum(1) for bound in indices)
        tail = _Range(tail.low - most.sum() / order, tail.high - least.sum() / order)
        rest = _Range(rest.low - most, (rest.high - least).clip(0))
        low[order - 1] = max(low[order - 1], tail.low, rest.low.max())
        # An interaction of more than d factors has one outside of any d.
        high[later] = np.minimum(high, _without_largest(rest.high))[later].clip(max=tail.high)
        unspent = _Range(unspent.low - high[order - 1], unspent.high - low[order - 1])
    return _Range(low, high)


def _top(values: np.ndarray) -> np.ndarray:
    """The sums of the d largest values."""
    return np.sort(values)[::-1].cumsum()


def _without_largest(values: np.ndarray) -> np.ndarray:
    return values.sum() - _top(values)
