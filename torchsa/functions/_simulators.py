"""Small models of real systems."""

import math
from functools import partial

import numpy as np
from torch import Tensor

from torchsa._api.problem import Problem
from torchsa._inputs.base import Marginal
from torchsa._inputs.distributions import Beta
from torchsa.functions._exact import by_quadrature, of_terms
from torchsa.functions._function import Function

SUSCEPTIBLE = 1000


def infection(alpha: float = 2, beta: float = 7) -> Function:
    """Return an infection's early growth rate, 1000 gamma k - r - delta (Saltelli et al. 2008).

    The contact coefficient k is Beta(`alpha`, `beta`); the other factors are uniform on (0, 1).

    Args:
        alpha: The first shape of k's distribution.
        beta: Its second shape.

    Returns:
        The model, with its problem and its exact indices.

    Examples:
        >>> import torchsa as sa
        >>> sa.functions.infection().first_order.numpy().round(3)
        array([0.417, 0.437, 0.   , 0.   ])
    """
    contact = Beta(alpha, beta)
    problem = Problem({"gamma": (0, 1), "k": contact, "r": (0, 1), "delta": (0, 1)})
    mean, variance = Marginal(contact).moments()
    mean, variance = SUSCEPTIBLE * mean, SUSCEPTIBLE**2 * variance
    mains = np.array([mean**2 / 12, variance / 4, 1 / 12, 1 / 12])
    exact = partial(of_terms, mean / 2 - 1, mains, {(0, 1): variance / 12})
    return Function("infection", problem, _infection, (), exact)


def _infection(x: Tensor) -> Tensor:
    gamma, k, r, delta = x.unbind(-1)
    return SUSCEPTIBLE * gamma * k - r - delta


def borehole() -> Function:
    """Return the flow of water through a borehole between two aquifers, in m³ a year.

    Its eight factors are independent and uniform. The indices have no closed form: they are
    computed on first use by Gauss quadrature, to about 1e-9.

    Returns:
        The model, with its problem and its exact indices.

    Examples:
        >>> import torchsa as sa
        >>> sa.functions.borehole().total_order.numpy().round(2)
        array([0.87, 0.  , 0.  , 0.05, 0.  , 0.05, 0.05, 0.01])
    """
    problem = Problem(
        {
            "rw": (0.05, 0.15),  # radius of the borehole, m
            "r": (100, 50_000),  # radius of influence, m
            "Tu": (63_070, 115_600),  # transmissivity of the upper aquifer, m² a year
            "Hu": (990, 1110),  # its head, m
            "Tl": (63.1, 116),  # transmissivity of the lower aquifer
            "Hl": (700, 820),  # its head
            "L": (1120, 1680),  # length of the borehole, m
            "Kw": (9855, 12_045),  # its hydraulic conductivity, m a year
        }
    )
    orders = 6, 48, 3, 2, 5, 2, 6, 4  # ln r needs many nodes; the flow is linear in the heads
    exact = partial(by_quadrature, _borehole, problem, orders)
    return Function("borehole", problem, _borehole, (), exact)


def _borehole(x: Tensor) -> Tensor:
    rw, r, tu, hu, tl, hl, length, kw = x.unbind(-1)
    resistance = (r.log() - rw.log()) * (1 / tu + 1 / tl) + 2 * length / (rw.square() * kw)
    return 2 * math.pi * (hu - hl) / resistance
