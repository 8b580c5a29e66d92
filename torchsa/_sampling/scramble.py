"""`SobolEngine`'s scramble, bit for bit, in a fraction of its time and memory."""

import numpy as np
import torch
from torch.quasirandom import SobolEngine

BITS = SobolEngine.MAXBIT
DIMENSIONS_AT_ONCE = 256

_PLACES = np.arange(BITS - 1, -1, -1, dtype=np.int32)  # of each digit, from the leading one
_DIGITS = 1 << _PLACES


def scrambled(directions: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Direction numbers `[count, BITS]` under Matoušek's linear scramble, and a shift for each.

    A dimension's digits are multiplied, modulo 2, by a random unit lower triangular matrix.
    """
    generator = torch.Generator().manual_seed(seed)

    def bits(*shape: int) -> np.ndarray:
        return torch.randint(2, shape, generator=generator, dtype=torch.int32, device="cpu").numpy()

    shifts, mixed = bits(len(directions), BITS) @ _DIGITS[::-1], np.empty_like(directions)
    for start in range(0, len(directions), DIMENSIONS_AT_ONCE):
        some = slice(start, start + DIMENSIONS_AT_ONCE)
        digits = directions[some] >> _PLACES[:, None, None] & 1
        squares = np.einsum("p,dpq->dq", _DIGITS, bits(digits.shape[1], BITS, BITS))
        columns = squares & (_DIGITS - 1) | _DIGITS
        mixed[some] = np.bitwise_xor.reduce(digits * columns.T[:, :, None])
    return mixed, shifts
