"""What the adapters cost over the bare tensor call: `python -m benchmarks.adapters`.

Code that leaves torch gets float64 and cannot have the shortcut, so it is compared with such a
study of the network.
"""

import copy
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

import torchsa as sa
from benchmarks.harness import seconds
from benchmarks.report import print_table, typical
from benchmarks.workloads import WORKLOADS, Workload

ROUNDS, MOST_KEYWORDS = 9, 100
FEWER_PLAIN = 4  # studies without the shortcut are slow, and so are smaller
Study = Callable[[], sa.Result]


def pairs(work: Workload) -> dict[str, tuple[Study, Study]]:
    """Each way to call the network, and the bare call of the same rows."""
    net, flat = work.torch_model(), sa.Problem.uniform(work.k)
    vector, image = (sa.Problem({"x": sa.Field((0, 1), s)}) for s in (work.k, (4, work.k // 4)))

    double = copy.deepcopy(net).double()

    def study(model: Any, problem: sa.Problem = flat) -> Study:
        return partial(sa.sobol, model, problem, work.n, seed=0)

    def plain_study(model: Any) -> Study:
        return partial(sa.sobol, model, flat, work.n // FEWER_PLAIN, seed=0, shortcut=False)

    def on_array(x: np.ndarray) -> np.ndarray:
        return double(torch.from_numpy(x)).numpy()

    in_torch = {
        "A function": study(lambda x: net(x)),
        "`named_model`, a vector": study(sa.named_model(lambda x: net(x)), vector),
        "`named_model`, an image": study(sa.named_model(lambda x: net(x.flatten(1))), image),
        "A dict of outputs": study(lambda x: {"y": net(x)}),
    }
    if work.k <= MOST_KEYWORDS:
        stacked = sa.named_model(lambda **x: net(torch.stack([*x.values()], 1)))
        in_torch["`named_model`, a keyword each"] = study(stacked)
    framed = sa.frame_model(lambda frame: on_array(frame.to_numpy()))
    outside = {
        "`numpy_model`": plain_study(sa.numpy_model(on_array)),
        "`frame_model`": plain_study(framed),
    }
    return {title: (each, study(net)) for title, each in in_torch.items()} | {
        title: (each, plain_study(double)) for title, each in outside.items()
    }


def main(works: list[Workload], rounds: int) -> None:
    rows = []
    for work in works:
        for title, (adapted, bare) in pairs(work).items():
            result, expected = adapted(), bare()  # which also warms both up
            difference = (result.total_order.flatten() - expected.total_order.flatten()).abs().max()
            ratios = np.array([seconds(adapted) / seconds(bare) for _ in range(rounds)])
            facts = f"{result.evaluations:,}", "yes" if result.shortcut else "no"
            rows.append([work.title, title, typical(ratios), *facts, f"{difference:.0e}"])
    print_table(["Workload", "Model", "Time over bare", "Runs", "Shortcut", "Indices differ"], rows)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The given NumPy array is not writable")  # a frame's view
    networks = [work for work in WORKLOADS if not work.is_g]
    if "--toy" in sys.argv:
        main([work._replace(n=8) for work in networks], 1)
    else:
        main(networks, ROUNDS)
