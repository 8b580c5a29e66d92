"""Letting calls grow from small, since nothing tells beforehand what a large one would cost."""

import math
import sys
from contextlib import suppress

QUICK_SECONDS, QUICK_ROWS = 0.002, 1024  # a first call that is this quick is followed by so many
SAFE_SECONDS = 0.5  # no call fills the memory in this time
LONG_SECONDS = 0.02  # a shorter call is too short to judge, and has touched little memory
MUCH_MEMORY = 2**28  # bytes that one call adds to the process's peak
LEAP = 8
AMORTISED = 25  # times the shortest call, of which an overhead is then a small part
PATIENCE = 600  # seconds, for a call whose gain may be no more than noise
CLEARLY, HARDLY = 1.5, 1.05  # ratios of two calls' rows per second


class Ramp:
    """`limit` is the most rows in the next call. It starts from a first call's rows and seconds.

    Calls grow until they take much memory or get slower for each row. They pass `pace` seconds,
    which keeps a bar moving and a checkpoint fresh, only where a shorter call would be slower.
    """

    def __init__(self, rows: int, seconds: float, pace: float) -> None:
        self._pace, self._rates = pace, dict[int, float]()
        self._is_doubted = self._is_hungry = self.is_settled = False
        self.limit = rows
        self.took(rows, seconds, 0)
        if seconds < QUICK_SECONDS:
            self.limit = QUICK_ROWS

    def took(self, rows: int, seconds: float, added_bytes: int) -> None:
        if 2 * rows <= self.limit:  # the end of a batch, which tells nothing new
            return
        seconds, rates = max(seconds, 1e-9), self._rates
        earlier = [rate for size, rate in rates.items() if size < rows]
        rates[rows] = rate = max(rows / seconds, rates.get(rows, 0))
        self._is_hungry |= added_bytes > MUCH_MEMORY
        is_slower = rate * CLEARLY < max(rates.values())
        if seconds > LONG_SECONDS and (is_slower or self._is_hungry):
            # Look twice, since a model may have compiled itself for the new size.
            if self._is_doubted:
                self.limit = max(rates, key=rates.__getitem__) if is_slower else rows
                self.is_settled = True
            self._is_doubted = True
            return
        self._is_doubted = self._is_hungry = False
        # The root keeps a call safe even if its cost goes with the square of its rows.
        is_mostly_overhead = not earlier or rate > CLEARLY * earlier[-1]
        growth = max(math.sqrt(SAFE_SECONDS / seconds), LEAP if is_mostly_overhead else 2)
        self.limit = int(min(growth * rows, max(self._pace * rate, self._fewest_rows(rate))))

    def _fewest_rows(self, rate: float) -> float:
        """That a call needs in order to lose no speed."""
        sizes, rates = list(self._rates), self._rates.values()
        if len(sizes) == 1:
            return 2 * sizes[0]
        if max(rates) <= HARDLY * min(rates):  # one row after another
            return min(sizes[1:])
        # A call may have an overhead, or end with idle workers, for as long as the shortest took.
        seconds = AMORTISED * min(size / each for size, each in self._rates.items())
        return rate * (seconds if max(rates) > CLEARLY * min(rates) else min(seconds, PATIENCE))


def peak_bytes() -> int:
    """The most memory that the process has held, or 0 where the system does not tell."""
    with suppress(ImportError):
        import resource

        unit = 1 if sys.platform == "darwin" else 1024
        return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 0
