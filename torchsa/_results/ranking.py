"""Factor prioritisation: an order of importance, and what the intervals leave open."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from torchsa._checks import one_of
from torchsa._results.findings import Findings
from torchsa._results.selection import Output, one_output
from torchsa._wording import aligned, shortened

MOST_ROWS = 20


@dataclass(frozen=True, repr=False)
class Ranking:
    """`names` from most to least important, each with its value and its best and worst place.

    Places count from 1. Every interval in a tier lies wholly above every interval in the next.

    Examples:
        >>> import torchsa as sa
        >>> f = sa.functions.linear([1, 1, 2])
        >>> ranking = sa.sobol(f, f.problem, seed=0).ranking()
        >>> ranking.names[0], ranking.best, ranking.worst
        ('x3', (1, 2, 2), (1, 3, 3))
    """

    by: str
    confidence: float
    names: tuple[str, ...]
    values: tuple[float, ...]
    best: tuple[int, ...]
    worst: tuple[int, ...]
    tiers: tuple[tuple[str, ...], ...]

    def __repr__(self) -> str:
        tiers = (number for number, tier in enumerate(self.tiers, 1) for _ in tier)
        entries = zip(self.names, self.values, self.best, self.worst, tiers, strict=True)
        rows = [("factor", self.by, "place", "tier")] + [
            (shortened(name), f"{value:.4g}", _places(best, worst), f"{tier}")
            for name, value, best, worst, tier in itertools.islice(entries, MOST_ROWS)
        ]
        lines = aligned(rows)
        if (more := len(self.names) - MOST_ROWS) > 0:
            lines.append(f"... and {more:,} more, down to tier {len(self.tiers):,}")
        meaning = f"Factors of one tier are linked by overlapping {100 * self.confidence:g}%"
        return "\n".join([*lines, f"{meaning} intervals."])


def _places(best: int, worst: int) -> str:
    return f"{best}-{worst}" if worst > best else f"{best}"


def rank_factors(result: Findings, by: str | None, confidence: float, output: Output) -> Ranking:
    """One factor is ahead of another only if its whole interval is."""
    measures = [
        name
        for name, quantity in result.quantities.items()
        if quantity.axes == ("factor",) and quantity.error is not None
    ]
    if not measures:
        raise ValueError(
            f"This {result.method} result has no measure of each factor to rank by. Use sobol()."
        )
    if by is None:
        by = next((name for name in measures if result.measure(name).priority), measures[0])
    values, low, high = one_output(result, one_of("by", by, measures), output, confidence)
    if not np.isfinite(values).all():
        raise ValueError(
            f"{by} is not finite, as happens for a constant output, so there is no ranking. "
            "Pick an output that varies with output=."
        )
    order = np.argsort(-values, kind="stable")
    values, low, high = (
        values[order],
        np.fmax(low, -math.inf)[order],
        np.fmin(high, math.inf)[order],
    )
    count, names = len(order), tuple(result.names[i] for i in order)
    best = 1 + count - np.searchsorted(np.sort(low), high, side="right")
    worst = count - np.searchsorted(np.sort(high), low, side="left")
    is_gap = np.minimum.accumulate(low)[:-1] > np.maximum.accumulate(high[::-1])[::-1][1:]
    cuts = [0, *(is_gap.nonzero()[0] + 1), count]
    return Ranking(
        by=by,
        confidence=float(confidence),
        names=names,
        values=tuple(values.tolist()),
        best=tuple(best.tolist()),
        worst=tuple(worst.tolist()),
        tiers=tuple(names[start:stop] for start, stop in itertools.pairwise(cuts)),
    )
