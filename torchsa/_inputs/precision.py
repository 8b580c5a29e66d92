"""Whether a floating-point type can hold a problem's factors."""

import numpy as np
import torch

from torchsa._devices import resolve_dtype
from torchsa._inputs.discrete import Empirical
from torchsa._inputs.factors import Factors
from torchsa._wording import option

PROBES = np.array([[2.0**-31], [0.05], [0.95], [1 - 2.0**-31]])  # the extremes and the bulk
FEWEST_VALUES = 32


def require_precision(
    factors: Factors,
    columns: list[int],
    dtype: torch.dtype,
    quantiles: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    discrete: np.ndarray,
) -> None:
    """Refuse one of the `columns` that `dtype` would distort, by its quantiles at PROBES."""
    resolve_dtype(dtype)
    info = torch.finfo(dtype)
    smallest = info.tiny * info.eps
    continuous, sizes = discrete == 0, np.abs(quantiles)
    largest = sizes.max(axis=0)

    def too_coarse(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        spacing = info.eps * 2 ** np.floor(np.log2(np.maximum(np.abs(start), np.abs(end))))
        return end - start < 0.9 * FEWEST_VALUES * np.maximum(spacing, smallest)

    collides = np.zeros(len(columns), dtype=bool)
    for column in (~continuous & (low < high)).nonzero()[0].tolist():
        if (values := factors.marginals[columns[column]].listed_values) is None:
            collides[column] = max(-low[column], high[column]) > 2 / info.eps
            continue
        first, bulk_start, bulk_end, last = quantiles[:, column]
        rounded = torch.from_numpy(values[(first <= values) & (values <= last)]).to(dtype)
        collides[column] = bool((rounded[1:] == rounded[:-1]).any())
        if isinstance(factors.distributions[columns[column]], Empirical):  # close values may merge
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
            column = columns[found.argmax()]
            wider = f"Pass {option('dtype', torch.float64)}, or shift"
            if dtype.itemsize < 4:  # the model's own type, which `dtype` alone does not change
                wider = "Run the model in float32 without autocast or TF32, or shift"
            remedy = "Shift" if dtype == torch.float64 else wider
            raise ValueError(
                f"Factor {factors.names[column]!r}, {factors.distributions[column]!r}, does not "
                f"fit {dtype}: {fault}. {remedy} or rescale the factor."
            )
