"""The test functions of the literature."""

import math
import reprlib
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa._api.problem import Problem, factors_of
from torchsa._checks import MAX_FACTORS, whole_number
from torchsa._inputs.base import Marginal, as_floats
from torchsa._inputs.distributions import Normal
from torchsa.functions._exact import of_alternating_products, of_product, of_terms
from torchsa.functions._function import Function


def ishigami(a: float = 7, b: float = 0.1) -> Function:
    """Return sin x1 + `a` sin² x2 + `b` x3⁴ sin x1, on [-π, π]³ (Ishigami and Homma).

    Args:
        a: The weight of x2's term.
        b: The weight of the interaction of x1 and x3.

    Returns:
        The model, with its problem and its exact indices.

    Examples:
        >>> import torchsa as sa
        >>> sa.functions.ishigami().first_order.numpy().round(4)
        array([0.3139, 0.4424, 0.    ])

    References:
        Ishigami and Homma (1990); see docs/bibliography.md.
    """
    a, b = _numbers("a", a, 1).item(), _numbers("b", b, 1).item()
    mains = np.array([(1 + b * math.pi**4 / 5) ** 2 / 2, a**2 / 8, 0])
    exact = partial(of_terms, a / 2, mains, {(0, 2): b**2 * math.pi**8 * (1 / 18 - 1 / 50)})
    return Function("ishigami", Problem.uniform(3, -math.pi, math.pi), _ishigami, (a, b), exact)


def _ishigami(x: Tensor, a: Tensor, b: Tensor) -> Tensor:
    x1, x2, x3 = x.unbind(-1)
    return x1.sin() * (1 + b * x3.square().square()) + a * x2.sin().square()


def g(a: Any = (0, 1, 4.5, 9, 99, 99, 99, 99)) -> Function:
    """Return Sobol's G, the product of (|4 x_i - 2| + a_i) / (1 + a_i), on the unit cube.

    Args:
        a: One number, 0 or more, for each factor: the larger, the less the factor matters.

    Returns:
        The model, with its problem and its exact indices.

    Examples:
        >>> import torchsa as sa
        >>> sa.functions.g([0, 1, 9]).total_order.numpy().round(3)
        array([0.806, 0.248, 0.011])
    """
    a = _numbers("a", a, least=0)
    exact = partial(of_product, np.ones(len(a)), 1 / 3 / (1 + a) ** 2, range(len(a)))
    constants = 4 / (1 + a), -2 / (1 + a), a / (1 + a)
    return Function("g", Problem.uniform(len(a)), _g, constants, exact)


def _g(x: Tensor, slope: Tensor, shift: Tensor, floor: Tensor) -> Tensor:
    return torch.addcmul(shift, x, slope).abs_().add_(floor).prod(-1)


def g_star(a: Any, alpha: Any = 1, delta: Any = 0) -> Function:
    """Return G*, the shifted and curved G of Saltelli et al. (2010), on the unit cube.

    Its terms are ((1 + alpha_i) |2 frac(x_i + delta_i) - 1|^alpha_i + a_i) / (1 + a_i).

    Args:
        a: As in `g`.
        alpha: The curvature, above 0: one number, or one for each factor.
        delta: The shift, likewise one number or one for each.

    Returns:
        The model, with its problem and its exact indices.

    Examples:
        >>> import torchsa as sa
        >>> sa.functions.g_star([0, 9], alpha=2, delta=0.3).total_order.numpy().round(3)
        array([0.99 , 0.018])
    """
    a = _numbers("a", a, least=0)
    alpha, delta = _numbers("alpha", alpha, len(a)), _numbers("delta", delta, len(a))
    if alpha.min() <= 0:
        raise ValueError(f"alpha must be above 0, not {alpha.min():g}.")
    variances = alpha**2 / (1 + 2 * alpha) / (1 + a) ** 2
    exact = partial(of_product, np.ones(len(a)), variances, range(len(a)))
    constants = delta % 1, alpha, (1 + alpha) / (1 + a), a / (1 + a)
    return Function("g_star", Problem.uniform(len(a)), _g_star, constants, exact)


def _g_star(x: Tensor, delta: Tensor, alpha: Tensor, height: Tensor, floor: Tensor) -> Tensor:
    return torch.addcmul(floor, (2 * (x + delta).frac() - 1).abs() ** alpha, height).prod(-1)


def k(k: int = 10) -> Function:
    """Return K of Saltelli et al. (2010), the sum of (-1)^i x_1···x_i, on the unit `k`-cube.

    Args:
        k: The number of factors.

    Returns:
        The model, with its problem and its exact indices.

    Examples:
        >>> import torchsa as sa
        >>> sa.functions.k(3).total_order.numpy().round(3)
        array([0.807, 0.147, 0.147])
    """
    k = whole_number("k", k, maximum=MAX_FACTORS)
    signs = (-1.0) ** np.arange(1, k + 1)
    return Function("k", Problem.uniform(k), _k, [signs], partial(of_alternating_products, k))


def _k(x: Tensor, signs: Tensor) -> Tensor:
    return (x.cumprod(-1) * signs).sum(-1)


def b() -> Function:
    """Return B of Saltelli et al. (2010), the sum of x_i w_i over five pairs of normal factors.

    Returns:
        The model, with its problem and its exact indices.

    Examples:
        >>> import torchsa as sa
        >>> sa.functions.b().total_order[:5].numpy().round(3)
        array([0.094, 0.392, 0.304, 0.099, 0.111])
    """
    stds = [1, 1.1, 0.9, 1.2, 0.8, 0.7, 1.3, 1.4, 0.6, 0.95]
    names = [f"{letter}{i}" for letter in "xw" for i in range(1, 6)]
    problem = Problem({name: Normal(0, std) for name, std in zip(names, stds, strict=True)})
    pairs = {(i, i + 5): (stds[i] * stds[i + 5]) ** 2 for i in range(5)}
    return Function("b", problem, _b, (), partial(of_terms, 0.0, np.zeros(10), pairs))


def _b(x: Tensor) -> Tensor:
    return (x[..., :5] * x[..., 5:]).sum(-1)


def linear(weights: Any, problem: Problem | None = None) -> Function:
    """Return the sum of `weights`[i] x_i, on `problem` or else on the unit cube.

    Args:
        weights: One number for each factor.
        problem: Any factors whose variances are known. With groups, the indices are per group.

    Returns:
        The model, with its problem and its exact indices.

    Examples:
        >>> import torchsa as sa
        >>> sa.functions.linear([1, 2]).first_order.numpy().round(3)
        array([0.2, 0.8])
    """
    weights = _numbers("weights", weights)
    problem = Problem.uniform(len(weights)) if problem is None else problem
    means, variances = _moments(problem)
    if len(weights) != len(problem):
        raise ValueError(f"There are {len(weights):,} weights for {len(problem):,} factors.")
    mains = np.bincount(factors_of(problem).group_of, weights**2 * variances)
    if not mains.any():
        raise ValueError("The sum is constant, so it has no indices. Weight a varying factor.")
    exact = partial(of_terms, weights @ means, mains, {})
    return Function("linear", problem, _linear, [weights], exact)


def _linear(x: Tensor, weights: Tensor) -> Tensor:
    return x @ weights


def product(problem: Problem | None = None) -> Function:
    """Return the product of all the factors of `problem`, or else x1 x2 on the unit square.

    Args:
        problem: Any factors whose variances are known. With groups, the indices are per group.

    Returns:
        The model, with its problem and its exact indices.

    Examples:
        >>> import torchsa as sa
        >>> sa.functions.product().first_order.numpy().round(3)
        array([0.429, 0.429])
    """
    problem = Problem.uniform(2) if problem is None else problem
    means, variances = _moments(problem)
    if not variances.any() or not (means**2 + variances).all():
        raise ValueError("The product is constant, so it has no indices. Let its factors vary.")
    exact = partial(of_product, means, variances, factors_of(problem).group_of)
    return Function("product", problem, _product, (), exact)


def _product(x: Tensor) -> Tensor:
    return x.prod(-1)


def _moments(problem: Problem) -> np.ndarray:
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a Problem, not {type(problem).__name__}.")
    moments = []
    for name, distribution in zip(problem.names, problem.distributions, strict=True):
        try:
            moments.append(Marginal(distribution).moments())
        except OverflowError:
            moments.append((math.inf, math.inf))
        if not all(map(math.isfinite, moments[-1])):
            raise ValueError(
                f"Factor {name!r}, {distribution!r}, has no known finite variance, so there are "
                "no exact indices. Use another distribution."
            )
    return np.array(moments).T


def _numbers(
    name: str, given: Any, count: int | None = None, least: float = -math.inf
) -> np.ndarray:
    """Finite numbers as a vector. With `count`, that many, and one number stands for all."""
    try:
        values = as_floats(given)
        if count:
            values = np.broadcast_to(values, count).copy()
    except ValueError:
        values = np.empty(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        wanted = "a finite number" if count else "a list of finite numbers, one a factor"
        extra = f", or a list of {count:,}" if count and count > 1 else ""
        raise ValueError(f"{name} must be {wanted}{extra}, not {reprlib.repr(given)}.")
    if values.min() < least:
        raise ValueError(f"{name} must be at least {least:g}, not {values.min():g}.")
    return values
