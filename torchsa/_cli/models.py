"""Loading the model of `torchsa run`, and saying where it fails."""

import logging
import sys
import traceback
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from operator import attrgetter
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import Tensor, nn

from torchsa._checks import suggestion, warn
from torchsa._cli.arguments import UsageError
from torchsa._devices import resolve_device
from torchsa._models.adapters import numpy_model
from torchsa._models.arrays import as_dict, as_outputs, joined
from torchsa._models.mistakes import HOW_IT_IS_CALLED
from torchsa._models.model import Model, ModelFunction

_PACKAGE = Path(__file__).resolve().parents[1]
_HOW_TO_EXPORT = (
    "torch.export.export(model.eval(), (x,), dynamic_shapes=({0: torch.export.Dim('rows')},))"
)


def split(model: str) -> tuple[str, str | None]:
    """The model's file, and its name in the file unless that is a .pt2."""
    if model.lower().endswith(".pt2"):
        return model, None
    path, _, name = model.rpartition(":")
    if not (path.lower().endswith(".py") and name):
        raise UsageError(
            f"The model must be FILE.py:NAME, as in model.py:f, or FILE.pt2, not {model!r}."
        )
    return path, name


@contextmanager
def loaded(
    path: str, name: str | None, k: int, numpy: bool, device: str | None, dtype: torch.dtype | None
) -> Iterator[tuple[ModelFunction, torch.dtype | None]]:
    """Yield the model, on `device`, and its inputs' dtype. Its failures name their line."""
    place = None if device is None else resolve_device(device)
    if numpy and name is None:
        raise UsageError("--numpy applies to a Python function, not a .pt2 model. Leave it out.")
    with ExitStack() as stack:
        stack.enter_context(_blaming(path, suggest_numpy=bool(name) and not numpy))
        if name is None:
            yield _exported(path, k, place, dtype)
            return
        model = _named(_imported(path, stack), path, name)
        if numpy:
            model, dtype = numpy_model(model), dtype or torch.float64
        elif (module := Model(model).module) is not None:
            module.to(device=place, dtype=dtype)
        yield model, dtype


def _imported(path: str, stack: ExitStack) -> ModuleType:
    """The file's module. Until `stack` closes, it and its siblings can be imported."""
    file, source = Path(path).resolve(), Path(path).read_bytes()
    module = ModuleType("_torchsa_model" if file.stem in sys.modules else file.stem)
    module.__file__ = str(file)
    sys.modules[module.__name__] = module
    stack.callback(sys.modules.pop, module.__name__, None)
    stack.callback(setattr, sys, "path", sys.path)
    stack.callback(setattr, sys, "argv", sys.argv)
    sys.path, sys.argv = [str(file.parent), *sys.path], [path]
    exec(compile(source, file, "exec", dont_inherit=True), vars(module))
    return module


def _named(module: ModuleType, path: str, name: str) -> Any:
    try:
        model = attrgetter(name)(module)
    except AttributeError:
        raise ValueError(f"{path} defines no {name!r}.{suggestion(name, vars(module))}") from None
    if isinstance(model, type) or not callable(model):
        kind = "class" if isinstance(model, type) else type(model).__name__
        raise ValueError(f"{path}: {name!r} is a {kind}. Name a function or a module's instance.")
    return model


@contextmanager
def _blaming(path: str, suggest_numpy: bool) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = [(f.filename, f.lineno) for f in traceback.extract_tb(error.__traceback__)]
        if isinstance(error, SyntaxError) and error.filename:
            frames.append((error.filename, error.lineno))
        own = [f"{file}, line {line}" for file, line in frames if _is_users(Path(file), path)]
        is_ours = isinstance(error, ValueError | RuntimeError) and not own
        is_ours &= Path(frames[-1][0]).resolve().is_relative_to(_PACKAGE)
        if (
            is_ours
            or isinstance(error, BrokenPipeError)
            or (isinstance(error, OSError) and not own)
        ):
            raise
        cause = f"{type(error).__name__}: {error.msg if isinstance(error, SyntaxError) else error}"
        if suggest_numpy and isinstance(error, TypeError | AttributeError) and "Tensor" in cause:
            cause += " (if the function takes a NumPy array, pass --numpy)"
        elif HOW_IT_IS_CALLED in getattr(error, "__notes__", ()):
            cause += f". {HOW_IT_IS_CALLED}"
        raise RuntimeError(f"The model failed in {own[-1] if own else path}: {cause}") from None


def _is_users(file: Path, model: str) -> bool:
    """Whether a file is the model's or lies with it, and is no library installed there."""
    resolved, folder = file.resolve(), Path(model).resolve().parent
    libraries = [_PACKAGE, Path(traceback.__file__).resolve().parent]
    return resolved == Path(model).resolve() or (
        resolved.is_relative_to(folder)
        and resolved.suffix == ".py"
        and resolved.is_file()
        and not any(map(resolved.is_relative_to, libraries))
        and not {"site-packages", "dist-packages"} & set(resolved.parts)
    )


def _exported(
    path: str, k: int, device: torch.device | None, dtype: torch.dtype | None
) -> tuple[ModelFunction, torch.dtype]:
    from torch.export.passes import move_to_device_pass

    program = _read_program(path)
    inputs = program.graph_signature.user_inputs
    examples = [node.meta.get("val") for node in program.graph.nodes if node.name in inputs]
    x = examples[0] if len(inputs) == len(examples) == 1 else None
    is_table = isinstance(x, Tensor) and x.ndim == 2 and x.is_floating_point()
    if x is None or not is_table or (isinstance(x.shape[1], int) and x.shape[1] != k):
        raise ValueError(
            f"{path} must take one floating-point tensor [rows, {k}], a column for each factor, "
            f"but takes {[list(getattr(example, 'shape', ())) for example in examples]}."
        )
    if dtype not in (None, x.dtype):
        raise ValueError(f"{path} was exported for {x.dtype}. Leave out --dtype.")
    module = (move_to_device_pass(program, device) if device else program).module()
    if isinstance(rows := x.shape[0], int):
        warn(f"{path} takes {rows:,} rows at a time. It runs faster from {_HOW_TO_EXPORT}.")
        return _Rebatched(module, rows, rows), x.dtype
    bounds = program.range_constraints[rows.node.expr]
    fewest, most = int(bounds.lower), int(min(bounds.upper, sys.maxsize))
    is_free = fewest <= 2 and most > 2**31  # torch lets one row pass for two
    return module if is_free else _Rebatched(module, fewest, most), x.dtype


def _read_program(path: str) -> "torch.export.ExportedProgram":
    logger = logging.getLogger("torch.export")  # it prints a traceback of its own
    with open(path, "rb") as file:
        was_disabled, logger.disabled = logger.disabled, True
        try:
            return torch.export.load(file)
        except Exception as error:  # of any layer, from the zip archive to the graph
            cause = error if zipfile.is_zipfile(path) else "it is not an archive"
            if "cuda" in str(error).lower() and not torch.cuda.is_available():
                raise ValueError(
                    f"{path} was exported on a GPU, and there is none here ({cause}). Export it "
                    "again from model.cpu(): that file also runs on a GPU, with --device."
                ) from None
            raise ValueError(
                f"{path} cannot be loaded ({cause}). Write it with torch.export.save from "
                f"{_HOW_TO_EXPORT}, under this version of torch."
            ) from None
        finally:
            logger.disabled = was_disabled


class _Rebatched(nn.Module):
    """Serves any number of rows with a module that takes only `fewest` to `most`."""

    def __init__(self, module: nn.Module, fewest: int, most: int) -> None:
        super().__init__()
        self.module, self.fewest, self.most = module, fewest, most

    def forward(self, x: Tensor) -> Tensor | dict[str, Tensor]:
        outputs, keys = [], None
        for part in x.split(self.most):
            padded = torch.cat([part, part[-1:].expand(max(self.fewest - len(part), 0), -1)])
            if isinstance(y := self.module(padded), Mapping):
                y, keys = joined(y, len(padded), keys)
            outputs.append(as_outputs(y, len(padded))[: len(part)])
        return as_dict(torch.cat(outputs), keys) if keys else torch.cat(outputs)
