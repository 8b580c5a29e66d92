"""Reading a problem from a SALib parameter file, a TOML file or a table with a header."""

import os
import tomllib
from typing import Any

from torchsa._checks import one_of, whole_number
from torchsa._inputs.copula import GaussianCopula
from torchsa._inputs.factors import Factors
from torchsa._io.problem_fields import distribution_of, meanings_of
from torchsa._io.problem_table import problem_from_sheet
from torchsa._io.rows import open_sheet
from torchsa._io.sources import FilePath, located, require_size, text_lines

MAX_PROBLEM_BYTES = 32 * 2**20
TOML_VERSION = 2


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
        problem = problem_from_sheet(sheet)
    sheet.remarks.tell(path)
    return problem


def _from_toml(document: dict[str, Any]) -> Factors:
    if whole_number("version", document.get("version", 1)) > TOML_VERSION:
        raise ValueError(
            f"the file has version {document['version']}, and this torchsa reads up to "
            f"{TOML_VERSION}. Upgrade torchsa."
        )
    for key, section in document.items():
        one_of("a top-level key", key, ("factors", "groups", "dependence", "version"))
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
            factors[name] = distribution_of(
                dict(zip(meanings_of(entry), entry.values(), strict=True))
            )
    with located("[dependence]"):
        copula = _copula(document["dependence"]) if "dependence" in document else None
    return Factors(factors, document.get("groups"), dependence=copula)


def _copula(section: dict[str, Any]) -> GaussianCopula:
    for key in section:
        one_of("a key", key, ("correlation", "kind"))
    rows: Any = section.get("correlation")
    usage = 'write correlation = [["a", "b", 0.5], ...], or the rows of a matrix.'
    if not isinstance(rows, list) or not all(isinstance(row, list) for row in rows):
        raise ValueError(usage)
    if any(isinstance(item, str) for row in rows for item in row):
        if any(len(row) != 3 or {type(name) for name in row[:2]} != {str} for row in rows):
            raise ValueError(usage)
        if len(pairs := {(a, b): value for a, b, value in rows}) < len(rows):
            raise ValueError("a pair is listed twice. List it once.")
        rows = pairs
    return GaussianCopula(rows, section.get("kind", "normal"))
