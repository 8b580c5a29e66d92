"""A user's callable, and what the engine needs to know of it."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import Any

import torch
from torch import Tensor, nn

from torchsa._devices import resolve_device, resolve_dtype
from torchsa._inputs.factors import Factors
from torchsa._models.adapters import Adapter

ModelFunction = Callable[[Tensor], Any]

MOST_WRAPPERS, MOST_PARTS = 4, 64  # how deep and how wide the search for modules goes


class Model:
    """`module` is the one that the callable is, or is a method of. `modules` are all that it
    holds, also behind wrappers: they tell how large a call may be, and are left as they are."""

    def __init__(self, function: ModelFunction, factors: Factors | None = None) -> None:
        if not callable(function):
            raise ValueError(
                f"The model must be callable, not a {type(function).__name__}. It comes before the "
                "problem; wrap NumPy code, such as a predict method, in torchsa.numpy_model."
            )
        self.function, parts = function, list(_parts(function, MOST_WRAPPERS))
        self.prefers_float64 = isinstance(function, Adapter) and function.prefers_float64
        if isinstance(function, Adapter) and factors is not None:
            self.function = function.bound(factors)
        self.has_members = isinstance(function, Adapter) and function.has_members
        self.parts: dict[str, Any] = {}
        self.simulations: list[Any] = []  # whose workers a study starts and stops
        owner = getattr(function, "__self__", function)
        if isinstance(function, Adapter):
            owner, self.simulations = function.module, getattr(self.function, "simulations", [])
        self.module = owner if isinstance(owner, nn.Module) else None
        self.modules = [part for part in parts if isinstance(part, nn.Module)]
        functions = [part for part in parts if isinstance(part, FunctionType)]
        layers = [layer for module in self.modules for layer in module.modules()]
        self.is_compiled = any(map(_is_compiled, functions + layers))

    def __call__(self, x: Tensor) -> Any:
        return self.function(x)

    def placement(
        self, device: torch.device | str | None, dtype: torch.dtype | None
    ) -> tuple[torch.device, torch.dtype]:
        """The inputs' device and dtype: as asked, else the module's, else torch's defaults."""
        module = self.module
        tensors = () if module is None else itertools.chain(module.parameters(), module.buffers())
        own = next((tensor for tensor in tensors if tensor.is_floating_point()), None)
        if own is not None:
            device = own.device if device is None else device
            dtype = own.dtype if dtype is None else dtype
        return resolve_device(device), resolve_dtype(dtype)

    def activation_width(self, k: int) -> int:
        """A guess at the most values per row that the modules hold between their layers."""
        weights = [weight for module in self.modules for weight in module.parameters()]
        widths = (len(each) * (k if each.ndim > 2 else 1) for each in weights if each.ndim > 1)
        return max(widths, default=1)

    @contextmanager
    def in_eval_mode(self) -> Iterator[None]:
        """Run the module in eval mode, then leave each of its parts as it was found."""
        module = self.module
        parts = () if module is None else module.modules()
        modes = {part: part.training for part in parts if hasattr(part, "training")}
        if module is None or not any(modes.values()):
            yield
            return
        try:
            _set_mode(module, False)
            yield
        finally:
            _set_mode(module, modes.get(module, False))
            for part, training in modes.items():
                part.training = training


def _set_mode(module: nn.Module, training: bool) -> None:
    with suppress(NotImplementedError):  # an exported module has its mode built in
        module.train(training)


def _is_compiled(part: object) -> bool:
    marks = "_orig_mod", "_compiled_call_impl", "_torchdynamo_orig_callable"
    is_marked = any(getattr(part, mark, None) is not None for mark in marks)
    return is_marked or isinstance(part, torch.jit.ScriptModule)


def _parts(item: object, depth: int) -> Iterator[object]:
    """The item and what it refers to, as far as the first module on each path."""
    yield item
    if depth and not isinstance(item, nn.Module | ModuleType | type):
        for part in _referred_to(item)[:MOST_PARTS]:
            if callable(part) or (
                hasattr(part, "__dict__") and not isinstance(part, Tensor | Factors)
            ):
                yield from _parts(part, depth - 1)


def _referred_to(item: object) -> list[object]:
    if isinstance(item, MethodType):
        return [item.__self__]
    if isinstance(item, partial):
        return [item.func, *item.args, *item.keywords.values()]
    if isinstance(item, FunctionType):
        held = [*map(item.__globals__.get, item.__code__.co_names), *(item.__defaults__ or ())]
        with suppress(ValueError):  # a variable that is not assigned yet
            held += [cell.cell_contents for cell in item.__closure__ or ()]
        return held
    return list(getattr(item, "__dict__", {}).values())
