"""The test functions, against published values and against brute-force quadrature."""

import pickle
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats

from torchsa import functions as fn
from torchsa._api.problem import Problem, factors_of
from torchsa._inputs import distributions as d
from torchsa._inputs.quantiles import QuantileMap

ALL = [
    fn.ishigami(),
    fn.g(),
    fn.g_star([0, 1, 9], [0.5, 1, 2], [0.1, 0.7, 0]),
    fn.k(),
    fn.b(),
    fn.linear([1, -2, 0]),
    fn.product(),
    fn.infection(),
    fn.borehole(),
    fn.wing_weight(),
    fn.piston(),
    fn.steps(),
]


def close(actual, expected, rel=2e-5, tolerance=1e-12):
    np.testing.assert_allclose(actual, expected, rtol=rel, atol=tolerance)


def normals(*parameters):
    return Problem({f"x{i}": d.Normal(*pair) for i, pair in enumerate(parameters)})


def rows(function, n=16):
    generator = torch.Generator().manual_seed(0)
    u = torch.rand(n, len(function.problem), dtype=torch.float64, generator=generator)
    return QuantileMap(factors_of(function.problem), u.device, u.dtype)(u)


def test_published_values():
    ishigami, g, k, b = fn.ishigami(), fn.g(), fn.k(), fn.b()
    close(ishigami.variance, 13.844588)
    close(ishigami.first_order, [0.313905, 0.442411, 0])
    close(ishigami.second_order[2], [0.243684, 0, 0])
    close(g.total_order, [0.787144, 0.242198, 0.034317, 0.010460] + [1.04949e-4] * 4, 5e-5)
    close(g.first_order[4], 7.16192e-5)
    close(k.variance, 0.0555137)
    close(k.total_order[:5], [0.749400, 0.250978, 0.082883, 0.028154, 0.009042], 5e-5)
    close(k.total_order[5:], [0.003251, 9.3425e-4, 4.1946e-4, 7.6265e-5, 7.6265e-5], 1e-4)
    close(b.variance, 5.2185)
    close(b.first_order, [0] * 10)
    close(b.total_order, [0.093897, 0.391856, 0.304225, 0.099339, 0.110683] * 2)
    close(b.second_order.diagonal(5), b.total_order[:5])
    close(fn.linear(range(1, 181)).first_order[0], 5.10144e-7)
    close(fn.product().first_order, [3 / 7, 3 / 7])
    close(fn.product().second_order, [[0, 1 / 7], [1 / 7, 0]])


@pytest.mark.parametrize(
    ("shapes", "first", "total", "receding"),
    [
        ((2, 7), [0.41666, 0.43749], [0.56249, 0.58332], 0.008),
        ((0.5, 10), [0.12567, 0.65567], [0.34422, 0.87422], 0.199),
        ((0.2, 15), [0.05120, 0.71115], [0.28825, 0.94821], 0.562),
    ],
)
def test_infection(shapes, first, total, receding):
    function = fn.infection(*shapes)
    close(function.first_order[:2], first, 0, 1e-5)
    close(function.total_order[:2], total, 0, 1e-5)
    close((function(rows(function, 200_000)) < 0).double().mean(), receding, 0, 3e-3)


def test_exercises_of_the_primer():
    uniforms = Problem({f"x{j}": (0.5 * 3**j, 1.5 * 3**j) for j in range(3)})
    close(fn.linear([1, 1, 1], uniforms).first_order, np.array([1, 9, 81]) / 91)
    close(fn.linear([1, 1, 1], uniforms).mean, 13)
    close(fn.linear([1, 1], normals((1, 2), (2, 3))).first_order, [4 / 13, 9 / 13])
    product = fn.product(normals((1, 3), (2, 2)))
    close(product.variance, 76)
    close([*product.first_order, product.second_order[0, 1]], np.array([9, 1, 9]) / 19)
    eight = normals((0, 1), (2, 2), (1, 3), (1, 5), (3, 1), (4, 1), (1, 2), (5, 5))
    close(fn.linear([1] * 8, eight).variance, 70)
    close(fn.linear([1] * 8, eight.fix({"x0": 0, "x4": 3, "x5": 4})).variance, 67)


@pytest.mark.parametrize(
    "function",
    [
        fn.ishigami(3, 0.4),
        fn.g([0, 0.5, 3]),
        fn.g_star([0, 1, 2], [1, 2, 3], [0.25, 0.5, 0.75]),
        fn.k(1),
        fn.k(3),
        fn.linear([2, -1], Problem.uniform(2, -1, 4)),
        fn.product(Problem({"a": (-1, 1), "b": (1, 3), "c": (-4, 1)})),
        fn.product(Problem({"a": (-1, 1), "b": d.Constant(3), "c": (-2, 2)})),
        fn.infection(1, 1),
    ],
    ids=repr,
)
def test_closed_forms_agree_with_quadrature(function):
    nodes, weights = np.polynomial.legendre.leggauss(6)
    u = ((nodes + 1) / 8 + np.arange(4)[:, None] / 4).ravel()  # quarters, which end at the kinks
    axes = [torch.from_numpy(factor._quantile(u)) for factor in function.problem.distributions]
    y = function(torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)).numpy()
    mass = np.prod(np.meshgrid(*[np.tile(weights, 4) / 8] * y.ndim, indexing="ij"), axis=0)
    mean, every = (y * mass).sum(), set(range(y.ndim))

    def explained(kept):
        others = tuple(every - set(kept))
        return (((y - mean) * mass).sum(others) ** 2 / mass.sum(others)).sum()

    variance = explained(every)
    first = [explained([i]) / variance for i in every]
    total = [1 - explained(every - {i}) / variance for i in every]
    second = np.zeros((y.ndim, y.ndim))
    for i, j in combinations(every, 2):
        second[i, j] = second[j, i] = explained([i, j]) / variance - first[i] - first[j]
    close([function.mean, function.variance], [mean, variance], 1e-6)
    close(function.first_order, first, 1e-6)
    close(function.total_order, total, 1e-6)
    close(function.second_order, second, 1e-6)


@pytest.mark.parametrize("function", [fn.borehole(), fn.b(), ALL[2]], ids=repr)
def test_agreement_with_scipy(function):
    marginals = [SimpleNamespace(ppf=f._quantile) for f in function.problem.distributions]
    peer = stats.sobol_indices(
        func=lambda x: function(x.T).numpy(), n=2**15, dists=marginals, random_state=0
    )
    close(function.first_order, peer.first_order, 0, 5e-3)
    close(function.total_order, peer.total_order, 0.02)


def test_borehole_is_the_usual_one():
    rw, r, tu, hu, tl, hl, length, kw = rows(fn.borehole()).T
    log = torch.log(r / rw)
    flow = 2 * np.pi * tu * (hu - hl) / log / (1 + 2 * length * tu / (log * rw**2 * kw) + tu / tl)
    close(fn.borehole()(rows(fn.borehole())), flow, 1e-12)


def test_grouped_problems_have_indices_per_group():
    grouped = Problem(dict.fromkeys("abc", (0, 1)), {"ends": ["a", "c"]})
    close(fn.linear([1, 2, 3], grouped).first_order, [10 / 14, 4 / 14])
    apart, together = fn.product(Problem.uniform(3)), fn.product(grouped)
    close(together.first_order, [1 - apart.total_order[1], apart.first_order[1]])
    close(together.first_order.sum() + together.second_order[0, 1], 1)


def test_indices_survive_extreme_sizes():
    close(fn.g([0] * 5000).total_order, [0.25] * 5000)
    close(fn.g([1e12, 2e12]).first_order, [0.8, 0.2])


@pytest.mark.parametrize("function", ALL, ids=repr)
def test_functions_are_well_behaved_models(function):
    function, x = pickle.loads(pickle.dumps(function)), rows(function)
    with torch.inference_mode():
        y = function(x)
    assert torch.equal(x, rows(function))
    assert y.shape == (16,)
    assert torch.autograd.gradcheck(function, x[:2].clone().requires_grad_(), atol=1e-4)
    close(function(x.float()), y, 1e-4, 1e-5)
    for device, dtype in ("meta", torch.float32), ("cpu", torch.bfloat16):
        moved = function(x.to(device, dtype))
        assert (moved.device.type, moved.dtype) == (device, dtype)
    function.first_order.fill_(9)
    assert function.first_order.dtype == torch.float64
    assert function.first_order.sum() + function.second_order.sum() / 2 <= 1 + 1e-12
    assert torch.equal(pickle.loads(pickle.dumps(function))(x), y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fn.g([1, -1]), "at least 0"),
        (lambda: fn.g(8), "list of finite numbers"),
        (lambda: fn.g_star([1, 2], alpha=[1, 2, 3]), "list of 2"),
        (lambda: fn.g_star([1, 2], alpha=0), "above 0"),
        (lambda: fn.ishigami(np.nan), "finite"),
        (lambda: fn.k(0), "at least 1"),
        (lambda: fn.linear([0, 0]), "constant"),
        (lambda: fn.linear([1], Problem.uniform(2)), "1 weights for 2"),
        (lambda: fn.linear([1], Problem({"a": stats.cauchy()})), "'a'.*variance"),
        (lambda: fn.product(Problem.uniform(2).fix({"x1": 0})), "constant"),
        (lambda: fn.g()(torch.ones(4, 1)), r"\[rows, 8\]"),
        (lambda: fn.linear(np.ones(30_000)).second_order, "past the limit"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
