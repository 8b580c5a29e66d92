"""Variance-based global sensitivity analysis in PyTorch."""

from torchsa import functions
from torchsa._engine.model import numpy_model
from torchsa._inputs.distributions import (
    Beta,
    Categorical,
    Constant,
    Empirical,
    Gamma,
    Integer,
    LogNormal,
    LogUniform,
    Normal,
    Triangular,
    TruncatedNormal,
    Uniform,
    Weibull,
)
from torchsa._inputs.problem import Problem
from torchsa._methods.sobol.design import SobolDesign
from torchsa._methods.sobol.run import sobol
from torchsa._results.result import Result
from torchsa._version import __version__ as __version__

__all__ = [
    "Beta",
    "Categorical",
    "Constant",
    "Empirical",
    "Gamma",
    "Integer",
    "LogNormal",
    "LogUniform",
    "Normal",
    "Problem",
    "Result",
    "SobolDesign",
    "Triangular",
    "TruncatedNormal",
    "Uniform",
    "Weibull",
    "functions",
    "numpy_model",
    "sobol",
]
