"""A study keeps a GPU busy, and within its memory and its kernels' limits."""

import time
from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchsa as sa
from tests.devices.studies import SINGLES, network, seeded

MIB = 2**20
MANY_OUTPUTS = 3000  # so many that calls are not gathered into batches
METHODS = {
    "sobol": sa.sobol,
    "sobol_drop": partial(sa.sobol, on_invalid="drop"),
    "sobol_shortcut": partial(sa.sobol, shortcut=True),
    "sobol_latin_hypercube": partial(sa.sobol, sampler="latin_hypercube"),
    "sobol_fitted": partial(sa.sobol, estimator="fitted", replicates=8),
    "indices": lambda *args, n, **options: sa.indices(
        *args, tol=None, max_evaluations=6 * n, **options
    ),
    "morris": sa.morris,
    "dgsm": sa.dgsm,
    "rbd": partial(sa.rbd, harmonics=2, replicates=2),
    "fast": lambda *args, n, **options: sa.fast(*args, n + 1, harmonics=2, replicates=2, **options),
    "factor_mapping": partial(sa.factor_mapping, region=lambda y: y[:, 0] > 0),
}


def wide(x):
    """One output, by way of 8 KiB a row."""
    times = torch.linspace(0, 1, 2048, device=x.device)
    return (x[:, :1] * times).sin().mean(1) + x[:, 1] * x[:, 2]


@pytest.mark.filterwarnings("ignore:.*harmonics")
@pytest.mark.parametrize("name", METHODS)
def test_syncs_do_not_grow_with_the_batches(gpu, name):
    def run(n):
        calls.clear()
        with gpu.counting_syncs() as syncs:
            METHODS[name](net, SINGLES, n=n, seed=0, batch_size=96)
        return syncs, len(calls)

    net, calls = network(gpu.device, outputs=MANY_OUTPUTS), []
    net.register_forward_hook(lambda *_: calls.append(None))
    run(64)  # for what is copied to a device once and kept
    few_syncs, few_calls = run(64)
    began = time.monotonic()
    syncs, more_calls = run(256)
    allowed = 2 * int(time.monotonic() - began)  # a study looks for failed runs once a second
    if not gpu.has_float64:  # a call's points come from the host; outputs and maybe points go back
        copies = 5 if name == "factor_mapping" else 3  # its region runs on the device too
        allowed += copies * (more_calls - few_calls)
    assert more_calls > few_calls
    if syncs.total() - few_syncs.total() > allowed:
        pytest.fail(f"{more_calls - few_calls} more calls waited at {dict(syncs - few_syncs)}")


@pytest.mark.parametrize("name", ["sobol", "morris", "dgsm"])
def test_a_model_that_needs_much_memory_gets_smaller_calls(gpu, name):
    expected = METHODS[name](wide, SINGLES, 1024, seed=0)
    with gpu.memory_budget(12 * MIB):
        result = METHODS[name](wide, SINGLES, 1024, seed=0, device=gpu.device)
    for quantity in expected.quantities:
        found = getattr(result, quantity).cpu()
        assert_close(found, getattr(expected, quantity), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("k", "outputs", "n", "shortcut"),
    [(64, 1, 4096, False), (64, 1, 4096, True), (4, 512, 2048, False)],
    ids=["many_factors", "shortcut", "many_outputs"],
)
def test_points_and_sums_fit_in_little_memory(gpu, k, outputs, n, shortcut):
    problem, options = sa.Problem.uniform(k), {"seed": 0, "shortcut": shortcut}
    expected = sa.sobol(network("cpu", k, 16, outputs), problem, n, **options)
    net = network(gpu.device, k, 16, outputs)
    with gpu.memory_budget(12 * MIB):
        result = sa.sobol(net, problem, n, **options)
    assert_close(result.total_order.cpu(), expected.total_order, rtol=1e-3, atol=1e-4)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_torchscript_gets_smaller_calls_too(gpu):
    """Its interpreter turns every error into a plain RuntimeError."""
    expected = sa.sobol(network("cpu", width=2048), SINGLES, 1024, seed=0)
    net = torch.jit.script(network(gpu.device, width=2048))
    with gpu.memory_budget(12 * MIB):
        result = sa.sobol(net, SINGLES, 1024, seed=0)
    assert_close(result.total_order.cpu(), expected.total_order, rtol=1e-3, atol=1e-4)


def test_a_model_that_never_fits_is_an_error(gpu):
    def greedy(x):
        return x.sum(1) + x.new_empty(256 * MIB)[0].zero_()

    with gpu.memory_budget(12 * MIB), pytest.raises(Exception, match="memory"):
        sa.sobol(greedy, SINGLES, 64, device=gpu.device)


class Attending(nn.Module):
    def __init__(self):
        super().__init__()
        self.mix = nn.Linear(4, 4)

    def forward(self, x):
        tokens = self.mix(x).view(-1, 1, 2, 2)
        return nn.functional.scaled_dot_product_attention(tokens, tokens, tokens).sum((1, 2, 3))


def test_attention_is_not_handed_more_rows_than_it_takes(gpu):
    net = seeded(Attending())
    expected = sa.sobol(net, SINGLES, 2**16, seed=0)
    result = sa.sobol(net.to(gpu.device), SINGLES, 2**16, seed=0)
    assert_close(result.total_order.cpu(), expected.total_order, rtol=1e-3, atol=1e-4)
