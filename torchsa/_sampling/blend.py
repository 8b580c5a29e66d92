"""Filling narrow rows from two matrices in one pass.

Copying A and then replacing a column takes a second pass. In rows no wider than a cache line it
touches every line, and on one thread, so the rows travel between the cores' caches and back.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

CACHE_LINE_BYTES = 64
BLOCKS_AT_ONCE = 32  # laid end to end, which makes the inner loop long enough to vectorise

_INTEGERS = {2: torch.int16, 4: torch.int32, 8: torch.int64}


def can_blend(out: Tensor) -> bool:
    """Whether `out`, `[blocks, rows, k]`, is narrow and lies one matrix after another."""
    blocks, _, k = out.shape
    return (
        out.is_cpu
        and out.itemsize in _INTEGERS
        and k * out.itemsize <= CACHE_LINE_BYTES
        and blocks % BLOCKS_AT_ONCE == 0
        and out.transpose(0, 1).is_contiguous()
    )


def blender(sources: np.ndarray, out: Tensor) -> Callable[[Tensor], None]:
    """What fills `out` from `[blocks, 2, k]`, given each value's matrix, `[rows, k]`."""
    integer, width = _INTEGERS[out.itemsize], BLOCKS_AT_ONCE * out.shape[2]
    from_second = torch.from_numpy(np.tile(sources[:, None], BLOCKS_AT_ONCE)).to(integer)
    lines = out.view(integer).transpose(0, 1).view(len(sources), -1, width)

    def fill(points: Tensor) -> None:
        # On the values' bits, where a + (b - a) is exactly b.
        bits = points.to(out.dtype).view(integer)
        first, second = bits.transpose(0, 1).reshape(2, -1, width).unbind()
        torch.addcmul(first, from_second, second - first, out=lines)

    return fill
