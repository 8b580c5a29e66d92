"""Reading a problem from a SALib parameter file, a TOML file or a table with a header."""

import inspect
import os
import re
import tomllib
from collections.abc import Iterable
from functools import cache
from typing import Any

from torchsa._checks import listing, one_of, suggestion, whole_number
from torchsa._inputs import distributions as d
from torchsa._inputs.factors import Factors
from torchsa._io.cells import NumberReader, is_missing, is_number, is_word, keyword, unescaped
from torchsa._io.rows import filled_width, open_sheet
from torchsa._io.salib import CONVENTIONS, groups_from_labels, salib_distribution
from torchsa._io.sources import FilePath, Row, located, require_size, text_lines

MAX_PROBLEM_BYTES = 32 * 2**20
TOML_VERSION = 1

_FAMILIES: dict[str, type] = {
    name: family
    for family, names in {
        d.Uniform: "uniform unif",
        d.Normal: "normal norm gaussian",
        d.TruncatedNormal: "truncatednormal truncnorm truncnormal",
        d.LogNormal: "lognormal lognorm",
        d.LogUniform: "loguniform logunif",
        d.Triangular: "triangular triang triangle",
        d.Beta: "beta",
        d.Gamma: "gamma",
        d.Weibull: "weibull",
        d.Integer: "integer int",
        d.Categorical: "categorical",
        d.Empirical: "empirical",
        d.Constant: "constant",
    }.items()
    for name in names.split()
}
# Each column or TOML key by its `keyword`; the first of a line is the meaning.
_MEANINGS = {
    synonym: synonyms.split()[0]
    for synonyms in (
        "name names factor factorname parameter parametername param variable variablename input",
        "group groups groupname",
        "distribution distributions dist dists",
        "low lower lowerbound lowerlimit lb min minimum",
        "high upper upperbound upperlimit ub max maximum",
        "std sd stdev stddev standarddeviation",
        "mode peak",
        "location loc",
        "probabilities probs",
        "note notes comment comments remark remarks description unit units source reference "
        "nominal default",
        *("mean", "mu", "sigma", "alpha", "beta", "shape", "scale", "value", "values"),
    )
    for synonym in synonyms.split()
}
_SALIB_COLUMNS = ["name", "low", "high", "group", "distribution"]
_signature = cache(inspect.signature)


def read_problem(
    path: FilePath, *, decimal: str | None = None, delimiter: str | None = None
) -> Factors:
    """Read a problem from a file.

    Args:
        path: A `.toml` file; a text or xlsx table with a header; or SALib's parameter file, whose
            rows are `name low high [group [distribution]]`.
        decimal: "." or ",", to settle numbers such as `1,234` in a table.
        delimiter: The table's delimiter; None detects it.

    Raises:
        ValueError: With the file, the line or factor, the cause and the remedy.
        OSError: If the file cannot be opened.
    """
    with located(path):
        require_size("the file", os.path.getsize(path), MAX_PROBLEM_BYTES)
        if os.fspath(path).lower().endswith(".toml"):
            return _from_toml(tomllib.loads("\n".join(text for _, text in text_lines(path))))
        sheet = open_sheet(path, decimal, delimiter)
        return _from_rows([row for row in sheet.rows if any(row[1])], sheet.numbers)


def _from_toml(document: dict[str, Any]) -> Factors:
    if whole_number("version", document.get("version", 1)) > TOML_VERSION:
        raise ValueError(
            f"the file has version {document['version']}, and this torchsa reads up to "
            f"{TOML_VERSION}. Upgrade torchsa."
        )
    for key, section in document.items():
        one_of("a top-level key", key, ("factors", "groups", "version"))
        if key != "version" and not isinstance(section, dict):
            raise ValueError(f"write a [{key}] section, with one `name = ...` line for each.")
    factors = {}
    for name, entry in document.get("factors", {}).items():
        with located(f"factor {name!r}"):
            if isinstance(entry, list) and len(entry) == 2:
                entry = {"low": entry[0], "high": entry[1]}
            if not isinstance(entry, dict):
                raise ValueError(
                    f'write [low, high] or {{distribution = "...", ...}}, not {entry!r}.'
                )
            factors[name] = _distribution(dict(zip(_meanings(entry), entry.values(), strict=True)))
    return Factors(factors, document.get("groups"))


def _meanings(keys: Iterable[str]) -> list[str]:
    """What each column or key stands for; "" for a column without a name."""
    meanings: list[str] = []
    for key in keys:
        meaning = _MEANINGS.get(keyword(key), "")
        if keyword(key) and not meaning:
            hint = suggestion(keyword(key), _MEANINGS) or " Call it 'note' to have it skipped."
            raise ValueError(f"{key!r} is not a known column or parameter.{hint}")
        if meaning in meanings and meaning not in ("", "note"):
            raise ValueError(f"{key!r} gives {meaning!r} a second time. Remove one.")
        meanings.append(meaning)
    return meanings


def _distribution(fields: dict[str, Any]) -> Any:
    """The distribution named in `fields` (uniform if none is), with the rest as its parameters."""
    fields.pop("note", None)
    name = keyword(str(fields.pop("distribution", "uniform")))
    if name not in _FAMILIES:
        known = dict.fromkeys(family.__name__.lower() for family in _FAMILIES.values())
        raise ValueError(
            f"the distribution {name!r} is none of {', '.join(known)}.{suggestion(name, known)}"
        )
    wanted = _signature(_FAMILIES[name]).parameters
    for greek, plain in (("mu", "mean"), ("sigma", "std")):
        if greek in fields and plain in wanted and plain not in fields:
            fields[plain] = fields.pop(greek)
    extra = [key for key in fields if key not in wanted]
    absent = [key for key, p in wanted.items() if p.default is p.empty and key not in fields]
    if extra or absent:
        fault = f"not {listing(extra)}" if extra else f"but has no {listing(absent)}"
        raise ValueError(
            f"the distribution {name!r} takes {listing(wanted)}, {fault}. "
            "Correct the parameters, or name another distribution."
        )
    return _FAMILIES[name](**fields)


def _from_rows(rows: list[Row], numbers: NumberReader) -> Factors:
    columns, rows = _columns(rows)
    if not rows:
        raise ValueError("the file holds no factors. Write one `name low high` row for each.")
    factors, labels = {}, []
    for line, cells in rows:
        fields = _fields(line, cells, columns, numbers)
        name, group = unescaped(fields.pop("name", "")), unescaped(fields.pop("group", ""))
        dist = fields.get("distribution", "unif")
        with located(f"line {line}, factor {name!r}"):
            if not name or name in factors:
                raise ValueError("give each factor a name of its own.")
            is_parameter = is_number(group) and not group.isdigit()
            is_family = keyword(group) in _FAMILIES and group != name
            if "distribution" not in fields and (is_family or is_parameter):
                raise ValueError(
                    f"{group!r} is in the group column, but seems to describe the distribution. "
                    "Write the row as `name low high NA distribution`, or use a table with a "
                    "header. If it is a group, give the distribution too: unif."
                )
            if columns is None or (columns == _SALIB_COLUMNS and dist.lower() in CONVENTIONS):
                bounds = [fields[key] for key in ("low", "high") if key in fields]
                factors[name] = salib_distribution(dist, bounds)
            else:
                factors[name] = _distribution(fields)
        labels.append((name, group))
    numbers.finish()
    return Factors(factors, groups_from_labels(labels))


def _columns(rows: list[Row]) -> tuple[list[str] | None, list[Row]]:
    """The header's meanings (None without a header) and the rows below it."""
    for i, (line, cells) in enumerate(rows[:20]):
        known = {_MEANINGS.get(keyword(cell)) for cell in cells} - {None}
        if len(known) > 1 and not any(map(is_number, cells)):
            # Rows with a name and numbers are factors, never a title.
            if any(len(row) > 2 and all(map(is_number, row[1:3])) for _, row in rows[:i]):
                break
            with located(f"line {line}"):
                columns = _meanings(cells[: filled_width(cells)])
                if "name" not in columns and columns[0]:
                    raise ValueError("the header needs a column called 'name'.")
            if "name" not in columns:  # pandas leaves its index unnamed
                columns[0] = "name"
            return columns, rows[i + 1 :]
    return None, rows


def _fields(
    line: int, cells: list[str], columns: list[str] | None, numbers: NumberReader
) -> dict[str, Any]:
    """A row's filled cells by their meaning, with the parameters as numbers."""
    if columns is None:
        filled = [i for i, cell in enumerate(cells) if cell]
        if len(filled) < 3 or not cells[0] or is_word(cells[filled[1]]):
            raise ValueError(
                f"line {line}: expected a name and two numbers, or a header such as "
                f"`name low high`, not {listing(cells)}. Put a name with spaces in quotes, and "
                "start a line of notes with #."
            )
        cells = [cells[i] for i in filled[:3]] + cells[filled[2] + 1 :]  # tabs may align columns
        columns = _SALIB_COLUMNS
    fields: dict[str, Any] = {}
    for i, cell in enumerate(cells):
        key = columns[i] if i < len(columns) else ""
        if key == "note" or not cell or (key != "name" and is_missing(cell)):
            continue
        if not key and (i > 0 or not cell.isdigit()):  # a first column may number the rows
            raise ValueError(
                f"line {line}: {cell!r} is in column {i + 1}, which has no name. Remove it, or "
                "name every column in a header."
            )
        if key in ("name", "group", "distribution"):
            fields[key] = cell
        elif key in ("values", "probabilities"):
            items = cell.strip("[]() ")
            parts = re.split(r"\s*[;|]\s*|,?\s+" if re.search(r"[;|\s]", items) else ",", items)
            fields[key] = [_number(part, line, key, numbers) for part in parts]
        elif key:
            fields[key] = _number(cell, line, key, numbers)
    return fields


def _number(cell: str, line: int, key: str, numbers: NumberReader) -> float:
    value = numbers.read(cell, line)
    if value is None:
        raise ValueError(f"line {line}: {key} must be a plain number, not {cell!r}.")
    return value
