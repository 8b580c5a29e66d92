"""How often `analyze` refuses outputs in and out of order: `python -m benchmarks.run_order`."""

import warnings
from collections import Counter

import numpy as np
import torch

import torchsa as sa
from benchmarks.report import print_table

SEEDS = range(100, 110)
FUNCTIONS = {
    "linear": sa.functions.linear([1, 2, 0]),
    "Ishigami": sa.functions.ishigami(),
    "G": sa.functions.g(),
    "G*": sa.functions.g_star([0, 0.5, 3, 9, 9], alpha=2, delta=0.3),
    "borehole": sa.functions.borehole(),
    "product": sa.functions.product(sa.Problem.uniform(3, -1, 1)),
}
DESIGNS = {
    "Sobol', n=64": lambda problem, seed: sa.SobolDesign(problem, 64, seed),
    "Sobol', n=1,024": lambda problem, seed: sa.SobolDesign(problem, 1024, seed),
    "Morris, n=10": lambda problem, seed: sa.MorrisDesign(problem, 10, seed),
    "Morris, n=64": lambda problem, seed: sa.MorrisDesign(problem, 64, seed),
    "RBD": lambda problem, seed: sa.RBDDesign(problem, seed=seed),
    "FAST": lambda problem, seed: sa.FASTDesign(problem, seed=seed),
    "eFAST": lambda problem, seed: sa.EFASTDesign(problem, seed=seed),
}
ORDERS = {
    "In order": lambda runs, rng: np.arange(runs),
    "Shuffled": lambda runs, rng: rng.permutation(runs),
    "By file name": lambda runs, rng: np.arange(1, runs + 1).astype(str).argsort(),
    "As 4 workers finish": lambda runs, rng: (np.arange(runs) + 4 * rng.random(runs)).argsort(),
    "As 32 finish": lambda runs, rng: (np.arange(runs) + 32 * rng.random(runs)).argsort(),
}


def is_refused(design: sa.SobolDesign, y: torch.Tensor) -> bool:
    try:
        design.analyze(y)
    except ValueError as error:
        if "do not follow" not in str(error):
            raise
        return True
    return False


def main() -> None:
    warnings.simplefilter("ignore")
    rows = []
    for name, make in DESIGNS.items():
        refused: Counter[str] = Counter()
        for f in FUNCTIONS.values():
            for seed in SEEDS:
                design, rng = make(f.problem, seed), np.random.default_rng(seed)
                y = f(design.samples(dtype=torch.float64))
                for fault, order in ORDERS.items():
                    refused[fault] += is_refused(design, y[order(len(y), rng)])
        studies = len(FUNCTIONS) * len(SEEDS)
        rows.append([name, *(f"{refused[fault] / studies:.0%}" for fault in ORDERS)])
    print_table(["Design", *ORDERS], rows)


if __name__ == "__main__":
    main()
