"""Test functions, each with its problem and its exact indices."""

from torchsa.functions._analytic import b, g, g_star, ishigami, k, linear, product
from torchsa.functions._engineering import piston, wing_weight
from torchsa.functions._function import Function
from torchsa.functions._network import relu_network
from torchsa.functions._simulators import borehole, infection
from torchsa.functions._steps import steps

__all__ = [
    "Function",
    "b",
    "borehole",
    "g",
    "g_star",
    "infection",
    "ishigami",
    "k",
    "linear",
    "piston",
    "product",
    "relu_network",
    "steps",
    "wing_weight",
]
