"""Monte Carlo and Latin hypercube points by index. Both are drawn on the host."""

import numpy as np
import torch
from torch import Tensor

from torchsa._devices import sent
from torchsa._sampling.seeds import bit_stream

EDGE = 2.0**-31  # as near to 0 and 1 as any sampler goes
_FEISTEL_ROUNDS = 6


class MonteCarloPoints:
    """Independent uniform points."""

    def __init__(self, k: int, matrices: int, seed: int) -> None:
        self._shape = (matrices, k)
        self._columns = matrices * k
        self._seed = seed

    def draw(self, start: int, stop: int, device: torch.device) -> Tensor:
        """Rows `start` to `stop` as float64 `[rows, matrices, k]`, strictly inside (0, 1)."""
        return sent(self._unit(start, stop), device).view(-1, *self._shape)

    def _unit(self, start: int, stop: int) -> np.ndarray:
        stream = bit_stream(self._seed, 0).advance(start * self._columns)
        # Thirty bits, like Sobol' points, so that quantiles are needed over one range.
        integers = stream.random_raw((stop - start, self._columns)) >> np.uint64(34)
        return (integers + 0.5) * 2.0**-30


class LatinHypercubePoints(MonteCarloPoints):
    """One point in each of `strata` slices of every column, for each interleaved replicate."""

    def __init__(self, k: int, matrices: int, seed: int, strata: int, replicates: int) -> None:
        super().__init__(k, matrices, seed)
        self._strata = strata
        self._keys = bit_stream(seed, 1).random_raw((replicates, self._columns))

    def _unit(self, start: int, stop: int) -> np.ndarray:
        index, replicate = np.divmod(np.arange(start, stop), len(self._keys))
        stratum = permuted(index[:, None], self._strata, self._keys[replicate])
        return ((stratum + super()._unit(start, stop)) / self._strata).clip(EDGE, 1 - EDGE)


def permuted(index: np.ndarray, size: int, keys: np.ndarray) -> np.ndarray:
    """Where each index goes under the permutation of `range(size)` that its uint64 key picks.

    A Feistel network, applied again to values that land past `size`, needs no table.
    """
    half = np.uint64(((size - 1).bit_length() + 1) // 2 or 1)
    mask = np.uint64(2 ** int(half) - 1)
    index, keys = np.broadcast_arrays(index, keys)
    values, flat_keys = index.astype(np.uint64).ravel(), keys.ravel()
    pending = np.arange(values.size)
    while pending.size:
        left, right, key = values[pending] >> half, values[pending] & mask, flat_keys[pending]
        for _ in range(_FEISTEL_ROUNDS):
            key = _mixed(key)
            left, right = right, (left + _mixed(key ^ right)) & mask
        values[pending] = left << half | right
        pending = pending[values[pending] >= size]
    return values.reshape(index.shape).astype(np.int64)


def _mixed(bits: np.ndarray) -> np.ndarray:
    """SplitMix64's output function (Steele, Lea and Flood 2014)."""
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> np.uint64(31)
