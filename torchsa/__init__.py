"""Variance-based global sensitivity analysis in PyTorch."""

from torchsa import functions
from torchsa._api.problem import Problem
from torchsa._api.result import Result
from torchsa._inputs.copula import GaussianCopula
from torchsa._inputs.distributions import (
    Beta,
    Categorical,
    Constant,
    Distribution,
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
from torchsa._inputs.field import Field
from torchsa._inputs.seed import Seed
from torchsa._methods.chaos.run import chaos
from torchsa._methods.components import anova_components
from torchsa._methods.decisions.fixing_error import fixing_error
from torchsa._methods.decisions.outcomes import FactorFixing, VarianceCutting
from torchsa._methods.decisions.selection import factor_fixing, variance_cutting
from torchsa._methods.dependent.shapley import ShapleyDesign, shapley
from torchsa._methods.dgsm import dgsm
from torchsa._methods.distribution import output_distribution
from torchsa._methods.fourier.efast import EFASTDesign, efast
from torchsa._methods.fourier.fast import FASTDesign, fast
from torchsa._methods.fourier.rbd import RBDDesign, rbd
from torchsa._methods.given.delta import delta
from torchsa._methods.given.from_data import from_data
from torchsa._methods.given.hsic import hsic
from torchsa._methods.given.pawn import pawn
from torchsa._methods.given.transport import transport
from torchsa._methods.indices.run import indices
from torchsa._methods.mapping import factor_mapping
from torchsa._methods.morris import MorrisDesign, morris
from torchsa._methods.registry import load
from torchsa._methods.sobol.design import SobolDesign
from torchsa._methods.sobol.run import sobol
from torchsa._models.adapters import frame_model, named_model, numpy_model
from torchsa._models.ensemble import ensemble
from torchsa._models.simulator import simulator
from torchsa._results.dimension import EffectiveDimension
from torchsa._results.ranking import Ranking
from torchsa._version import __version__ as __version__

__all__ = [
    "Beta",
    "Categorical",
    "Constant",
    "Distribution",
    "EFASTDesign",
    "EffectiveDimension",
    "Empirical",
    "FASTDesign",
    "FactorFixing",
    "Field",
    "Gamma",
    "GaussianCopula",
    "Integer",
    "LogNormal",
    "LogUniform",
    "MorrisDesign",
    "Normal",
    "Problem",
    "RBDDesign",
    "Ranking",
    "Result",
    "Seed",
    "ShapleyDesign",
    "SobolDesign",
    "Triangular",
    "TruncatedNormal",
    "Uniform",
    "VarianceCutting",
    "Weibull",
    "anova_components",
    "chaos",
    "delta",
    "dgsm",
    "efast",
    "ensemble",
    "factor_fixing",
    "factor_mapping",
    "fast",
    "fixing_error",
    "frame_model",
    "from_data",
    "functions",
    "hsic",
    "indices",
    "load",
    "morris",
    "named_model",
    "numpy_model",
    "output_distribution",
    "pawn",
    "rbd",
    "shapley",
    "simulator",
    "sobol",
    "transport",
    "variance_cutting",
]
