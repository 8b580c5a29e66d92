"""Design models from engineering, with the formulas and ranges that UQTestFuns gives for them."""

import math
from functools import partial

import numpy as np
from torch import Tensor

from torchsa._api.problem import Problem
from torchsa.functions._exact import by_quadrature
from torchsa.functions._function import Exact, Function
from torchsa.functions._separable import of_sum_of_products

WING_RANGES = {
    "Sw": (150, 200),  # area of the wing, ft²
    "Wfw": (220, 300),  # fuel in it, lb
    "A": (6, 10),  # aspect ratio
    "sweep": (-10, 10),  # at a quarter of the chord, degrees
    "q": (16, 45),  # dynamic pressure when cruising, lb/ft²
    "taper": (0.5, 1),  # taper ratio
    "tc": (0.08, 0.18),  # thickness over chord
    "Nz": (2.5, 6),  # ultimate load factor
    "Wdg": (1700, 2500),  # gross weight of the design, lb
    "Wp": (0.025, 0.08),  # paint, lb/ft²
}
WING_NODES = 24  # for each factor, which reaches float64's precision


def wing_weight() -> Function:
    """Return the weight of a light aircraft's wing, in lb (Forrester, Sóbester and Keane 2008).

    Returns:
        A smooth, nearly additive `Function` of ten uniform factors. Its indices come from Gauss
        quadrature of one factor at a time, and are right to about 1e-12.

    Examples:
        >>> import torchsa as sa
        >>> f = sa.functions.wing_weight()
        >>> f.problem.names[f.total_order.argmax()]
        'Nz'
    """
    return Function("wing_weight", Problem(WING_RANGES), _wing_weight, (), _exact_wing_weight)


def _wing_weight(x: Tensor) -> Tensor:
    sw, wfw, a, sweep, q, taper, tc, nz, wdg, wp = x.unbind(-1)
    cosine = sweep.deg2rad().cos()
    shape = (a / cosine.square()) ** 0.6 * taper**0.04 * (100 * tc / cosine) ** -0.3
    return 0.036 * sw**0.758 * wfw**0.0035 * q**0.006 * shape * (nz * wdg) ** 0.49 + sw * wp


def _exact_wing_weight() -> Exact:
    """The structure and the paint are each a product of powers of the factors."""
    nodes, masses = np.polynomial.legendre.leggauss(WING_NODES)
    sw, wfw, a, sweep, q, taper, tc, nz, wdg, wp = (
        low + (high - low) * (nodes + 1) / 2 for low, high in WING_RANGES.values()
    )
    one, cosine = np.ones(WING_NODES), np.cos(np.radians(sweep))
    structure = [0.036 * sw**0.758, wfw**0.0035, a**0.6, cosine**-0.9, q**0.006, taper**0.04]
    structure += [(100 * tc) ** -0.3, nz**0.49, wdg**0.49, one]
    paint = [sw, *[one] * 8, wp]
    return of_sum_of_products(list(np.stack([structure, paint], 1)), [masses] * len(paint))


def piston() -> Function:
    """Return the time of one cycle of a piston, in seconds (Ben-Ari and Steinberg 2007).

    Returns:
        A smooth `Function` of seven uniform factors. Its indices have no closed form: they are
        computed on first use by Gauss quadrature, to about 1e-9.

    Examples:
        >>> import torchsa as sa
        >>> f = sa.functions.piston()
        >>> f.problem.names[f.total_order.argmax()]
        'S'
    """
    problem = Problem(
        {
            "M": (30, 60),  # mass of the piston, kg
            "S": (0.005, 0.02),  # its area, m²
            "V0": (0.002, 0.01),  # volume of the gas at the start, m³
            "k": (1000, 5000),  # stiffness of the spring, N/m
            "P0": (90_000, 110_000),  # pressure of the air, N/m²
            "Ta": (290, 296),  # its temperature, K
            "T0": (340, 360),  # temperature of the gas, K
        }
    )
    exact = partial(by_quadrature, _piston, problem, (6, 16, 14, 10, 4, 3, 3))
    return Function("piston", problem, _piston, (), exact)


def _piston(x: Tensor) -> Tensor:
    mass, area, v0, spring, p0, ta, t0 = x.unbind(-1)
    force, gas = p0 * area + 19.62 * mass - spring * v0 / area, p0 * v0 * ta / t0
    stroke = ((force.square() + 4 * spring * gas).sqrt() - force) / (2 * spring)  # volume / area
    return 2 * math.pi * (mass / (spring + gas / stroke.square())).sqrt()
