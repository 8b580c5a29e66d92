"""What torch.compile does for the engine's loops and for a model: `python -m benchmarks.compiled`.

It needs a C++ compiler, which torchsa itself does not.
"""

import os
import tempfile
from collections.abc import Callable
from functools import partial, partialmethod
from unittest.mock import patch

import torch
from torch import Tensor

from benchmarks import contenders
from benchmarks.harness import seconds
from benchmarks.report import print_table
from benchmarks.workloads import WORKLOADS, Workload
from torchsa._methods.sobol.reduce import BlockReducer
from torchsa._sampling.layout import Fill, Layout


@torch.compile
def select(from_b: Tensor, out: Tensor, points: Tensor) -> None:
    out.copy_(torch.where(from_b, points[:, 1:], points[:, :1]))


def fused_filler(layout: Layout, filler: Callable[..., Fill], rows: range, out: Tensor) -> Fill:
    """One pass that takes each value from A or B. The engine's own filler tells which."""
    from_b = torch.empty(1, *out.shape[1:], dtype=torch.bool)
    filler(layout, rows, from_b)(torch.tensor([[[False], [True]]]))
    return partial(select, from_b, out)


def variants(work: Workload) -> dict[str, contenders.Job]:
    """The whole job with nothing compiled, and with each part compiled."""
    whole_job = partial(contenders.torchsa, list(work), "cpu", {"shortcut": False})
    plain, reduce = whole_job(), BlockReducer.__call__
    fused, model = torch.compile(reduce), torch.compile(work.torch_model(), dynamic=True)
    with patch.object(Workload, "torch_model", lambda *_: model):
        with_model = whole_job()
    filling = patch.object(Layout, "filler", partialmethod(fused_filler, Layout.filler))
    summing = patch.object(
        BlockReducer, "__call__", lambda *args: (fused if args[-1].z.numel() else reduce)(*args)
    )
    return {
        "nothing": plain,
        "filling the batch": filling(plain),
        "the sums": summing(plain),
        "the model": with_model,
    }


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
        for work in (WORKLOADS[i] for i in (1, 4)):
            torch.compiler.reset()
            jobs = variants(work)
            first, *later = [{part: seconds(job) for part, job in jobs.items()} for _ in range(6)]
            for part in jobs:
                warm = min(times[part] for times in later)
                rows.append(
                    [work.title * (part == "nothing"), part, f"{warm:.3g}", f"{first[part]:.3g}"]
                )
    print_table(["Workload", "Compiled", "Warm, s", "First run, s"], rows)


if __name__ == "__main__":
    main()
