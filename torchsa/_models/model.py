"""A user's callable, and what the engine needs to know of it."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import torch
from torch import Tensor, nn

from torchsa._devices import resolve_device, resolve_dtype
from torchsa._inputs.factors import Factors
from torchsa._models import mistakes
from torchsa._models.adapters import Adapter, module_of
from torchsa._models.arrays import joined
from torchsa._models.labels import Shape

ModelFunction = Callable[[Tensor], Any]

MOST_WRAPPERS, MOST_PARTS = 4, 64  # how deep and how wide the search for modules goes


class Model:
    """`module` is the one that the callable is, or is a method of. `modules` are all that it
    holds, also behind wrappers: they tell how large a call may be, and are left as they are.

    A dict of outputs is joined into one tensor, and `parts` then has its keys and shapes. Models
    whose outputs must line up, as an ensemble's members, share one `parts`.
    """

    def __init__(self, function: ModelFunction, factors: Factors | None = None) -> None:
        if not callable(function):
            raise ValueError(
                f"The model must be callable, not a {type(function).__name__}. It comes before the "
                "problem; wrap NumPy code, such as a predict method, in torchsa.numpy_model."
            )
        self.function, self.module = function, module_of(function)
        self.has_members = isinstance(function, Adapter) and function.has_members
        if isinstance(function, Adapter) and factors is not None:
            self.function = function.bound(factors)
        elif factors is not None:
            mistakes.refuse_named_arguments(function, factors.declared)
        held = list(_held("model", function, MOST_WRAPPERS + isinstance(function, Adapter)))
        adapters = (each for _, each in held if isinstance(each, Adapter))  # the outermost first
        self.prefers_float64 = next(adapters, Adapter).prefers_float64
        self._module_names = {each: name for name, each in held if isinstance(each, nn.Module)}
        self.modules = list(self._module_names)
        functions = [each for _, each in held if isinstance(each, FunctionType)]
        layers = [layer for module in self.modules for layer in module.modules()]
        self.is_compiled = any(map(_is_compiled, functions + layers))
        bound = self.function if isinstance(function, Adapter) else None
        self.parts: dict[str, Shape] = getattr(bound, "parts", {})
        self.simulations: list[Any] = getattr(bound, "simulations", [])  # that a study must open
        self._has_fields = factors is not None and factors.layout.has_fields
        self._needs_explaining = not isinstance(function, Adapter)  # until a call has worked

    def __call__(self, x: Tensor) -> Any:
        rows = x.shape[0]
        try:
            value = self.function(x)
        except mistakes.MISREADINGS as error:
            if self._needs_explaining or "values to unpack" in str(error):
                error.add_note(mistakes.HOW_IT_IS_CALLED)
            raise
        except RuntimeError as error:
            if self._needs_explaining and self._has_fields:
                error.add_note(mistakes.FIELDS_ARE_FLAT)
            raise
        self._needs_explaining = False
        if isinstance(value, Mapping):
            value, parts = joined(value, rows, self.parts)
            self.parts.update(parts)
        return value

    def notes(self, k: int, output_shape: Shape) -> list[str]:
        """What may not be meant, as seen after the first calls."""
        notes = mistakes.training_notes([(name, m) for m, name in self._module_names.items()])
        return notes + mistakes.defaults_note(self.function, k, output_shape)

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


def _held(name: str, item: object, depth: int) -> Iterator[tuple[str, object]]:
    """The item and what it refers to, by name, as far as the first module on each path."""
    yield name, item
    if depth and not isinstance(item, nn.Module | ModuleType | type):
        parts = ((key or name, part) for key, part in _referred_to(item))
        found = (each for key, part in parts for each in _candidates(key, part))
        for key, part in itertools.islice(found, MOST_PARTS):
            yield from _held(key, part, depth - 1)


def _candidates(name: str, item: object) -> list[tuple[str, object]]:
    """The item if it may hold a module, or the callables in a list or a dict."""
    if isinstance(item, list | tuple | dict) and not callable(item):
        pairs = item.items() if isinstance(item, dict) else enumerate(item)
        firsts = itertools.islice(pairs, MOST_PARTS)
        return [(f"{name}[{key}]", each) for key, each in firsts if callable(each)]
    is_object = hasattr(item, "__dict__") and not isinstance(item, Tensor | Factors)
    return [(name, item)] if callable(item) or is_object else []


def _referred_to(item: object) -> list[tuple[str | None, object]]:
    """Each with the name of its variable, if it has one."""
    if isinstance(item, MethodType):
        return [(None, item.__self__)]
    if isinstance(item, partial):
        return [*((None, each) for each in (item.func, *item.args)), *item.keywords.items()]
    if isinstance(item, FunctionType):
        code, defaults, held = item.__code__, item.__defaults__ or (), []
        for name, cell in zip(code.co_freevars, item.__closure__ or (), strict=True):
            with suppress(ValueError):  # a variable that is not assigned yet
                held.append((name, cell.cell_contents))
        held += zip(code.co_varnames[: code.co_argcount][::-1], defaults[::-1], strict=False)
        names = list(dict.fromkeys(_names_in(code)))
        held += [(name, item.__globals__.get(name)) for name in names]
        for imported in [vars(each) for _, each in held if isinstance(each, ModuleType)]:
            held += [(n, imported[n]) for n in names if isinstance(imported.get(n), nn.Module)]
        return [*held]
    return list(getattr(item, "__dict__", {}).items())


def _names_in(code: CodeType) -> Iterator[str]:
    """The globals and attributes that code uses, also in its inner functions and generators."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
