"""Test functions, each with its problem and its exact indices."""

from torchsa.functions._analytic import b, g, g_star, ishigami, k, linear, product
from torchsa.functions._function import Function
from torchsa.functions._simulators import borehole, infection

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
    "product",
]
