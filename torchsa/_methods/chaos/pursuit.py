"""Choosing a few of many terms, one at a time, by what each takes off the residual."""

import math

import numpy as np
import torch
from torch import Tensor

MOST_TERMS, ROWS_PER_TERM = 400, 2
EXACT = 1e-26  # a share of the variance that is round-off
UNSEEN = 1e-3  # of a term's square, which must be new to the rows for it to count in full
LONG_PATH = 48  # terms, from which all products of candidates at once are quicker
PATIENCE = 20  # terms without a better score
# What a term costs for the logarithm of its place in the list, in units of the noise on one row:
# when the next is picked, and when the size is chosen.
TO_PICK, TO_KEEP = 4, 0.6


def pursued(values: Tensor, z: Tensor) -> tuple[np.ndarray, float]:
    """The places of the terms to keep among `values` `[candidates, rows]`, and a score, the lower
    the better. The candidates come likeliest first, and `z` is `[rows, outputs]` with variance 1.

    The score is the logarithm of the leave-one-out error, with two charges against chance: for
    coefficients that the rows leave loose, and for terms from far down the list.
    """
    count, rows = values.shape
    most = min(MOST_TERMS, rows // ROWS_PER_TERM, count)
    surprise = TO_PICK * torch.arange(1, count + 1, device=z.device).to(z.dtype).log()
    # The chosen terms made orthonormal, and the coefficients that make them so.
    units, inverse = z.new_zeros(most, rows), z.new_zeros(most, most)
    with_units, gram = z.new_zeros(most, count), None
    residual, leverage = z.clone(), z.new_zeros(rows)
    overlap, unexplained = values @ z, values.square().sum(1)
    least = UNSEEN * unexplained.clamp_min(rows)
    chosen, scores, looseness, charge = [0], [], z.new_zeros(()), 0.0
    for size in range(most):
        term, earlier = values[chosen[-1]], units[:size]
        along = earlier @ term
        rest = term - along @ earlier
        rest -= (earlier @ rest) @ earlier  # again, for what round-off has left
        norm = rest.norm()
        unit = units[size] = rest / norm
        inverse[size] = -(along @ inverse[:size]) / norm
        inverse[size, size] = 1 / norm
        if size == LONG_PATH and rows > count / 2:
            gram = values @ values.T
        with_term = values @ term if gram is None else gram[chosen[-1]]
        shared = with_units[size] = (with_term - along @ with_units[:size]) / norm
        taken = unit @ residual
        residual.addr_(unit, taken, alpha=-1)
        overlap.addr_(shared, taken, alpha=-1)
        unexplained.addcmul_(shared, shared, value=-1)
        leverage.addcmul_(unit, unit)
        looseness += inverse[size].square().sum()
        left_out = (residual / (1 - leverage[:, None]).clamp_min(UNSEEN)).square().mean(0)
        score = float((left_out + EXACT).log().mean() + looseness.log1p())
        charge += TO_KEEP * math.log(chosen[-1] + 1) / (rows - size)
        scores.append(score + charge)
        noise = (residual.square().sum(0) + rows * EXACT) / (rows - size)
        gain = overlap.square() @ (1 / noise / len(noise)) / (unexplained + least)
        gain = (gain - surprise).masked_fill_(unexplained < UNSEEN * least, -math.inf)
        best, place = gain.max(0)
        if size - np.argmin(scores) >= PATIENCE or not best > -math.inf:
            break
        chosen.append(int(place))
    return np.array(chosen[: np.argmin(scores) + 1]), min(scores)
