"""Text for people. A message names an option or a method in its reader's own terms."""

from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from typing import Any

LONGEST_LABEL = 40

# The flag of each keyword, while the command line is the reader.
FLAGS: ContextVar[Mapping[str, str] | None] = ContextVar("flags", default=None)


def option(name: str, value: Any = None) -> str:
    """An option, with any value, as the reader would type it."""
    if flag := (FLAGS.get() or {}).get(name):
        is_switch = value is None or isinstance(value, bool)
        return flag if is_switch else f"{flag} {str(value).removeprefix('torch.')}"
    return name if value is None else f"{name}={value!r}"


def method(name: str) -> str:
    return either(f"{name}()", f"the {name} method")


def either(in_python: str, on_command_line: str) -> str:
    return in_python if FLAGS.get() is None else on_command_line


def shortened(label: object) -> str:
    text = " ".join(str(label).splitlines())
    return text if len(text) <= LONGEST_LABEL else f"{text[: LONGEST_LABEL - 13]}...{text[-10:]}"


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lines with the first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "   ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
        for label, *cells in rows
    ]
