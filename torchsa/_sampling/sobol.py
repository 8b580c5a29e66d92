"""Sobol' points by index, computed on any device from `SobolEngine`'s state."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from torchsa._checks import warn
from torchsa._devices import Resident
from torchsa._sampling.pairing import paired_dimensions
from torchsa._sampling.random import MonteCarloPoints
from torchsa._sampling.scramble import BITS, scrambled
from torchsa._sampling.seeds import bit_stream

MAX_DIMENSIONS = SobolEngine.MAXDIM
SMALL_STEP_VALUES = 2**15
LINE_VALUES = 256  # in shorter lines, starting a loop costs more than its XORs


class SobolPoints:
    """`matrices` samples of k columns each. Row i belongs to scramble i mod `replicates`.

    Fields that need more dimensions than there are get random points, since their scrambles would
    take gigabytes. Plain factors keep the design that a seed has always given them.
    """

    def __init__(
        self,
        k: int,
        matrices: int,
        seed: int,
        *,
        scramble: bool = True,
        pairing: bool = True,
        replicates: int = 1,
        has_fields: bool = False,
    ) -> None:
        self._shape, self._seed, self._replicates = (matrices, k), seed, replicates
        self._scramble, self._pairing, self._has_fields = scramble, pairing, has_fields

    @functools.cached_property
    def _state(self) -> Resident:
        """The steps and the shift of `fill_by_index`."""
        (matrices, k), scramble = self._shape, self._scramble
        if matrices * k > MAX_DIMENSIONS:
            warn(
                f"{k:,} factors need {matrices * k:,} Sobol' dimensions and there are "
                f"{MAX_DIMENSIONS:,}: the rest are copies with their rows in another order."
            )
        plain = _column_directions(k, matrices, self._pairing)
        unscrambled = plain, np.zeros(len(plain), dtype=np.int32)
        states = [
            scrambled(plain, engine_seed(self._seed, replicate)) if scramble else unscrambled
            for replicate in range(self._replicates)
        ]
        directions, shift = (
            np.concatenate([part.reshape(matrices, k, -1) for part in parts], 1).transpose(2, 0, 1)
            for parts in zip(*states, strict=True)
        )
        # Bit j of an index flips bits j and j - 1 of its Gray code.
        steps = directions.copy(order="C")
        steps[1:] ^= directions[:-1]
        # One more bit puts a scrambled point in the middle of its cell, away from 0.
        return Resident(*_in_long_lines(2 * steps, 2 * shift[0] + scramble))

    def draw(self, start: int, stop: int, device: torch.device) -> Tensor:
        """Rows `start` to `stop` as float64 `[rows, matrices, k]`, strictly inside (0, 1).

        In memory they lie one matrix after another, as a call's rows do.
        """
        matrices, k = self._shape
        if self._has_fields and matrices * k > MAX_DIMENSIONS:
            return MonteCarloPoints(k, matrices, self._seed).draw(start, stop, device)
        steps, shift = self._state.on(device)
        origin = int(not self._scramble)  # which is left out, having no finite quantiles
        per_line = shift.shape[1] // k
        first, skipped = divmod(start + origin, per_line)
        lines = shift.new_empty(matrices, -(-(skipped + stop - start) // per_line), per_line * k)
        fill_by_index(lines.transpose(0, 1), steps, shift, first)
        rows = lines.view(matrices, -1, k).narrow(1, skipped, stop - start).transpose(0, 1)
        return rows.double().mul_(2.0 ** -(BITS + 1))


def note_balance(n: int, replicates: int | None) -> None:
    """Warn if a scramble's number of points is not a power of two."""
    scrambles = replicates or 1
    balanced = scrambles << (-(-n // scrambles) - 1).bit_length()
    if n != balanced:
        warn(
            f"{'n / replicates' if replicates else 'n'} is not a power of two, so the Sobol' "
            f"points lose their balance: n={balanced // 2} is often as accurate as n={n}, and "
            f"n={balanced} more so."
        )


def _in_long_lines(steps: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The state of the same sequence, with several consecutive points side by side as one."""
    bits = ((LINE_VALUES - 1) // shift.shape[1]).bit_length()
    first = np.empty((2**bits, *shift.shape), dtype=shift.dtype)
    first[0] = shift
    _double(np.bitwise_xor, first, steps, range(bits))
    return np.tile(steps[bits:], 2**bits), first.swapaxes(0, 1).reshape(len(shift), -1)


def fill_by_index(points: Tensor, steps: Tensor, shift: Tensor, start: int) -> None:
    """Integer points from `start` on: the shift, XORed with step j for each index bit j."""
    index, stop = start, start + len(points)
    while index < stop:
        # Indices that share their high bits are filled by doubling from the first.
        run = points[index - start : index - start + (index & -index or stop)]
        high_bits = (steps[bit] for bit in range(index.bit_length()) if index >> bit & 1)
        run[0] = functools.reduce(torch.bitwise_xor, high_bits, shift)
        bits, small_bits = (len(run) - 1).bit_length(), 0
        if bits and run.is_cpu:  # NumPy starts a small step in a fraction of torch's time
            small_bits = min((SMALL_STEP_VALUES // shift.numel()).bit_length(), bits)
            _double(np.bitwise_xor, run.numpy(), steps.numpy(), range(small_bits))
        _double(torch.bitwise_xor, run, steps, range(small_bits, bits))
        index += len(run)


def _double(xor: Callable[..., Any], run: Any, steps: Any, bits: range) -> None:
    for bit in bits:
        half = run[2**bit : 2 ** (bit + 1)]
        xor(run[: half.shape[0]], steps[bit], out=half)


def engine_seed(seed: int, replicate: int) -> int:
    """A seed for torch's generator, which reads only 32 bits."""
    return int(bit_stream(seed, replicate, 0).random_raw()) >> 32


@functools.lru_cache(maxsize=8)
def _column_directions(k: int, matrices: int, pairing: bool) -> np.ndarray:
    """Unscrambled direction numbers `[matrices * k, BITS]`."""
    if not pairing:
        return plain_directions(matrices * k)
    dimensions = paired_dimensions(plain_directions, k, matrices).ravel()
    return plain_directions(int(dimensions.max()) + 1)[dimensions]


def plain_directions(count: int) -> np.ndarray:
    """The first dimensions' direction numbers. Past the engine's last, they are copies."""
    own = SobolEngine(min(count, MAX_DIMENSIONS)).sobolstate.numpy().astype(np.int32)
    copies = (_reordered(own, copy) for copy in range(1, -(-count // MAX_DIMENSIONS)))
    return np.concatenate([own, *copies])[:count]


def _reordered(directions: np.ndarray, copy: int) -> np.ndarray:
    """The same points in another order, with every power-of-two prefix kept as a set."""
    mixed = directions.copy()
    for bit, mask in enumerate(bit_stream(copy).random_raw(BITS).tolist()):
        for lower in range(bit):
            if mask >> lower & 1:
                mixed[:, bit] ^= directions[:, lower]
    return mixed
