"""From rows to an expansion, and to its errors on rows that it has not seen."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa._devices import on_host
from torchsa._methods.chaos.basis import Basis, Law
from torchsa._methods.chaos.candidates import first_odds, learnt_odds, likeliest
from torchsa._methods.chaos.expansion import products, rows_at_once
from torchsa._methods.chaos.pursuit import EXACT, UNSEEN, pursued
from torchsa._sampling.seeds import bit_stream

MOST_COLUMNS, MOST_ORDER = 1000, 8  # in all, and in a term
CANDIDATES, CANDIDATES_PER_COLUMN = 1500, 3
SEARCHED_ROWS, SEARCHED_OUTPUTS = 4096, 32  # that choose the terms; all give the coefficients
MOST_ROUNDS, LEAST_PROGRESS = 8, 0.05  # of the score
FOLDS, HELD_OUT_ROWS = 8, 512  # folds are left out in turn, until they have had so many rows


class Search(NamedTuple):
    basis: Basis
    candidates: np.ndarray
    places: np.ndarray  # of the chosen ones
    score: float


def require_few_columns(count: int) -> None:
    if count > MOST_COLUMNS:
        raise ValueError(
            f"An expansion takes at most {MOST_COLUMNS:,} columns, not {count:,}. Keep those that "
            "matter, or train a network on the runs and give it to indices() as the surrogate."
        )


def searched(laws: Sequence[Law], x: Tensor, z: Tensor, order: int = MOST_ORDER) -> Search:
    """The best terms for the outputs `z` `[rows, outputs]`, which have a variance of 1 or 0."""
    x, z = x[:SEARCHED_ROWS], _telling(z[:SEARCHED_ROWS])
    plain, squeezed = Basis(laws), Basis(laws, squeezes=True)
    bases = [plain, squeezed] if squeezed.is_squeezed else [plain]
    found = (_in_rounds(basis.to(x.device), x, z, order) for basis in bases)
    return min(found, key=lambda search: search.score)


def _in_rounds(basis: Basis, x: Tensor, z: Tensor, order: int) -> Search:
    """Each fit tells which candidates the next should have."""
    count = CANDIDATES + CANDIDATES_PER_COLUMN * x.shape[1]
    odds = first_odds(basis)
    found: list[Search] = []
    for _ in range(MOST_ROUNDS):
        candidates = likeliest(basis, odds, count, order)
        places, score = pursued(products(basis, candidates, x), z)
        before = min((search.score for search in found), default=math.inf)
        found.append(Search(basis, candidates, places, score))
        if score > before - LEAST_PROGRESS:
            break
        coefficients, _ = least_squares(basis, candidates[places], x, z)
        odds = learnt_odds(basis, candidates[places], on_host(coefficients.square().mean(1)))
    return min(found, key=lambda search: search.score)


def _telling(z: Tensor) -> Tensor:
    """The outputs, or random mixtures of them if they are many."""
    if (outputs := z.shape[1]) <= SEARCHED_OUTPUTS:
        return z
    signs = 2.0 * (bit_stream(0).random_raw((outputs, SEARCHED_OUTPUTS)) % 2) - 1
    return z @ torch.from_numpy(signs / math.sqrt(outputs)).to(z.device)


def least_squares(basis: Basis, terms: np.ndarray, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """The coefficients `[terms, outputs]`, and the inverse of the terms' Gram matrix."""
    gram, moments = z.new_zeros(len(terms), len(terms)), z.new_zeros(len(terms), z.shape[1])
    step = rows_at_once(terms)
    for some, outputs in zip(x.split(step), z.split(step), strict=True):
        values = products(basis, terms, some)
        gram.addmm_(values, values.T)
        moments.addmm_(values, outputs)
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(gram))
    return inverse @ moments, inverse


class Fit(NamedTuple):
    """Of outputs with a variance of 1. The last axis is theirs."""

    basis: Basis
    terms: np.ndarray
    coefficients: Tensor
    inverse: Tensor  # of the terms' Gram matrix
    residuals: Tensor  # of each row
    errors: Tensor  # what each row would be missed by, had it been left out

    @property
    def misfit(self) -> Tensor:
        return self.errors.square().mean(0)


def fitted(laws: Sequence[Law], x: Tensor, z: Tensor, order: int = MOST_ORDER) -> Fit:
    """The rows must be in random order, or each stretch of them be spread evenly."""
    search = searched(laws, x, z, order)
    basis, terms = search.basis, search.candidates[search.places]
    coefficients, inverse = least_squares(basis, terms, x, z)
    fits, leverages = [], []
    for some in x.split(rows_at_once(terms)):
        values = products(basis, terms, some)
        fits.append(values.T @ coefficients)
        leverages.append((values * (inverse @ values)).sum(0))
    residuals = z - torch.cat(fits)
    errors = residuals / (1 - torch.cat(leverages)[:, None]).clamp_min(UNSEEN)
    # Leaving out one row flatters terms that it has helped to choose, so folds choose anew.
    missed, moved = _in_folds(search, coefficients, x[:SEARCHED_ROWS], z[:SEARCHED_ROWS])
    flattery = missed.square().mean(0) / (errors[: len(missed)].square().mean(0) + EXACT)
    # Fits that agree on every row may still differ in a tail, where there is none.
    flattery = flattery.maximum(moved / (errors.square().mean(0) + EXACT))
    return Fit(
        basis, terms, coefficients, inverse, residuals, errors * flattery.clamp_min(1).sqrt()
    )


def _in_folds(search: Search, full: Tensor, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """The errors on the first rows of fits that have not seen them, and those fits' mean square
    distance from the `full` one under the distributions."""
    basis, candidates, size = search.basis, search.candidates, math.ceil(len(x) / FOLDS)
    missed, moved = [], []
    for start in range(0, min(len(x), HELD_OUT_ROWS), size):
        fold = slice(start, start + size)
        other_x, other_z = (torch.cat([each[:start], each[fold.stop :]]) for each in (x, z))
        places, _ = pursued(products(basis, candidates, other_x), _telling(other_z))
        own, _ = least_squares(basis, candidates[places], other_x, other_z)
        missed.append(z[fold] - products(basis, candidates[places], x[fold]).T @ own)
        difference = z.new_zeros(len(candidates), z.shape[1])
        difference[torch.from_numpy(places).to(z.device)] = own
        difference[torch.from_numpy(search.places).to(z.device)] -= full
        moved.append(difference.square().sum(0))
    return torch.cat(missed), torch.stack(moved).mean(0)
