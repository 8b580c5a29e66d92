"""The network's exact values, against sampling, quadrature and 60-digit arithmetic."""

import copy
import io
import tracemalloc
from itertools import combinations

import mpmath
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats
from torch import nn

import torchsa as sa
from torchsa.functions import relu_network


def assert_agrees_with_scipy(network):
    double = copy.deepcopy(network).double().requires_grad_(False)
    dists = [stats.norm()] * len(network.problem)
    peer = stats.sobol_indices(
        func=lambda x: double(torch.from_numpy(x.T)).numpy(), n=2**15, dists=dists, random_state=0
    )
    assert_allclose(network.first_order, peer.first_order, atol=4e-3)
    assert_allclose(network.total_order, peer.total_order, rtol=0.02)


@pytest.mark.parametrize(("decay", "units"), [(0, 32), (1, 5), (0.5, 1)])
def test_indices_agree_with_scipy(decay, units):
    assert_agrees_with_scipy(relu_network(6, decay=decay, units=units, seed=3))


def test_moments_and_pairs_agree_with_a_grid():
    network = relu_network(3, units=4, seed=1).double().requires_grad_(False)
    axis = torch.linspace(-6, 6, 121, dtype=torch.float64)
    mass = (-axis.square() / 2).softmax(0)
    y = network(torch.cartesian_prod(axis, axis, axis)).view(121, 121, 121)
    mean = y @ mass @ mass @ mass
    variance = (y - mean).square() @ mass @ mass @ mass
    closed = (y @ mass - mean).square() @ mass @ mass / variance
    assert_allclose([network.mean, network.variance], [mean, variance], rtol=1e-3)
    assert_allclose(network.second_order[0, 1], closed - network.first_order[:2].sum(), rtol=5e-3)


@pytest.mark.parametrize(("k", "decay"), [(1, 0), (2, 0), (60, 0), (60, 1), (40, 8), (4, 30)])
def test_tiny_indices_keep_their_digits(k, decay):
    network = relu_network(k, decay=decay, units=3)
    with mpmath.workdps(120):
        rows = [mpmath.matrix(row) for row in network.hidden.weight.tolist()]
        heights = network.output.weight[0].tolist()
        units = [
            (w / mpmath.norm(w), v * mpmath.norm(w)) for w, v in zip(rows, heights, strict=True)
        ]

        def kappa(rho):
            return (mpmath.sqrt(1 - rho**2) + (mpmath.pi - mpmath.acos(rho)) * rho - 1).real

        def closed(factors):
            return sum(
                v * u * kappa(sum(w[i] * z[i] for i in factors)) for w, v in units for z, u in units
            )

        every, tried = set(range(k)), sorted({0, 1 % k, k // 2, max(k - 2, 0), k - 1})
        variance = closed(every)
        first = [float(closed([i]) / variance) for i in tried]
        total = [float(1 - closed(every - {i}) / variance) for i in tried]
        pairs = {
            (i, j): float((closed([i, j]) - closed([i]) - closed([j])) / variance)
            for i, j in combinations(tried, 2)
        }
    rtol = 1e-7 if decay == 30 else 1e-10  # the rows are then parallel to within rounding
    assert_allclose(network.first_order[tried], first, rtol)
    assert_allclose(network.total_order[tried], total, rtol)
    second = network.second_order
    assert_allclose([second[pair] for pair in pairs], list(pairs.values()), rtol)


@pytest.mark.parametrize("seed", range(4))
def test_indices_are_consistent(seed):
    network = relu_network(150, decay=seed / 2, seed=seed)
    second = network.second_order
    assert torch.equal(second, second.T)
    assert (second >= 0).all()
    assert (network.first_order + second.sum(0) <= network.total_order).all()
    assert network.first_order.sum() + second.sum() / 2 < 1 < network.total_order.sum()


def test_ten_thousand_factors_take_little_memory():
    network = relu_network(10_000, decay=1)
    tracemalloc.start()
    try:
        first, total = network.first_order, network.total_order
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 30e6
    assert ((first > 0) & (first < total)).all()


def test_a_seed_keeps_its_weights_and_leaves_the_random_state_alone():
    state = torch.get_rng_state()
    network = relu_network(2, decay=1, units=2, seed=7)
    assert torch.equal(torch.get_rng_state(), state)
    assert_allclose(
        network.hidden.weight.tolist(),
        [[-0.6985894, -0.7155227], [-0.9711332, -0.2385377]],
        atol=1e-7,
    )
    assert_allclose(network.output.weight.tolist(), [[-0.5198798, -0.2097812]], atol=1e-7)
    assert not torch.equal(relu_network(2, decay=1, units=2).hidden.weight, network.hidden.weight)


def test_the_shortcut_applies():
    network = relu_network(200, decay=0.5)
    result = sa.sobol(network, network.problem, n=512, seed=0)
    assert result.shortcut
    assert result.output_shape == ()
    assert_allclose(result.total_order, network.total_order, rtol=0.35)


def test_exact_values_follow_training():
    network = relu_network(4, units=8)
    before, optimizer = network.total_order, torch.optim.SGD(network.parameters(), 0.1)
    x = torch.randn(256, 4, generator=torch.Generator().manual_seed(0))
    for _ in range(20):
        optimizer.zero_grad()
        (network(x) - 2 * x[:, 3].abs()).square().mean().backward()
        optimizer.step()
    assert network.total_order[3] > before[3] + 0.2
    network.hidden.weight.data[0] = 0  # a dead unit, by a write that autograd does not count
    assert_agrees_with_scipy(network)


def test_exact_values_follow_casts_and_copies():
    network = relu_network(5)
    total, file = network.total_order, io.BytesIO()
    torch.save(network, file)
    file.seek(0)
    assert torch.equal(torch.load(file, weights_only=False).total_order, total)
    assert torch.equal(network.double().total_order, total)
    network.hidden.weight.data[:, 0] = 0
    assert network.total_order[0] == 0
    network.load_state_dict(relu_network(5).state_dict())
    rounded = network.bfloat16().total_order
    assert rounded.dtype == torch.float64
    assert 0 < (rounded - total).abs().max() < 0.01


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: setattr(net, "activation", nn.Tanh()), "Change only the weights"),
        (lambda net: setattr(net, "hidden", nn.Linear(3, 32)), "without biases"),
        (lambda net: setattr(net, "output", nn.Linear(32, 2, bias=False)), "one output"),
        (lambda net: net.output.weight.data.fill_(np.nan), "finite"),
        (lambda net: net.to("meta"), "finite"),
        (lambda net: net.hidden.weight.data.zero_(), "constant"),
        (lambda net: net.output.weight.data.zero_(), "constant"),
    ],
)
def test_a_network_that_the_formula_does_not_fit_has_no_exact_values(change, message):
    network = relu_network(3)
    assert network.variance > 0
    change(network)
    with pytest.raises(ValueError, match=message):
        _ = network.first_order


@pytest.mark.parametrize(
    "bad", [{"k": 0}, {"decay": -1}, {"decay": np.nan}, {"units": 0}, {"seed": None}], ids=str
)
def test_bad_arguments(bad):
    with pytest.raises(ValueError, match=f"^{next(iter(bad))}.* must be"):
        relu_network(**{"k": 3} | bad)
