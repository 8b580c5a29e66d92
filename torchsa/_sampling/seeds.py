"""Seeds: checked, drawn and split without touching any global random state."""

import secrets
from typing import Any

import numpy as np

from torchsa._checks import whole_number


def resolve_seed(seed: Any) -> int:
    """The seed to use and record: a fresh one for None."""
    return secrets.randbits(32) if seed is None else whole_number("seed", seed, 0, 2**64 - 1)


def bit_stream(seed: int, *key: int) -> np.random.PCG64:
    """An independent stream for each key. NumPy keeps raw streams the same in every release."""
    return np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key))
