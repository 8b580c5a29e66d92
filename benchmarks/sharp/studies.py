"""Running one method on one model for many seeds, and keeping what it found and what it cost."""

import multiprocessing.pool
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor, nn

import torchsa as sa
from benchmarks.sharp.held_out import HELD_OUT, network

INDICES = ("first_order", "total_order")
GRADIENT_COST = 3  # in runs, with its own forward pass
PROCESSES = 2
NETWORK_SEED = 1  # of the weights: not the default, which the estimators were tuned on
Pool = multiprocessing.pool.Pool
Subject = str | tuple[int, float]  # a held-out function's name, or a network's k and decay


class Method(NamedTuple):
    """A function of torchsa, by name, and its options."""

    name: str
    options: dict[str, Any]

    def given(self, **options: Any) -> "Method":
        return Method(self.name, self.options | options)

    def __str__(self) -> str:
        options = ", ".join(f"{key}={value!r}" for key, value in self.options.items())
        return f"`{self.name}({options})`".replace("'", '"')


PLAIN, FITTED = Method("sobol", {}), Method("sobol", {"estimator": "fitted"})
BLACK_BOX, AUTOMATIC = Method("indices", {"gradients": False}), Method("indices", {})


class Findings(NamedTuple):
    """Of one study, or of many along a first axis. Indices are `[first or total, factors]`."""

    errors: np.ndarray
    lows: np.ndarray  # the ends of the 95% intervals, less the exact index
    highs: np.ndarray
    cost: np.ndarray
    gradients: np.ndarray
    converged: np.ndarray

    @classmethod
    def stacked(cls, studies: Sequence[Sequence[Any]]) -> "Findings":
        return cls(*map(np.array, zip(*studies, strict=True)))


class Meter:
    """Counts the rows that a model is given, trial calls included."""

    def __init__(self) -> None:
        self.runs = self.gradients = 0

    @contextmanager
    def watching(self, model: Any) -> Iterator[Any]:
        """A module gets a hook, since a wrapper would hide it from the shortcut."""
        if isinstance(model, nn.Module):
            with model.register_forward_pre_hook(lambda _, inputs: self._count(*inputs)):
                yield model
        else:
            yield lambda x: self._count(x) or model(x)

    def _count(self, x: Tensor) -> None:
        if x.requires_grad:
            self.gradients += len(x)
        else:
            self.runs += len(x)


@cache
def model_of(subject: Subject) -> Any:
    return HELD_OUT[subject] if isinstance(subject, str) else network(*subject, seed=NETWORK_SEED)


@cache
def exact_of(subject: Subject) -> np.ndarray:
    return np.array([getattr(model_of(subject), name).numpy() for name in INDICES])


def size_of(subject: Subject) -> int:
    return len(model_of(subject).problem)


def title_of(subject: Subject) -> str:
    return subject if isinstance(subject, str) else "Network, k={:,}, decay {:g}".format(*subject)


def study(subject: Subject, method: Method, seed: int) -> Findings:
    """Held-out functions run in float64, so that rounding is no part of their errors.

    The cost is the larger of what the model saw and what the result reports.
    """
    f, exact, meter = model_of(subject), exact_of(subject), Meter()
    dtype = torch.float64 if isinstance(subject, str) else torch.float32
    with meter.watching(f) as model, warnings.catch_warnings(action="ignore"):
        result = getattr(sa, method.name)(
            model, f.problem, seed=seed, dtype=dtype, progress=False, **method.options
        )
    gradients = result.gradient_evaluations if method.name == "indices" else 0
    cost = max(
        meter.runs + GRADIENT_COST * meter.gradients, result.evaluations + GRADIENT_COST * gradients
    )
    values = [[getattr(result, name), *result.interval(name)] for name in INDICES]
    errors, lows, highs = (
        np.array([[x.numpy() for x in row] for row in values]).swapaxes(0, 1) - exact
    )
    return Findings(errors, lows, highs, cost, max(gradients, meter.gradients), result.converged)


def studies(pool: Pool, subject: Subject, method: Method, seeds: range) -> Findings | None:
    """One study for each seed, or None if torchsa refuses the call, as for too small a budget."""
    try:
        return Findings.stacked(pool.map(partial(study, subject, method), seeds))
    except ValueError as error:
        print(f"{title_of(subject)}, {method}: {error}", file=sys.stderr)
        return None


def new_pool() -> Pool:
    """Processes of one thread each, which serve small studies better than threads do."""
    with patch.dict(os.environ, OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1"):
        return multiprocessing.get_context("spawn").Pool(PROCESSES)
