"""Argument checks, size limits and warnings, shared by every layer."""

import difflib
import importlib
import math
import numbers
import sys
import warnings
from collections.abc import Collection, Iterable
from types import FrameType, ModuleType
from typing import Any

from torchsa._wording import option

MAX_FACTORS = 100_000  # each with a name and an index
MAX_COLUMNS = 2**24  # with the elements of fields
MAX_POINTS = 2**30  # Sobol' points have 30 bits
MAX_REPLICATES = 1024
MAX_BYTES = 4 * 2**30  # of any one thing that has to be held whole


def whole_number(name: str, value: Any, minimum: int = 1, maximum: int | None = None) -> int:
    """Return `value` as an int within the bounds. Floats such as 1e6 count if they are whole."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not (isinstance(value, numbers.Integral) or float(value).is_integer()):
        raise ValueError(f"{option(name)} must be a whole number, not {value!r}.")
    if value < minimum:
        raise ValueError(f"{option(name)} must be at least {minimum:,}, not {int(value):,}.")
    if maximum is not None and value > maximum:
        raise ValueError(f"{option(name)} is {int(value):,}, past the limit of {maximum:,}.")
    return int(value)


def number_between(name: str, value: Any, low: float, high: float = math.inf) -> float:
    """Return `value` as a float strictly between the bounds."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not low < float(value) < high
    ):
        wanted = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ValueError(f"{option(name)} must be a number {wanted}, not {value!r}.")
    return float(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{option(name)} must be one of {listing(choices, 12)}, not {value!r}."
            + suggestion(value, choices)
        )
    return value


def switch(name: str, value: Any, *, may_be_none: bool = False) -> Any:
    """Return `value` as a bool, or as None if it may be that."""
    if value not in (True, False) and not (may_be_none and value is None):
        wanted = "True, False or None" if may_be_none else "True or False"
        raise ValueError(f"{name} must be {wanted}, not {value!r}.")
    return None if value is None else bool(value)


def known_keywords(given: Iterable[str], known: Collection[str], kind: str = "option") -> None:
    """Refuse a keyword that is not known, as Python would."""
    for name in given:
        if name not in known:
            raise TypeError(f"There is no {kind} {name!r}." + suggestion(name, known))


def suggestion(value: Any, choices: Iterable[str]) -> str:
    """A sentence that names the closest choice, or nothing."""
    close = difflib.get_close_matches(str(value), list(choices), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def listing(items: Iterable[Any], most: int = 5) -> str:
    """The first few items for a message, and how many are left out."""
    items = list(items)
    shown = ", ".join(map(repr, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def require_fits(what: str, size_in_bytes: int, remedy: str) -> None:
    """Refuse an allocation past the limit, before it is made."""
    if size_in_bytes > MAX_BYTES:
        raise ValueError(
            f"{what} would take {size_in_bytes / 2**30:,.1f} GiB, past the limit of "
            f"{MAX_BYTES / 2**30:g} GiB. {remedy}"
        )


def optional_module(name: str, extra: str) -> ModuleType:
    """Import a module that only an extra installs."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        package = name.partition(".")[0]
        raise ImportError(
            f"This needs {package}: run `pip install {package}`, or install torchsa with its "
            f"[{extra}] extra."
        ) from error


def warn(message: str) -> None:
    """Issue a UserWarning that points at the first caller outside the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "torchsa":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
