"""Design records: the JSON beside a samples file, from which its design is built again."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from torchsa._inputs.distributions import Empirical
from torchsa._inputs.factors import Factors
from torchsa._io.json_format import JsonFormat, field
from torchsa._io.sources import FilePath, require_size

FILE = JsonFormat(
    kind="design",
    version=2,
    max_bytes=256 * 2**20,
    remedy="Restore it from a copy, or repeat the `torchsa sample` command, with the same seed.",
)

T = TypeVar("T")


class Record(NamedTuple):
    method: str
    factors: Factors
    n: int
    seed: int | None
    settings: dict[str, Any]


def record_beside(samples: FilePath) -> Path:
    """Where the record of a samples file is kept."""
    return Path(f"{os.fspath(samples)}.design.json")


def record_text(design: Record) -> bytes:
    """The contents of the design's record."""
    problem = design.factors.record()
    factors = design.factors
    stored = factors.declared.values() if factors.layout.has_fields else factors.distributions
    for i, distribution in enumerate(stored):
        if isinstance(distribution, Empirical):  # a long one would be only a checksum
            values = distribution.values.tolist()
            problem["distributions"][i] = {"family": "Empirical", "values": values}
    record = {
        **FILE.header,
        "method": design.method,
        "n": design.n,
        "seed": str(design.seed),  # many JSON parsers round integers past 2^53
        "settings": design.settings,
        "problem": problem,
        **({"notes": list(factors.notes)} if factors.notes else {}),
    }
    if factors.dependence is None:  # only a dependence would be misread by older releases
        record["version"] = 1
    text = json.dumps(record, indent=1, allow_nan=False).encode() + b"\n"
    require_size("The design's record", len(text), FILE.max_bytes)
    return text


def read_record(path: FilePath, build: Callable[[Record], T]) -> T:
    """What `build` makes of a record. Nothing in the file is executed."""
    return FILE.read(path, lambda stored: build(_record(stored)))


def _record(stored: dict[str, Any]) -> Record:
    method = field(stored, "method", str)
    notes = field(stored, "notes", [str]) if "notes" in stored else ()
    factors = Factors.from_record(field(stored, "problem", dict), notes)
    n, seed = field(stored, "n", int), int(field(stored, "seed", (str, int)))
    return Record(method, factors, n, seed, field(stored, "settings", dict))
