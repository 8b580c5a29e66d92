"""Functions with exact indices that no estimator is tuned on. Keep it so: tune on others."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from math import pi, prod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchsa as sa
from torchsa.functions import Function
from torchsa.functions._exact import by_quadrature
from torchsa.functions._function import Exact
from torchsa.functions._separable import of_sum_of_products

Curve = Callable[[Tensor], Tensor]
Term = Mapping[int, Curve]  # the product of a curve of each of these columns
PANELS = 1000  # of the unit interval: quadrature is exact across a jump at any multiple of 0.001


class Factor(NamedTuple):
    """A distribution and a quadrature rule for it."""

    distribution: Any
    nodes: Any
    masses: Any


_nodes, _masses = np.polynomial.legendre.leggauss(4)
_panels = (np.arange(PANELS)[:, None] + (_nodes + 1) / 2) / PANELS
UNIT = Factor((0, 1), _panels.ravel(), np.tile(_masses, PANELS))
NORMAL = Factor(sa.Normal(0, 1), *np.polynomial.hermite_e.hermegauss(80))
LOGNORMAL = Factor(sa.LogNormal(0, 1), np.exp(NORMAL.nodes), NORMAL.masses)


def categorical(values: list[float], probabilities: list[float]) -> Factor:
    return Factor(sa.Categorical(values, probabilities), values, probabilities)


def sum_of(terms: Sequence[Term], factors: Sequence[Factor]) -> Function:
    def formula(x: Tensor) -> Tensor:
        columns = x.unbind(-1)
        return sum(prod(curve(columns[i]) for i, curve in term.items()) for term in terms)

    def exact() -> Exact:
        nodes = [torch.tensor(factor.nodes, dtype=torch.float64) for factor in factors]
        values = [
            np.array([term.get(i, torch.ones_like)(x).numpy() for term in terms], float)
            for i, x in enumerate(nodes)
        ]
        return of_sum_of_products(values, [factor.masses for factor in factors])

    problem = sa.Problem({f"x{i + 1}": factor.distribution for i, factor in enumerate(factors)})
    return Function("sum of products", problem, formula, (), exact)


def on_grid(formula: Curve, orders: Sequence[int]) -> Function:
    """A smooth function on the unit cube, with this many Gauss nodes for each factor."""
    problem = sa.Problem.uniform(len(orders))
    return Function(
        "smooth", problem, formula, (), partial(by_quadrature, formula, problem, orders)
    )


def line(slope: float, offset: float = 0) -> Curve:
    return lambda x: slope * x + offset


def above(threshold: float, height: float = 1) -> Curve:
    return lambda x: height * (x > threshold).to(x.dtype)


def bell(rate: float, centre: float) -> Curve:
    return lambda x: (-(rate * (x - centre)).square()).exp()


def cusp(rate: float, centre: float) -> Curve:
    return lambda x: (-rate * (x - centre).abs()).exp()


def growth(rate: float) -> Curve:
    return lambda x: (rate * x).exp()


def wave(height: float, frequency: float, phase: float = 0) -> Curve:
    return lambda x: height * (frequency * x + phase).sin()


def sine_of_product(x: Tensor) -> Tensor:
    x1, x2, x3, x4, x5 = x[..., :5].unbind(-1)
    return 10 * (pi * x1 * x2).sin() + 20 * (x3 - 0.5).square() + 10 * x4 + 5 * x5


def plane_wave(x: Tensor) -> Tensor:
    return (0.6 + x @ x.new_tensor([3, 2.2, 1.5, 1, 0.5, 0.2])).cos()


def corner_peak(x: Tensor) -> Tensor:
    return (1 + x @ x.new_tensor([0.8, 0.5, 0.3, 0.15, 0.05])) ** -6


def network(k: int, decay: float, **options: int) -> Any:
    return sa.functions.relu_network(k, decay=decay, **options).requires_grad_(False)


SMOOTH = {
    "Wing weight": sa.functions.wing_weight(),
    "Piston": sa.functions.piston(),
    "Sine of a product": on_grid(sine_of_product, [12, 12, 3, 2, 2, 1, 1, 1, 1, 1]),
    "Plane wave": on_grid(plane_wave, [10, 9, 8, 7, 6, 5]),
    "Corner peak": on_grid(corner_peak, [14, 12, 10, 8, 6]),
    "Bell": sum_of([{i: bell(3 / (i + 1), 0.3 + 0.05 * i) for i in range(8)}], [UNIT] * 8),
    "Chain of normals": sum_of(
        [{i: wave(0.8**i, 1, i)} for i in range(15)]
        + [{i: line(0.4 * 0.8**i), i + 1: line(1, 0.5)} for i in range(14)],
        [NORMAL] * 15,
    ),
}
ROUGH = {
    "Steps": sa.functions.steps(),
    "Cusp": sum_of([{i: cusp(4 / (i + 1), 0.27 + 0.04 * i) for i in range(12)}], [UNIT] * 12),
    "Cut-off growth": sum_of(
        [{0: above(0.17), 1: above(0.38)} | {i: growth(3 / i) for i in range(2, 6)}], [UNIT] * 6
    ),
    "Small network": network(20, 0.75, units=8, seed=11).double(),
}
# Twenty smooth factors, so that gradients are worth taking where they miss something.
_BACKGROUND = [{i: line(1 / (i + 1))} for i in range(20)] + [{0: line(1), 2: line(1, -0.5)}]
HARD = {
    "Acts once in 1,000 runs": sum_of(
        [{0: line(1)}, {1: line(0.5), 0: line(1)}, {2: line(10), 3: above(0.999)}], [UNIT] * 4
    ),
    "Hidden jump": sum_of(
        [*_BACKGROUND, {6: above(0.37, 0.3)}, {14: above(0.81, 0.4), 1: line(1)}], [UNIT] * 20
    ),
    "Detached term": sum_of(
        [
            *_BACKGROUND,
            {8: lambda x: x.detach().square() / 2},
            {4: Tensor.detach, 17: lambda x: x.detach() - 0.5},
        ],
        [UNIT] * 20,
    ),
    "Pure interaction": sum_of(
        [dict.fromkeys((0, 1), line(2, -1)), dict.fromkeys((2, 3, 4), line(2, -1))], [UNIT] * 5
    ),
    "sin 40x": sum_of([{0: wave(1, 40)}, {1: line(2)}, {2: wave(1, 40), 3: line(1)}], [UNIT] * 4),
    "Lognormal tail": sum_of(
        [{0: line(1), 1: line(1, 0.5)}, {2: line(1)}, {3: line(0.3)}],
        [LOGNORMAL, UNIT, NORMAL, LOGNORMAL],
    ),
    "Discrete factors": sum_of(
        [{0: wave(1, 2)}, {1: line(0.3), 3: line(1)}, {2: line(1), 0: line(0.4)}, {4: line(1)}],
        [
            Factor(sa.Integer(0, 6), range(7), [1] * 7),
            categorical([-1, 0.5, 2, 7], [0.4, 0.3, 0.25, 0.05]),
            categorical([0, 1], [0.7, 0.3]),
            UNIT,
            UNIT,
        ],
    ),
}
HELD_OUT = SMOOTH | ROUGH | HARD
