"""Frequencies for classic FAST that are free of interference."""

import functools

import numpy as np


@functools.lru_cache(maxsize=128)
def free_frequencies(k: int, order: int, n: int) -> tuple[int, ...]:
    """Up to `k` rising frequencies whose first `order` harmonics fit a curve of `n` points.

    No sum of a_i·ω_i with 0 < Σ|a_i| <= order + 1 is zero (Cukier et al. 1973), and no two
    frequencies share one of those harmonics. Each is the lowest that passes both checks. A change
    here changes what every seed gives.
    """
    highest = (n - 1) // (2 * order)
    zero = order * highest
    # reached[d, zero + s]: whether s is such a sum of the chosen frequencies, with Σ|a_i| <= d.
    reached = np.zeros((order + 1, 2 * zero + 1), dtype=bool)
    reached[:, zero] = True
    is_harmonic = np.zeros(zero + 1, dtype=bool)
    multiples = np.arange(1, order + 1)
    chosen: list[int] = []
    lowest = order * k + 1  # low frequencies would meet each other's next few harmonics
    while len(chosen) < k and lowest <= highest:
        candidates = np.arange(lowest, min(lowest + 1024, highest + 1))
        harmonics = candidates[:, None] * multiples
        clashes = reached[order + 1 - multiples, zero + harmonics] | is_harmonic[harmonics]
        free = candidates[~clashes.any(1)]
        if not len(free):
            lowest += len(candidates)
            continue
        frequency = int(free[0])
        chosen.append(frequency)
        is_harmonic[frequency * multiples] = True
        for depth in range(order):
            span = 2 * depth * frequency + 1
            sums = reached[depth, zero - depth * frequency :][:span]
            for step in (-frequency, frequency):
                reached[depth + 1, zero - depth * frequency + step :][:span] |= sums
        lowest = frequency + 1
    return tuple(chosen)
