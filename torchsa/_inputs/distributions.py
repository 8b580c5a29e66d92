"""Every distribution, and how to get one from what a user gives or a file holds."""

import reprlib
import sys
from typing import Any

import numpy as np
import torch

from torchsa._inputs.base import Distribution
from torchsa._inputs.continuous import (
    Beta,
    Gamma,
    LogNormal,
    LogUniform,
    Normal,
    Triangular,
    TruncatedNormal,
    Uniform,
    Weibull,
)
from torchsa._inputs.discrete import Categorical, Constant, Empirical, Integer
from torchsa._inputs.foreign import Described
from torchsa._inputs.from_scipy import Scipy, from_scipy
from torchsa._inputs.from_torch import from_torch
from torchsa._inputs.seed import Seed

BOUNDED = Beta, LogUniform, Triangular, TruncatedNormal, Uniform
UNBOUNDED = Gamma, LogNormal, Normal, Weibull
DISCRETE = Categorical, Constant, Empirical, Integer, Seed
FAMILIES = {family.__name__: family for family in (*BOUNDED, *UNBOUNDED, *DISCRETE, Scipy)}


def as_distribution(given: Any) -> Distribution:
    """Read one of our distributions, a (low, high) pair, or a SciPy or torch distribution."""
    if isinstance(given, Distribution):
        return given
    if isinstance(given, np.ndarray | torch.Tensor):
        given = given.tolist()
    if isinstance(given, tuple | list) and len(given) == 2:
        return Uniform(*given)
    if isinstance(given, torch.distributions.Distribution):
        return from_torch(given)
    if "scipy.stats" in sys.modules and (converted := from_scipy(given)):
        return converted
    raise ValueError(
        f"{reprlib.repr(given)} is not a distribution. Give a (low, high) pair, a distribution "
        "such as Normal(0, 1), Constant(value) or Categorical(values), or a univariate one from "
        "SciPy or torch."
    )


def from_record(record: dict[str, Any]) -> Distribution:
    """The inverse of `Distribution._record`."""
    parameters = dict(record)
    family = parameters.pop("family", None)
    if family == "Described":
        return Described(dict(record))
    if family not in FAMILIES:
        raise ValueError(f"the stored distribution {family!r} is unknown. Upgrade torchsa.")
    build: Any = FAMILIES[family]
    return build(**{key: float(x) if x in ("inf", "-inf") else x for key, x in parameters.items()})
