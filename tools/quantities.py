"""The reference's tables of every method's quantities, from the methods' own declarations."""

import re

import torchsa
from torchsa._methods.registry import REGISTRY
from torchsa._results.measures import Measure, Method

START, END = "<!-- `make pages` writes from here -->", "<!-- to here -->"


def with_fresh_quantities(text: str) -> str:
    # A page's example may have added a method of its own.
    methods = [entry.method for entry in REGISTRY if entry.method.name in torchsa.__all__]
    tables = "\n".join(map(_table, methods))
    return re.sub(f"(?s){START}.*?{END}", lambda _: f"{START}\n\n{tables}\n{END}", text)


def _table(method: Method) -> str:
    # The same index by several estimators shares one row.
    rows: dict[tuple[str, str], list[str]] = {}
    for measure in method.measures:
        meaning = re.sub(
            r"^(\w+) by '\w+'$", r"`\1` by each of several estimators", measure.meaning
        )
        rows.setdefault((_shape(measure), meaning), []).append(f"`{measure.name}`")
    lines = [f"### `{method.name}`", "", "| Quantity | Shape | Meaning |", "|---|---|---|"]
    for (shape, meaning), names in rows.items():
        lines.append(f"| {', '.join(names)} | {shape} | {meaning} |")
    return "\n".join(lines) + "\n"


def _shape(measure: Measure) -> str:
    axes = (*measure.axes, "...") if measure.per_output else measure.axes
    return f"`[{', '.join(axes)}]`"
