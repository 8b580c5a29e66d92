"""Design records: the JSON beside a samples file, from which its design is built again."""

import json
import os
import warnings
from pathlib import Path
from typing import Any

from torchsa._checks import one_of
from torchsa._engine.design import Design
from torchsa._inputs.distributions import Empirical
from torchsa._inputs.problem import Problem
from torchsa._io.json_format import JsonFormat, field
from torchsa._io.sources import FilePath, require_size
from torchsa._methods.fourier.efast import EFASTDesign
from torchsa._methods.fourier.fast import FASTDesign
from torchsa._methods.fourier.rbd import RBDDesign
from torchsa._methods.morris import MorrisDesign
from torchsa._methods.sobol.design import SobolDesign

FILE = JsonFormat(
    kind="design",
    version=1,
    max_bytes=256 * 2**20,
    remedy="Restore it from a copy, or repeat the `torchsa sample` command, with the same seed.",
)
DESIGNS: dict[str, Any] = {
    design._method: design
    for design in (SobolDesign, RBDDesign, FASTDesign, EFASTDesign, MorrisDesign)
}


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
        **FILE.header,
        "method": design._method,
        "n": design.n,
        "seed": str(design.seed),  # many JSON parsers round integers past 2^53
        "settings": design._settings(),
        "problem": problem,
    }
    text = json.dumps(record, indent=1, allow_nan=False).encode() + b"\n"
    require_size("The design's record", len(text), FILE.max_bytes)
    return text


def read_record(path: FilePath) -> Design:
    """Build the design that a record describes. Nothing in the file is executed."""
    return FILE.read(path, _design)


def _design(record: dict[str, Any]) -> Design:
    kind = DESIGNS[one_of("method", field(record, "method", str), DESIGNS)]
    problem = Problem._from_record(field(record, "problem", dict))
    n, seed = field(record, "n", int), int(field(record, "seed", (str, int)))
    # Advice on the choice of n comes too late once the runs are made.
    with warnings.catch_warnings(action="ignore"):
        return kind(problem, n=n, seed=seed, **field(record, "settings", dict))
