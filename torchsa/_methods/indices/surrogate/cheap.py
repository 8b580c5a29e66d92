"""The cheap model, which gives outputs for rows and its own indices, and one that is fitted."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchsa._inputs.factors import Factors
from torchsa._methods.chaos.basis import Basis, laws_of
from torchsa._methods.chaos.expansion import Expansion
from torchsa._methods.chaos.fit import fitted
from torchsa._methods.chaos.shares import credits
from torchsa._results.quantity import Quantity
from torchsa._sampling.seeds import bit_stream

KNOWN = "mean", "variance", "first_order", "total_order"
OWN_STREAM = 2**20  # of the seed's bits, past those of the replicates


class Cheap(NamedTuple):
    """Its outputs `[rows, outputs]`, near 0 on average, and what is `KNOWN` of those."""

    outputs: Callable[[Tensor], Tensor]
    known: dict[str, Quantity]


def other_seed(seed: int | None) -> int:
    """For points that are independent of the study's."""
    assert seed is not None
    return int(bit_stream(seed, OWN_STREAM).random_raw()) >> 1


def fit_to(factors: Factors, x: Tensor, y: Tensor) -> dict[str, Tensor]:
    """An expansion of these runs, as tensors that a checkpoint can hold."""
    centre, deviation = y.mean(0), y.std(0)
    fit = fitted(laws_of(factors), x, ((y - centre) / deviation).nan_to_num(0, 0, 0))
    return {
        "terms": torch.from_numpy(fit.terms),
        "coefficients": fit.coefficients * deviation,
        "is_squeezed": y.new_full((), fit.basis.is_squeezed),
        "misfit": fit.misfit,
    }


def of_expansion(factors: Factors, kept: Mapping[str, Tensor]) -> Cheap:
    terms, coefficients = kept["terms"].cpu().numpy(), kept["coefficients"]
    basis = Basis(laws_of(factors), bool(kept["is_squeezed"])).to(coefficients.device)
    variance, squares = coefficients[1:].square().sum(0), coefficients.square()
    known = {"mean": coefficients[0], "variance": variance}
    for name, credit in credits(basis, terms, factors.group_of).items():
        known[name] = (
            torch.from_numpy(credit).to(squares.device) @ squares / variance
        ).nan_to_num()
    exact = {name: Quantity(known[name], torch.zeros_like(known[name])) for name in KNOWN}
    return Cheap(Expansion(basis, terms, coefficients), exact)
