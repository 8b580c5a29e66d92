"""What the versioned JSON files share: their header, strict reading, and checked fields."""

import json
import math
import os
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from torchsa._checks import whole_number
from torchsa._io.sources import FilePath, located, require_size

NOT_FINITE = ("NaN", "Infinity", "-Infinity")

T = TypeVar("T")


@dataclass(frozen=True)
class JsonFormat:
    kind: str
    version: int
    max_bytes: int
    remedy: str

    @property
    def header(self) -> dict[str, Any]:
        return {"format": f"torchsa-{self.kind}", "version": self.version}

    def read(self, path: FilePath, build: Callable[[dict[str, Any]], T]) -> T:
        """What `build` makes of the file's contents. Any fault is a ValueError with the path."""
        with located(path):
            require_size("the file", os.path.getsize(path), self.max_bytes)
            record = self._parsed(Path(path).read_bytes())
            if not isinstance(record, dict) or record.get("format") != self.header["format"]:
                raise ValueError(f"not a torchsa {self.kind} file. {self.remedy}")
            if _fits(record.get("version"), int) and record["version"] > self.version:
                raise ValueError(
                    f"the file has {self.kind} format {record['version']}, and this torchsa reads "
                    f"up to {self.version}. Upgrade torchsa."
                )
            try:
                whole_number("version", field(record, "version", int))
                return build(record)
            except (ValueError, TypeError, OverflowError, RecursionError) as error:
                cause = str(error).rstrip(".")
                raise ValueError(f"the file is damaged: {cause}. {self.remedy}") from None

    def _parsed(self, data: bytes) -> Any:
        try:
            return json.loads(data, object_pairs_hook=_object)  # detects UTF-8, -16, -32 and a BOM
        except json.JSONDecodeError as error:
            cause = f"line {error.lineno}, column {error.colno} is not valid JSON ({error.msg})"
        except UnicodeDecodeError:
            cause = "it is not UTF-8 or UTF-16 text"
        except (ValueError, RecursionError) as error:
            cause = str(error)
        raise ValueError(
            f"the file is damaged or is not a torchsa {self.kind}: {cause}. {self.remedy}"
        )


def tagged(value: Any) -> Any:
    """Plain JSON, with {"float": "NaN"} and the like where a string could be a name."""
    if isinstance(value, np.generic | np.ndarray | Tensor):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: tagged(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [tagged(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": json.dumps(value)}
    return value


def _object(pairs: list[tuple[str, Any]]) -> Any:
    if len(pairs) == 1 and pairs[0][0] == "float" and pairs[0][1] in NOT_FINITE:
        return float(pairs[0][1])
    if repeated := [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]:
        raise ValueError(f"the key {repeated[0]!r} is given twice")
    return dict(pairs)


def field(record: dict[str, Any], key: str, kind: Any) -> Any:
    if key not in record:
        raise ValueError(f"{key!r} is missing.")
    if not _fits(record[key], kind):
        raise ValueError(f"{key!r} cannot be {record[key]!r:.40}.")
    return record[key]


def _fits(value: Any, kind: Any) -> bool:
    if isinstance(kind, tuple):
        return any(_fits(value, choice) for choice in kind)
    if isinstance(kind, list):
        return isinstance(value, list) and all(_fits(item, kind[0]) for item in value)
    return (
        value is None if kind is None else type(value) is kind and (kind is not int or value >= 0)
    )
