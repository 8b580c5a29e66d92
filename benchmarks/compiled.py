"""What torch.compile does for the engine's loops and for a model: `python -m benchmarks.compiled`.

It needs a C++ compiler, which torchsa itself does not.
"""

import os
import tempfile
from functools import partial
from typing import Any

from benchmarks import contenders
from benchmarks.harness import measure, side_by_side
from benchmarks.peers import TARGETS
from benchmarks.report import print_table
from benchmarks.workloads import Workload

PARTS = ("nothing", "filling the batch", "the sums", "the model")


def job(spec: list[Any], part: str, cache: str) -> contenders.Job:
    os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
    import torch

    from torchsa._methods.sobol import design
    from torchsa._sampling.layout import Layout

    if part == "filling the batch":
        Layout.expand = torch.compile(Layout.expand)
    elif part == "the sums":
        eager, compiled = design.reduce_blocks, torch.compile(design.reduce_blocks)
        design.reduce_blocks = lambda *args: (compiled if args[-1].numel() else eager)(*args)
    elif part == "the model":
        make = Workload.torch_model
        Workload.torch_model = lambda *args: torch.compile(make(*args), dynamic=True)
    return contenders.torchsa(spec, "cpu")


def main() -> None:
    rows = []
    for work in (list(TARGETS)[i] for i in (1, 4)):
        with tempfile.TemporaryDirectory() as cache:
            run = partial(measure, "benchmarks.compiled:job", work, cap_seconds=300)
            compiling = {part: run(part, cache).cold for part in PARTS}
            found = side_by_side({part: partial(run, part, cache) for part in PARTS})
        rows += [
            [
                work.title * (part == PARTS[0]),
                part,
                f"{found[part].warm:.3g}",
                f"{compiling[part]:.3g}",
            ]
            for part in PARTS
        ]
    print_table(["Workload", "Compiled", "Warm, s", "First run, s"], rows)


if __name__ == "__main__":
    main()
