"""Error against cost, for torchsa's methods and other libraries'."""

import copy
from contextlib import nullcontext

import numpy as np
import torch
from torch import nn

import torchsa as sa
from benchmarks.report import IMAGES, print_table
from benchmarks.sharp import peers
from benchmarks.sharp.scores import rms_errors
from benchmarks.sharp.studies import (
    AUTOMATIC,
    BLACK_BOX,
    FITTED,
    PLAIN,
    Method,
    Pool,
    Subject,
    exact_of,
    model_of,
    size_of,
    studies,
    title_of,
)

SUBJECTS = ((100, 0.5), "Piston", "Steps")
SIZES, SEEDS = (64, 256, 1024), 6
OURS = {
    "indices": AUTOMATIC,
    "indices, gradients=False": BLACK_BOX,
    "sobol, fitted": FITTED,
    "sobol": PLAIN,
}
PEERS = {"SciPy": peers.scipy, "SALib": peers.salib}
JAX_PEERS = {"jaxgsa": peers.jaxgsa_sobol, "jaxgsa, polynomial chaos": peers.jaxgsa_chaos}
CHAOS_SUBJECTS = SUBJECTS[1:]  # on the network, even a quadratic has 5,151 terms
Curves = dict[Subject, list[list[float]]]  # points of cost, first-order error and total error


def show_chart(pool: Pool, seeds: range, jax_python: str | None) -> None:
    seeds = seeds[:SEEDS]
    curves = {name: our_curves(pool, method, seeds) for name, method in OURS.items()}
    hosts = dict.fromkeys(PEERS) | dict.fromkeys(JAX_PEERS if jax_python else (), jax_python)
    slowest_first = reversed(hosts.items())
    jobs = {
        name: pool.apply_async(peer_curves, [seeds, name, host]) for name, host in slowest_first
    }
    curves |= {name: jobs[name].get() for name in hosts}
    print(
        f"The last point of each curve: root-mean-square error over {len(seeds)} seeds, "
        "first-order / total, and its cost.\n"
    )
    cell = "{1:.1e} / {2:.1e} ({0:,.0f})".format
    rows = [
        [name, *(cell(*curve[s][-1]) if curve.get(s) else "" for s in SUBJECTS)]
        for name, curve in curves.items()
    ]
    print_table(["Method", *map(title_of, SUBJECTS)], rows)
    draw(curves)


def our_curves(pool: Pool, method: Method, seeds: range) -> Curves:
    curves: Curves = {subject: [] for subject in SUBJECTS}
    for subject, points in curves.items():
        for n in SIZES:
            budget = {"tol": None, "max_evaluations": n * (size_of(subject) + 2)}
            sized = method.given(**budget) if method.name == "indices" else method.given(n=n)
            if found := studies(pool, subject, sized, seeds):
                points.append([found.cost.mean(), *rms_errors(found.errors)])
    return curves


def peer_curves(seeds: range, name: str, python: str | None) -> Curves:
    peer = (PEERS | JAX_PEERS)[name]
    subjects = CHAOS_SUBJECTS if peer is peers.jaxgsa_chaos else SUBJECTS
    with peers.hosted(python, peer) if python else nullcontext(peer) as run:
        return {s: [peer_point(run, s, n, seeds) for n in SIZES] for s in subjects}


def peer_point(peer: peers.Peer, subject: Subject, n: int, seeds: range) -> list[float]:
    """For each kind of index, the error of whichever of the peer's variants turned out best."""
    f, rows = model_of(subject), []
    f = copy.deepcopy(f).double() if isinstance(f, nn.Module) else f
    marginals = [
        None if each == sa.Normal(0, 1) else (each.low, each.high)
        for each in f.problem.distributions
    ]

    def model(x: np.ndarray) -> np.ndarray:
        rows.append(len(x))
        return f(torch.tensor(x)).numpy()

    found = [peer(model, marginals, n, seed) for seed in seeds]
    errors = [np.array([one[variant] for one in found]) - exact_of(subject) for variant in found[0]]
    return [sum(rows) / len(seeds), *np.min([rms_errors(each) for each in errors], 0)]


def draw(curves: dict[str, Curves]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 6.2), layout="constrained")
    grid = figure.subplots(2, len(SUBJECTS), sharex="col")
    for subject, column in zip(SUBJECTS, grid.T, strict=True):
        for (name, curve), marker in zip(curves.items(), "osD^x+v*", strict=False):
            cost, *errors = np.reshape(curve.get(subject, []), (-1, 3)).T
            style = {"linewidth": 2} if name in OURS else {"linewidth": 1, "linestyle": "--"}
            for axes, error in zip(column, errors, strict=True):
                axes.loglog(cost, error, marker=marker, markersize=5, label=name, **style)
                axes.grid(alpha=0.3)
        size = f", k={size_of(subject)}" if isinstance(subject, str) else ""
        column[1].tick_params("x", which="minor", labelbottom=False)
        column[0].set_title(title_of(subject) + size)
    grid[0, 0].set_ylabel("RMS error, first order")
    grid[1, 0].set_ylabel("RMS error, total")
    figure.supxlabel("model runs, a gradient counting as three", fontsize="medium")
    handles, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(IMAGES / "error-against-cost.png", dpi=100)
