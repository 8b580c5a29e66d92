"""A Griffe extension that shows a default's value in the API, where the code has its name."""

import importlib
from typing import Any

import griffe


class DefaultValues(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        for parameter in func.parameters:
            if isinstance(parameter.default, griffe.ExprName) and parameter.default.name.isupper():
                module = importlib.import_module(func.module.path)
                parameter.default = repr(getattr(module, parameter.default.name))
