"""Models that a fit, an early stop or a gradient could get wrong, with their exact indices."""

import math
from typing import NamedTuple

import numpy as np
import torch

import torchsa as sa


class Case(NamedTuple):
    model: object
    problem: sa.Problem
    first_order: np.ndarray
    total_order: np.ndarray


def beside_others(term, variance, distribution=(0, 1), small=0):
    """x1 + 4 (x2 - ½)(x3 - ½) + term(x4), and a few `small` linear terms."""
    weights = 0.3 / torch.arange(1, small + 1, dtype=torch.float64)

    def model(x):
        pair = 4 * (x[:, 1] - 0.5) * (x[:, 2] - 0.5)
        return x[:, 0] + pair + term(x[:, 3]) + x[:, 4:] @ weights.to(x.dtype)

    factors = {f"x{i + 1}": distribution if i == 3 else (0, 1) for i in range(4 + small)}
    first = np.array([1 / 12, 0, 0, variance, *(weights**2 / 12).tolist()])
    total, whole = first.copy(), first.sum() + 1 / 9
    total[1:3] = 1 / 9
    return Case(model, sa.Problem(factors), first / whole, total / whole)


def of_wave(frequency):
    """The variance of sin(frequency · x) on the unit interval."""
    square = 0.5 - math.sin(2 * frequency) / (4 * frequency)
    return square - ((1 - math.cos(frequency)) / frequency) ** 2


def hard_cases(small=0):
    """Each has a pure interaction too."""
    levels = torch.tensor([0.3, -0.5, 0.9, 0.1, -0.2, 0.6, -0.8, 0.0, 0.4, -0.1, 0.7, -0.6])
    terms = {
        "rare": (lambda x: 3.0 * (x > 0.999), 9 * 0.001 * 0.999),
        "jump": (lambda x: 1.0 * (x > 0.37), 0.37 * 0.63),
        "detached": (lambda x: 0.2 * x + 0.8 * x.detach(), 1 / 12),
        "wave": (lambda x: torch.sin(40 * x), of_wave(40)),
        "lognormal": (lambda x: x / 4, (math.e - 1) * math.e / 16, sa.LogNormal(0, 1)),
        "growth": (torch.exp, (math.e - 1) * math.e, sa.Normal(0, 1)),
        "pole": (lambda x: x**-0.2, 1 / 0.6 - 1 / 0.8**2),
        "discrete": (
            lambda x: levels[x.long()],
            levels.double().var(correction=0),
            sa.Integer(0, 11),
        ),
    }
    return {name: beside_others(*term, small=small) for name, term in terms.items()}


def covered(result, exact):
    """Whether each first-order and total interval holds the exact index, `[2, factors]`."""
    found = []
    for name in "first_order", "total_order":
        (low, high), truth = result.interval(name), torch.as_tensor(getattr(exact, name))
        found.append((low <= truth + 1e-12) & (truth - 1e-12 <= high))
    return torch.stack(found).double()
