"""A test function with jumps, which gradients cannot see and polynomials fit badly."""

from functools import partial

import numpy as np
from torch import Tensor

from torchsa._api.problem import Problem
from torchsa.functions._exact import of_terms
from torchsa.functions._function import Function


def steps() -> Function:
    """Return floor(3 x1) / 2 + [x2 > 0.7] + 2 [x3 > 0.4] x4 + x5, on the unit cube.

    Returns:
        A `Function` of five factors. The first three act only through jumps, none of which
        falls on a boundary of Sobol' points' strata, and the third interacts with the fourth.

    Examples:
        >>> import torchsa as sa
        >>> [round(index, 3) for index in sa.functions.steps().total_order.tolist()]
        [0.185, 0.233, 0.356, 0.222, 0.093]
    """
    # A switch that is on with probability p has the variance p(1 - p).
    mains = np.array([1 / 6, 0.3 * 0.7, 0.6 * 0.4, (2 * 0.6) ** 2 / 12, 1 / 12])
    exact = partial(of_terms, 0.5 + 0.3 + 0.6 + 0.5, mains, {(2, 3): 4 * 0.6 * 0.4 / 12})
    return Function("steps", Problem.uniform(5), _steps, (), exact)


def _steps(x: Tensor) -> Tensor:
    x1, x2, x3, x4, x5 = x.unbind(-1)
    return (3 * x1).floor() / 2 + (x2 > 0.7) + 2 * (x3 > 0.4) * x4 + x5
