"""Whether a floating-point type can hold a problem's factors."""

import numpy as np
import torch

from torchsa._inputs.discrete import Empirical, Stepped
from torchsa._inputs.problem import Problem

PROBES = np.array([[2.0**-31], [0.05], [0.95], [1 - 2.0**-31]])  # the extremes and the bulk
FEWEST_VALUES = 32


def require_precision(
    problem: Problem,
    dtype: torch.dtype,
    quantiles: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    discrete: np.ndarray,
) -> None:
    """Refuse a factor that `dtype` would distort, given its quantiles at PROBES and its support."""
    if not isinstance(dtype, torch.dtype) or not dtype.is_floating_point:
        raise ValueError(f"dtype must be a floating-point type such as torch.float32, not {dtype}.")
    info = torch.finfo(dtype)
    smallest = info.tiny * info.eps
    continuous, sizes = discrete == 0, np.abs(quantiles)
    largest = sizes.max(axis=0)

    def too_coarse(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        spacing = info.eps * 2 ** np.floor(np.log2(np.maximum(np.abs(start), np.abs(end))))
        return end - start < 0.9 * FEWEST_VALUES * np.maximum(spacing, smallest)

    collides = np.zeros(len(problem), dtype=bool)
    for column in (~continuous & (low < high)).nonzero()[0].tolist():
        distribution = problem.distributions[column]
        if not isinstance(distribution, Stepped):
            collides[column] = max(-low[column], high[column]) > 2 / info.eps
            continue
        values = distribution._table.pieces
        first, bulk_start, bulk_end, last = quantiles[:, column]
        rounded = torch.from_numpy(values[(first <= values) & (values <= last)]).to(dtype)
        collides[column] = bool((rounded[1:] == rounded[:-1]).any())
        if isinstance(distribution, Empirical):  # close measurements may merge, unless most do
            span = (bulk_start, bulk_end) if bulk_start < bulk_end else (first, last)
            collides[column] &= too_coarse(*span)

    one_signed = continuous & ((low >= 0) | (high <= 0)) & (dtype != torch.float64)
    faults = {
        "its values overflow": ~(largest <= info.max),
        "its values underflow to 0": (one_signed & (sizes[1:3].min(axis=0) < smallest))
        | ((largest > 0) & (largest < smallest)),
        f"fewer than {FEWEST_VALUES} numbers span most of its values": continuous
        & too_coarse(quantiles[1], quantiles[2]),
        "some of its values round to the same number": collides,
    }
    for fault, found in faults.items():
        if np.count_nonzero(found):
            column = int(found.argmax())
            remedy = "Shift" if dtype == torch.float64 else "Pass dtype=torch.float64, or shift"
            raise ValueError(
                f"Factor {problem.names[column]!r}, {problem.distributions[column]!r}, does not "
                f"fit {dtype}: {fault}. {remedy} or rescale the factor."
            )
