"""A sum of products of a basis' functions, as a module."""

import numpy as np
import torch
from torch import Tensor, nn

from torchsa._devices import CPU_CALL_VALUES
from torchsa._methods.chaos.basis import MOST_DEGREE, Basis


def products(basis: Basis, terms: np.ndarray, x: Tensor) -> Tensor:
    """The terms at `x`, `[terms, rows]`. A term lists its functions, and is filled up with 0."""
    functions, places = np.unique(terms, return_inverse=True)
    values, places = basis(x, functions), places.reshape(terms.shape)
    first, *others = torch.from_numpy(places[:, : max((terms > 0).sum(1).max(), 1)]).to(x.device).T
    found = values.index_select(0, first)
    for other in others:
        found *= values.index_select(0, other)
    return found


def rows_at_once(terms: np.ndarray) -> int:
    return max(CPU_CALL_VALUES // (len(terms) + MOST_DEGREE), 1)


class Expansion(nn.Module):
    """A model from `[rows, k]` to `[rows, *output_shape]`. Its first term is the constant."""

    coefficients: Tensor  # [terms, *output_shape]

    def __init__(self, basis: Basis, terms: np.ndarray, coefficients: Tensor) -> None:
        super().__init__()
        self.basis, self.terms = basis, terms
        self.register_buffer("coefficients", coefficients)

    def forward(self, x: Tensor) -> Tensor:
        if not isinstance(x, Tensor) or x.shape[1:] != self.basis.sizes.shape:
            raise ValueError(
                f"The expansion takes a tensor [rows, {len(self.basis.sizes)}], with a category "
                f"as its number, not a {type(x).__name__} {list(getattr(x, 'shape', ()))}."
            )
        parts = x.to(self.coefficients.device).to(self.coefficients).split(rows_at_once(self.terms))
        values = (products(self.basis, self.terms, part).T for part in parts)
        return torch.cat([torch.tensordot(each, self.coefficients, 1) for each in values])

    def extra_repr(self) -> str:
        return f"{len(self.terms):,} terms"
