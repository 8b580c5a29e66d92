"""Saltelli et al. 2008, chapter 4: the infection model and the exercises."""

import math
import warnings
from typing import Any, NamedTuple

import scipy.integrate
import scipy.stats
import torch
from torch import Tensor

import torchsa as sa
from benchmarks.papers.shared import (
    FLOAT64,
    panels,
    printed_share,
    save,
    with_interval,
)
from benchmarks.report import print_table

N = 2**16
RUN: dict[str, Any] = {"seed": 0} | FLOAT64


class Printed(NamedTuple):
    """What the Primer gives for one case: indices of γ and k, P(Y<0), and RBD for γ, k and r."""

    first_order: tuple[float, float]
    total_order: tuple[float, float]
    recedes: float
    rbd: tuple[float, float, float]


CASES = {
    (2, 7): Printed((0.49, 0.41), (0.69, 0.61), 0.003, (0.43, 0.41, 0.01)),
    (0.5, 10): Printed((0.14, 0.76), (0.36, 0.98), 0.20, (0.13, 0.58, 0.01)),
    (0.2, 15): Printed((0.05, 0.77), (0.32, 1.05), 0.57, (0.05, 0.65, 0.01)),
}


def chance_of_receding(f: sa.functions.Function) -> float:
    result = sa.output_distribution(f, f.problem, N, thresholds=[0], **RUN)
    return 1 - result.exceedance[0].item()


def exact_chance_of_receding(alpha: float, beta: float) -> float:
    """P(γc < r + δ) has a closed form in c = 1000k, which leaves one integral over k."""

    def given(level: float) -> float:
        c = 1000 * scipy.stats.beta.ppf(level, alpha, beta)
        return 1 - c**2 / 6 if c < 1 else (1 - max(2 - c, 0) ** 3 / 6) / c

    kinks = scipy.stats.beta.cdf([0.001, 0.002], alpha, beta)
    return scipy.integrate.quad(given, 0, 1, points=kinks, epsabs=1e-6)[0]


def plain_rbd(f: sa.functions.Function, seeds: int) -> Tensor:
    """`[seeds, factors]`, by the Primer's RBD: 1,280 points, six harmonics and no correction."""
    options: dict[str, Any] = {"harmonics": 6, "bias_correction": False, "replicates": 1} | FLOAT64
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "6 harmonics miss")  # the very fault on show
        results = [sa.rbd(f, f.problem, 1280, seed=seed, **options) for seed in range(seeds)]
    return torch.stack([result.first_order for result in results])


def primer_estimates(f: sa.functions.Function, seeds: int) -> dict[str, Tensor]:
    """`[seeds, factors]`, by the Primer's equations 4.21 and 4.23 on 1,280 random rows."""
    designs = (sa.SobolDesign(f.problem, 1280, s, sampler="monte_carlo") for s in range(seeds))
    y = torch.stack([f(design.samples(**FLOAT64)).view(1280, -1) for design in designs], 1)
    a, ab, b = y[..., :1], y[..., 1:-1], y[..., -1:]
    return {"first_order": printed_share(b * ab, b), "total_order": 1 - printed_share(a * ab, b)}


def infection(seeds: int = 200) -> None:
    figure, axes = panels(1, 3, 3.4, sharey=True)
    indices, others = [], []
    for panel, (shape, printed) in zip(axes, CASES.items(), strict=True):
        f, case = sa.functions.infection(*shape), f"Beta{shape}"
        ours, noisy = sa.sobol(f, f.problem, N, replicates=8, **RUN), primer_estimates(f, seeds)
        for name, symbol in ("first_order", "S1"), ("total_order", "ST"):
            for i, factor in enumerate("γk"):
                label, exact = f"{symbol} of {factor}", getattr(f, name)[i]
                book, spread = getattr(printed, name)[i], noisy[name][:, i].std()
                estimate = with_interval(ours, name, i, ".4f")
                indices.append([case, label, f"{book:.2f}", f"{exact:.4f}", estimate])
                indices[-1].append(f"{spread:.3f}")
                panel.bar(label, getattr(ours, name)[i], color="lightsteelblue", label="torchsa")
                panel.plot(label, exact, "x", color="black", label="Exact")
                panel.plot(label, book, "o", color="tab:red", mfc="none", label="Primer")
        panel.set_title(f"k ~ {case}")
        chances = chance_of_receding(f), exact_chance_of_receding(*shape)
        rbd = plain_rbd(f, seeds)[:, :3]
        others.append(
            [case, f"{100 * printed.recedes:g}%", *(f"{chance:.2%}" for chance in chances)]
        )
        for values in printed.rbd, rbd.mean(0), rbd.std(0):
            others[-1].append(", ".join(f"{value:.2f}" for value in values))
    save(figure, "primer")
    print_table(["k", "Index", "Primer", "Exact", "Ours", "Spread at N=1,280"], indices)
    header = ["k", "P(Y<0): Primer", "Ours", "Exact", "RBD of γ, k, r: Primer", "Ours", "Spread"]
    print_table(header, others)


# Each exercise maps a quantity to our estimate and to the answer in closed form.
Answers = dict[str, tuple[Tensor, float]]


def _sum(x: Tensor) -> Tensor:
    return x.sum(1)


def _normals(*moments: tuple[float, float]) -> sa.Problem:
    return sa.Problem({f"x{i}": sa.Normal(*pair) for i, pair in enumerate(moments, 1)})


def _shares(result: sa.Result, variance: float, parts: dict[str, float], note: str = "") -> Answers:
    """The variance, and the first-order index of each factor in `parts`."""
    first = dict(zip(result.names, result.first_order, strict=True))
    return {f"V{note}": (result.variance, variance)} | {
        f"S{name[1:]}{note}": (first[name], part / variance) for name, part in parts.items()
    }


def exercise_1() -> Answers:
    problem = sa.Problem({"x1": (0.5, 1.5), "x2": (1.5, 4.5), "x3": (4.5, 13.5)})
    result = sa.sobol(_sum, problem, N, **RUN)
    parts = {"x1": 1 / 12, "x2": 9 / 12, "x3": 81 / 12}
    return {"E": (result.mean, 13)} | _shares(result, 91 / 12, parts)


def exercise_2() -> Answers:
    result = sa.sobol(_sum, _normals((1, 2), (2, 3)), N, **RUN)
    return {"E": (result.mean, 3)} | _shares(result, 13, {"x1": 4, "x2": 9})


def exercise_3() -> Answers:
    result = sa.sobol(lambda x: x.prod(1), _normals((1, 3), (2, 2)), N, second_order=True, **RUN)
    pair = result.second_order[0, 1], 9 / 19
    return _shares(result, 76, {"x1": 36, "x2": 4}) | {"S12": pair}


def exercise_4() -> tuple[tuple[str, ...], tuple[str, ...], Answers]:
    """The factors to drop, those that cut the variance, and the answers."""
    problem = _normals((0, 1), (2, 2), (1, 3), (1, 5), (3, 1), (4, 1), (1, 2), (5, 5))
    fixing = sa.factor_fixing(_sum, problem, budget=0.1, **RUN)
    cutting = sa.variance_cutting(_sum, fixing.problem, 2**14, target=0.3, **RUN)
    whole, reduced = (sa.sobol(_sum, part, N, **RUN) for part in (problem, fixing.problem))
    answers = _shares(whole, 70, {"x1": 1, "x2": 4, "x3": 9, "x4": 25})
    answers |= _shares(reduced, 67, {"x2": 4, "x3": 9, "x4": 25}, " of five")
    answers["share left"] = cutting.remaining, 17 / 67
    return fixing.names, cutting.names, answers


def exercise_5(a: float = 7, b: float = 0.1) -> Answers:
    f, mean_power = sa.functions.ishigami(a, b), math.pi**4 / 5
    result = sa.sobol(f, f.problem, N, second_order=True, **RUN)
    parts = result.first_order * result.variance
    answers: Answers = {
        "f0": (result.mean, a / 2),
        "V": (result.variance, 1 / 2 + a**2 / 8 + b * mean_power + b**2 * math.pi**8 / 18),
        "V1": (parts[0], (1 + b * mean_power) ** 2 / 2),
        "V2": (parts[1], a**2 / 8),
        "V3": (parts[2], 0),
        "V13": (result.second_order[0, 2] * result.variance, b**2 * math.pi**8 * (1 / 18 - 1 / 50)),
    }
    pairs = [("x1", "x2"), ("x1", "x3"), ("x2", "x3")]
    terms = sa.anova_components(f, f.problem, 2**12, pairs=pairs, points=16, **RUN)
    x1, x2, x3 = terms.grid
    mains, both = torch.zeros_like(terms.main_effect), torch.zeros_like(terms.pair_effect)
    mains[0], mains[1] = (1 + b * mean_power) * x1.sin(), a * x2.sin() ** 2 - a / 2
    both[1] = b * x1.sin()[:, None] * (x3**4 - mean_power)
    answers["worst error of f_i"] = (terms.main_effect - mains).abs().max(), 0
    answers["worst error of f_ij"] = (terms.pair_effect - both).abs().max(), 0
    return answers


def exercises() -> None:
    dropped, cut, fourth = exercise_4()
    rows = []
    for number, answers in enumerate(
        [exercise_1(), exercise_2(), exercise_3(), fourth, exercise_5()], 1
    ):
        ours = ", ".join(f"{round(estimate.item(), 4):z.5g}" for estimate, _ in answers.values())
        exact = ", ".join(f"{round(value, 4):.5g}" for _, value in answers.values())
        rows.append([number, ", ".join(answers), exact, ours])
    print_table(["Exercise", "Quantities", "Exact", "Ours"], rows)
    print(f"Exercise 4: drop {', '.join(dropped)}; then fix {', '.join(cut)} to cut the variance.")


if __name__ == "__main__":
    torch.set_num_threads(1)
    infection()
    exercises()
