"""The pick-freeze estimators, each a function of row means.

AB is A with a group from B, BA the reverse, and BC is B with the group from a third matrix.
"""

import functools
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa._methods.sobol.means import (
    AB,
    BA,
    BC,
    PAIRS_OF_OPPOSITE_STEPS,
    PAIRS_OF_STEPS,
    A,
    B,
    Formula,
    Means,
)


def saltelli2010_first(mean: Means) -> Tensor:
    """Saltelli et al. 2010, Table 2b, after Kucherenko and Mauntz. Centred, it is the "Oracle"."""
    return mean(B, AB - A) / mean.variance


def sobol1993_first(mean: Means) -> Tensor:
    """Saltelli et al. 2010, Table 2a."""
    return (mean(B, AB) - mean.f0**2) / mean.variance


def saltelli2002_first(mean: Means) -> Tensor:
    """Sobol' et al. 2007, equations 8 and 10: ⟨A·B⟩ stands for the squared mean."""
    return (mean(B, AB) - mean(A, B)) / mean.variance


def jansen_first(mean: Means) -> Tensor:
    """Saltelli et al. 2010, Table 2c."""
    return 1 - mean(B - AB, B - AB) / (2 * mean.variance)


def owen_first(mean: Means) -> Tensor:
    """Owen 2012, with A and B exchanged so that AB also serves the total index."""
    return mean(B - BC, AB - A) / mean.variance


def jansen_total(mean: Means) -> Tensor:
    """Saltelli et al. 2010, Table 2f."""
    return mean(A - AB, A - AB) / (2 * mean.variance)


def homma_saltelli_total(mean: Means) -> Tensor:
    """Saltelli et al. 2010, Table 2d."""
    return 1 - (mean(A, AB) - mean.f0**2) / mean.variance


def sobol2007_total(mean: Means) -> Tensor:
    """Saltelli et al. 2010, Table 2e."""
    return mean(A, A - AB) / mean.variance


def janon_monod(mean: Means, u: np.ndarray, v: np.ndarray) -> Tensor:
    """The covariance of u and v over their variance, with both taken about their common mean."""
    centre = (mean(u + v) / 2) ** 2
    return (mean(u, v) - centre) / ((mean(u, u) + mean(v, v)) / 2 - centre)


def correlation(mean: Means, u: np.ndarray, v: np.ndarray) -> Tensor:
    """Pearson's correlation: for Martinez, the share of variance that u and v have in common."""
    variances = (mean(u, u) - mean(u) ** 2) * (mean(v, v) - mean(v) ** 2)
    return (mean(u, v) - mean(u) * mean(v)) / variances.sqrt()


def azzini_first(mean: Means) -> Tensor:
    """Azzini, Mara and Rosati's form, symmetric in A and B."""
    return 2 * mean(AB - A, B - BA) / _azzini_denominator(mean)


def azzini_total(mean: Means) -> Tensor:
    """Never below `azzini_first`, whatever the sample."""
    return (mean(A - AB, A - AB) + mean(B - BA, B - BA)) / _azzini_denominator(mean)


def _azzini_denominator(mean: Means) -> Tensor:
    return mean(A - B, A - B) + mean(AB - BA, AB - BA)


def pair_total(mean: Means) -> Tensor:
    """⟨(AB_i − AB_j)²⟩/2 (Saltelli et al. 2010, equation 20). The diagonal is the total index."""
    products = mean.terms[PAIRS_OF_STEPS]
    squares = products.diagonal(0, 1, 2).transpose(1, 2)
    cross = _symmetric(products).masked_fill(_diagonal(products), 0)
    total = (squares[:, None] + squares[:, :, None] - 2 * cross) / (2 * mean.variance[:, None])
    return torch.where(_diagonal(products), total / 2, total)


def second_order(mean: Means) -> Tensor:
    """⟨BA_i·AB_j⟩ − ⟨A·B⟩ − V_i − V_j (Saltelli 2002), averaged with its transpose.

    With each V_i averaged over the two triplets, all cancels but ⟨(BA_i − B)(AB_j − A)⟩.
    """
    products = mean.terms[PAIRS_OF_OPPOSITE_STEPS]
    return (_symmetric(products) / mean.variance[:, None]).masked_fill(_diagonal(products), 0)


def _symmetric(pairs: Tensor) -> Tensor:
    return (pairs + pairs.transpose(1, 2)) / 2


def _diagonal(pairs: Tensor) -> Tensor:
    return torch.eye(pairs.shape[1], dtype=torch.bool, device=pairs.device)[:, :, None]


def fitted_first(mean: Means) -> Tensor:
    """For a set of groups, which has no fit. `_methods/fitted` has the groups' own indices."""
    return saltelli2010_first(mean)


def fitted_total(mean: Means) -> Tensor:
    """Likewise."""
    return jansen_total(mean)


class Estimator(NamedTuple):
    first_order: Formula | None
    total_order: Formula | None


MEANS_OF_SQUARES = (jansen_total, azzini_total, fitted_total)
DEFAULT, FITTED = "saltelli2010", "fitted"
ESTIMATORS = {
    "saltelli2010": Estimator(saltelli2010_first, jansen_total),
    "sobol1993": Estimator(sobol1993_first, None),
    "saltelli2002": Estimator(saltelli2002_first, None),
    "owen": Estimator(owen_first, None),
    "homma_saltelli": Estimator(None, homma_saltelli_total),
    "sobol2007": Estimator(None, sobol2007_total),
    "jansen": Estimator(jansen_first, jansen_total),
    "janon_monod": Estimator(
        lambda mean: janon_monod(mean, B, AB), lambda mean: 1 - janon_monod(mean, A, AB)
    ),
    "martinez": Estimator(
        lambda mean: correlation(mean, B, AB), lambda mean: 1 - correlation(mean, A, AB)
    ),
    "azzini": Estimator(azzini_first, azzini_total),
    FITTED: Estimator(fitted_first, fitted_total),
}


@functools.cache
def terms_of(formula: Formula, has_b: bool) -> frozenset[str]:
    """The sums a formula reads, found by running it once."""
    read: dict[str, Tensor] = defaultdict(lambda: torch.ones(1, 1, 1, device="cpu"))
    formula(Means(read, has_b))
    return frozenset(read)
