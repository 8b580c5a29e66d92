"""Values as their places in sorted order."""

import torch
from torch import Tensor


def average_ranks(values: Tensor) -> Tensor:
    """Ranks from 1 down each column of `[rows, columns]`, as float64. Ties share their mean."""
    columns = values.T.contiguous()
    ordered = columns.sort().values
    below = torch.searchsorted(ordered, columns)
    return (below + torch.searchsorted(ordered, columns, right=True) + 1).T.double() / 2
