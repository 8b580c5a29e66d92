"""Other libraries' indices from about n(k + 2) runs, in float64 and on scrambled Sobol' points.

Each returns `[first or total, factors]` for every variant that it offers. This file imports
neither torch nor torchsa, so that jaxgsa's own Python can run it.
"""

import math
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from scipy import stats

Model = Callable[[np.ndarray], np.ndarray]
Marginals = list[tuple[float, float] | None]  # a uniform factor's bounds, or a standard normal
Peer = Callable[[Model, Marginals, int, int], dict[str, Any]]
JAXGSA_ESTIMATORS = ("saltelli-jansen", "jansen", "janon-monod", "martinez", "mauntz-kucherenko")
MOST_TERMS, RUNS_PER_TERM = 1000, (3, 20)  # of a polynomial: a bold fit and a cautious one


def frozen(marginals: Marginals) -> list[Any]:
    return [stats.uniform(m[0], m[1] - m[0]) if m else stats.norm() for m in marginals]


def scipy(model: Model, marginals: Marginals, n: int, seed: int) -> dict[str, Any]:
    result = stats.sobol_indices(func=lambda x: model(x.T), n=n, dists=frozen(marginals), rng=seed)
    return {"default": [result.first_order, result.total_order]}


def salib(model: Model, marginals: Marginals, n: int, seed: int) -> dict[str, Any]:
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    problem = {
        "num_vars": len(marginals),
        "names": [f"x{i}" for i in range(len(marginals))],
        "bounds": [list(m or (0, 1)) for m in marginals],
        "dists": ["unif" if m else "norm" for m in marginals],
    }
    options = {"calc_second_order": False, "seed": seed}
    result = analyze(problem, model(sample(problem, n, **options)), num_resamples=2, **options)
    return {"default": [result["S1"], result["ST"]]}


def jaxgsa_problem(marginals: Marginals) -> Any:
    import jaxgsa

    normal = {"dist": "gaussian", "mean": 0.0, "variance": 1.0}
    return jaxgsa.Problem.from_dict({f"x{i}": m or normal for i, m in enumerate(marginals)})


def jaxgsa_sobol(model: Model, marginals: Marginals, n: int, seed: int) -> dict[str, Any]:
    from jaxgsa import sobol

    problem = jaxgsa_problem(marginals)
    design = sobol.sample(problem, base_n=n, calc_second_order=False, seed=seed, verbose=False)
    y = model(np.asarray(design.samples))
    results = {e: sobol.analyze(design, y, estimator=e, verbose=False) for e in JAXGSA_ESTIMATORS}
    return {name: np.array([result.S1, result.ST]) for name, result in results.items()}


def jaxgsa_chaos(model: Model, marginals: Marginals, n: int, seed: int) -> dict[str, Any]:
    """A polynomial fitted to as many runs, at points that are all different."""
    from jaxgsa import pce

    k, problem = len(marginals), jaxgsa_problem(marginals)
    unit = stats.qmc.Sobol(k, bits=52, rng=seed).random(n * (k + 2))
    x = np.stack([each.ppf(u) for each, u in zip(frozen(marginals), unit.T, strict=True)], 1)
    y, limits = model(x), [min(MOST_TERMS, len(x) / runs) for runs in RUNS_PER_TERM]
    orders = {max(1, sum(math.comb(k + p, p) <= limit for p in range(1, 20))) for limit in limits}
    results = {order: pce.analyze(problem, x, y, order=order, verbose=False) for order in orders}
    return {f"order {order}": np.array([each.S1, each.ST]) for order, each in results.items()}


@contextmanager
def hosted(python: str, peer: Peer) -> Iterator[Peer]:
    """A peer that runs in another Python, and sends its rows here to be evaluated."""
    pipe, root = subprocess.PIPE, Path(__file__).parents[2]
    command, environment = [python, "-m", __name__], os.environ | {"JAX_ENABLE_X64": "1"}
    with subprocess.Popen(command, cwd=root, env=environment, stdin=pipe, stdout=pipe) as process:

        def call(model: Model, *arguments: Any) -> dict[str, Any]:
            _send(process.stdin, (peer.__name__, arguments))
            _send(process.stdin, model(pickle.load(process.stdout)))
            return pickle.load(process.stdout)

        yield call


def _send(pipe: BinaryIO, message: Any) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def _serve() -> None:
    """The other end of `hosted`."""
    warnings.simplefilter("ignore")
    requests, reply = sys.stdin.buffer, partial(_send, os.fdopen(os.dup(1), "wb"))
    os.dup2(2, 1)  # what a library prints is no reply

    def model(x: np.ndarray) -> np.ndarray:
        reply(x)
        return pickle.load(requests)

    while requests.peek():
        name, arguments = pickle.load(requests)
        reply(globals()[name](model, *arguments))


if __name__ == "__main__":
    _serve()
