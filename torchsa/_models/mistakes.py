"""Signs that a model, or its modules, are not called in the way that their author expects."""

import inspect
from collections.abc import Callable, Collection, Iterable
from typing import Any

from torch import nn

from torchsa._checks import listing

# What code raises when it takes a tensor for a tuple, a dict, a frame or one run's values.
MISREADINGS = TypeError, ValueError, IndexError, KeyError, AttributeError
HOW_IT_IS_CALLED = (
    "A model gets one tensor [rows, k], whose columns are `a, b, c = x.T`. Wrap a function of "
    "factors by name in torchsa.named_model, and one of a data frame in torchsa.frame_model."
)
FIELDS_ARE_FLAT = "To get a field as [rows, *shape], wrap the model in torchsa.named_model."


def signature_of(function: Callable[..., Any]) -> inspect.Signature | None:
    """That of a function or of a module's `forward`. Built-in code may have none."""
    try:
        own = function.forward if isinstance(function, nn.Module) else function
        return inspect.signature(own, follow_wrapped=False)
    except (TypeError, ValueError):
        return None


def refuse_named_arguments(function: Callable[..., Any], names: Collection[str]) -> None:
    """With defaults, `f(a, b=1.0)` would take all the columns for `a`, and raise nothing."""
    signature = signature_of(function)
    arguments = list(signature.parameters) if signature else []
    named = [name for name in arguments if name in names]
    if len(named) > 1 and arguments[0] in named:
        raise ValueError(
            f"The model's arguments {listing(named)} are factors, but it would get all of them as "
            f"one tensor in {named[0]!r}. Pass torchsa.named_model(model)."
        )


def defaults_note(function: Callable[..., Any], k: int, output_shape: tuple[int, ...]) -> list[str]:
    """The same mistake under other names shows as an argument, and an output, for each factor."""
    signature = signature_of(function) if k > 1 and output_shape == (k,) else None
    rest = list(signature.parameters.values())[1:] if signature else []
    if len(rest) != k - 1 or not rest or any(type(p.default) not in (int, float) for p in rest):
        return []
    return [
        f"The model got all factors in its first argument, and {listing(p.name for p in rest)} "
        "kept their defaults. If those are factors, name them so and use torchsa.named_model."
    ]


def training_notes(modules: Iterable[tuple[str, nn.Module]]) -> list[str]:
    """A note on the modules that have layers in training mode to which the mode matters."""
    holders: dict[nn.Module, str] = {}  # each such layer's first module
    for name, module in modules:
        for layer in filter(_acts_as_in_training, module.modules()):
            holders.setdefault(layer, name)
    if not holders:
        return []
    first, *others = dict.fromkeys(holders.values())
    kinds = dict.fromkeys(type(layer).__name__ for layer in holders)
    note = (
        f"The module {first!r} is in training mode, which changes its {', '.join(kinds)}, "
        "and was left so. Call its eval() first, unless that is meant."
    )
    return [f"{note} The same goes for {listing(others)}." if others else note]


def _acts_as_in_training(layer: nn.Module) -> bool:
    if not getattr(layer, "training", False):
        return False
    methods = (inspect.getattr_static(type(layer), name, None) for name in ("forward", "__call__"))
    return any(inspect.isfunction(m) and "training" in m.__code__.co_names for m in methods)
