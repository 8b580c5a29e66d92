"""Letting calls grow from small, since nothing tells beforehand what a large one would cost."""

import math
import sys
from contextlib import suppress

QUICK_SECONDS, QUICK_ROWS = 0.002, 1024  # a first call that is this quick is followed by so many
SAFE_SECONDS = 0.5  # no call fills the memory in this time
LONG_SECONDS = 0.02  # a shorter call is too short to judge, and has touched little memory
MUCH_MEMORY = 2**28  # bytes that one call adds to the process's peak
LEAP = 8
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
        efficient = min(size for size in rates if rates[size] * HARDLY >= max(rates.values()))
        self._is_hungry |= added_bytes > MUCH_MEMORY
        is_slower = rate * CLEARLY < max(rates.values())
        if seconds > LONG_SECONDS and (is_slower or self._is_hungry):
            # Look twice, since a model may have compiled itself for the new size.
            if self._is_doubted:
                self.limit, self.is_settled = efficient if is_slower else rows, True
            self._is_doubted = True
            return
        self._is_doubted = self._is_hungry = False
        # The root keeps a call safe even if its cost goes with the square of its rows.
        is_mostly_overhead = not earlier or rate > CLEARLY * earlier[-1]
        growth = max(math.sqrt(SAFE_SECONDS / seconds), LEAP if is_mostly_overhead else 2)
        # One step without a gain says little: a pool of workers gains only now and then.
        is_gaining = len(earlier) < 2 or rate > HARDLY * earlier[-2]
        in_time = max(self._pace * rate, 2 * rows if is_gaining else efficient)
        self.limit = int(min(growth * rows, in_time))


def peak_bytes() -> int:
    """The most memory that the process has held, or 0 where the system does not tell."""
    with suppress(ImportError):
        import resource

        unit = 1 if sys.platform == "darwin" else 1024
        return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 0
