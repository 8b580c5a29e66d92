"""Design records: the JSON beside a samples file, from which its design is built again."""

import json
import os
import warnings
from pathlib import Path
from typing import Any

from torchsa._checks import one_of, whole_number
from torchsa._engine.design import Design
from torchsa._inputs.distributions import Empirical
from torchsa._inputs.problem import Problem
from torchsa._io.result_file import _field, _object
from torchsa._io.sources import FilePath, located, require_size
from torchsa._methods.fourier.efast import EFASTDesign
from torchsa._methods.fourier.fast import FASTDesign
from torchsa._methods.fourier.rbd import RBDDesign
from torchsa._methods.morris import MorrisDesign
from torchsa._methods.sobol.design import SobolDesign

FORMAT = "torchsa-design"
VERSION = 1
MAX_RECORD_BYTES = 256 * 2**20

DESIGNS: dict[str, Any] = {
    design._method: design
    for design in (SobolDesign, RBDDesign, FASTDesign, EFASTDesign, MorrisDesign)
}
_REMEDY = "Restore it from a copy, or repeat the `torchsa sample` command, with the same seed."


def record_beside(samples: FilePath) -> Path:
    """Where the record of a samples file is kept."""
    return Path(f"{os.fspath(samples)}.design.json")


def record_text(design: Design) -> bytes:
    """The contents of the design's record."""
    problem = design.problem._record()
    for i, distribution in enumerate(design.problem.distributions):
        if isinstance(distribution, Empirical):  # a long one would be only a checksum
            values = distribution.values.tolist()
            problem["distributions"][i] = {"family": "Empirical", "values": values}
    record = {
        "format": FORMAT,
        "version": VERSION,
        "method": design._method,
        "n": design.n,
        "seed": str(design.seed),  # many JSON parsers round integers past 2^53
        "settings": design._settings(),
        "problem": problem,
    }
    text = json.dumps(record, indent=1, allow_nan=False).encode() + b"\n"
    require_size("The design's record", len(text), MAX_RECORD_BYTES)
    return text


def read_record(path: FilePath) -> Design:
    """Build the design that a record describes. Nothing in the file is executed."""
    with located(path):
        require_size("the file", os.path.getsize(path), MAX_RECORD_BYTES)
        try:
            record = json.loads(Path(path).read_bytes(), object_pairs_hook=_object)
        except (ValueError, RecursionError) as error:
            raise ValueError(f"the record is not valid JSON ({error}). {_REMEDY}") from None
        if not isinstance(record, dict) or record.get("format") != FORMAT:
            raise ValueError("not a design record, as `torchsa sample` writes beside its samples.")
        if isinstance(version := record.get("version"), int) and version > VERSION:
            raise ValueError(
                f"the record has format {version}, and this torchsa reads up to {VERSION}. "
                "Upgrade torchsa."
            )
        try:
            return _design(record)
        except (ValueError, TypeError, OverflowError) as error:
            raise ValueError(f"the record is damaged ({error}). {_REMEDY}") from None


def _design(record: dict[str, Any]) -> Design:
    whole_number("version", _field(record, "version", int))
    kind = DESIGNS[one_of("method", _field(record, "method", str), DESIGNS)]
    problem = Problem._from_record(_field(record, "problem", dict))
    n, seed = _field(record, "n", int), int(_field(record, "seed", (str, int)))
    # Advice on the choice of n comes too late once the runs are made.
    with warnings.catch_warnings(action="ignore"):
        return kind(problem, n=n, seed=seed, **_field(record, "settings", dict))
