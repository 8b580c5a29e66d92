"""The engine takes the steps of a plain chain of layers itself, and never changes an answer."""

import gc

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional
from torch.testing import assert_close

import torchsa as sa
from tests.helpers import seeded
from torchsa import _devices
from torchsa._engine.evaluators.shortcut import chain

K, WIDTH, N = 4, 6, 128
PLAIN = sa.Problem.uniform(K, -1, 1)
GROUPED = sa.Problem(dict.fromkeys("abcd", (-1, 1)), groups={"g": ["a", "d"]})


@pytest.fixture(autouse=True, scope="module")
def small_cache():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_devices, "CPU_CALL_VALUES", 1200)
        yield


class Net(nn.Module):
    def __init__(self, rest, start=lambda x: x):
        super().__init__()
        with seeded():
            self.first, self.middle = nn.Linear(K, WIDTH), nn.Linear(WIDTH, WIDTH)
            self.last, self.single = nn.Linear(WIDTH, 4), nn.Linear(WIDTH, 1, bias=False)
            self.norm = nn.BatchNorm1d(WIDTH)
            self.norm.running_mean.normal_()
            self.register_buffer("spread", torch.rand(4) + 0.5)
        self.start, self.rest, self.calls = start, rest, []

    def forward(self, x):
        self.calls.append(len(x))
        return self.rest(self, self.first(self.start(x)))


def in_statements(net, h):
    h.tanh_()
    functional.leaky_relu(h, 0.3, True)
    y = net.last(h)
    y *= net.spread
    return y


def overwriting_operands(net, h):
    weight, spread = net.last.weight.clone(), net.spread.clone()
    y = functional.linear(h.relu(), weight) * spread
    weight.zero_(), spread.zero_()
    return y


def through_a_view(net, h):
    h[:, :3].relu_()
    return net.last(h)


def after_a_view(net, h):
    view = h.view(-1, 2, 3)
    h.relu_()
    return view


def a_copy_changed(net, h):
    column = h.tanh()[:, 0]
    column.contiguous().abs_()
    return column


CHAINS = {
    "one layer": lambda net, h: h,
    "three layers": lambda net, h: net.last(net.middle(h.relu()).tanh()),
    "batch norm and dropout": lambda net, h: net.last(
        functional.dropout(net.norm(h).relu(), 0.5, net.training)
    ),
    "unstandardised": lambda net, h: net.spread * (1 - net.last(h.sin())).exp() + net.spread[None],
    "squeezed": lambda net, h: net.single(h.relu()).squeeze(-1) * 3 + 1,
    "spread by a broadcast": lambda net, h: net.single(h.relu()) * net.spread,
    "a field": lambda net, h: net.last(h.relu()).view(len(h), 2, 2) * net.spread[:2, None],
    "columns": lambda net, h: (h.relu()[:, 1:5] @ net.last.weight)[:, 2],
    "in statements": in_statements,
    "overwriting operands": overwriting_operands,
}
OTHERS = {
    "residual": lambda net, h: net.last(h + net.middle(h.relu())),
    "gated": lambda net, h: net.last(h * h.sigmoid()),
    "layer norm": lambda net, h: net.last(functional.layer_norm(h, (WIDTH,))),
    "an earlier value": lambda net, h: (h.relu(), h)[1],
    "widened": lambda net, h: net.last(h.relu()) * net.spread.double(),
    "an operand for each row": lambda net, h: h.relu() + torch.ones(len(h), 1),
    "added to a plain tensor": lambda net, h: torch.ones(len(h), WIDTH).add_(h.relu()),
    "a scaled term that the trial rows lack": lambda net, h: torch.add(
        torch.zeros(1), net.single(h).neg().sub(0.04).relu(), alpha=5
    ),
    "layers on a field": lambda net, h: net.last(h.relu().unsqueeze(1)),
    "through a view": through_a_view,
    "after a view": after_a_view,
    "a copy changed": a_copy_changed,
    "only in small calls": lambda net, h: h.relu() if len(h) < 20 else h.relu().flip(1).flip(1),
}


def compare(net, problem=PLAIN, **options):
    """Whether the model was spared its many small calls."""
    plain = sa.sobol(net, problem, N, seed=0, shortcut=False, **options)
    net.calls.clear()
    fast = sa.sobol(net, problem, N, seed=0, **options)
    for name in plain.quantities:
        assert_close(getattr(fast, name), getattr(plain, name), atol=2e-5, rtol=2e-5)
    return fast.shortcut and net.calls[-1] == fast.evaluations


@pytest.mark.parametrize("problem", [PLAIN, GROUPED])
@pytest.mark.parametrize("name", CHAINS | OTHERS)
def test_any_forward_gives_the_plain_answer(name, problem):
    assert compare(Net((CHAINS | OTHERS)[name]), problem) == (name in CHAINS)


ACTIVATIONS = [
    *(kind(inplace=flag) for kind in (nn.ReLU, nn.SELU, nn.SiLU, nn.Mish) for flag in (0, 1)),
    *(nn.LeakyReLU(0.2), nn.ELU(0.5), nn.CELU(2), nn.GELU(), nn.GELU("tanh")),
    *(nn.Tanh(), nn.Sigmoid(), nn.Softplus(2), nn.Identity(), nn.Dropout(), nn.Flatten()),
]


@pytest.mark.parametrize("activation", ACTIVATIONS, ids=repr)
def test_the_usual_activations_are_taken(activation):
    net = Net(lambda net, h: net.last(net.activation(h)))
    net.activation = activation
    assert compare(net)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    layers=st.lists(st.tuples(st.integers(2, 150), st.sampled_from(ACTIVATIONS[2:])), max_size=3),
    options=st.sampled_from([{}, {"second_order": True}, {"replicates": 4}, {"resamples": 2}]),
)
def test_any_stack_of_layers_gives_the_plain_answer(layers, options):
    net, width = Net(lambda net, h: net.stack(h)), WIDTH
    net.stack = nn.Sequential()
    with seeded():
        for out, activation in layers:
            net.stack.extend([activation, nn.Linear(width, out)])
            width = out
    chained = compare(net.double(), **options)
    assert chained or width >= 64  # so many outputs that the last layer is skipped instead


def test_mapped_inputs_are_read_as_they_were_at_the_layer():
    kept = []
    net = Net(
        lambda net, h: (kept.pop().mul_(0), net.last(h.relu()))[1],
        lambda x: kept.append(x.exp()) or kept[-1],
    )
    assert compare(net)


def test_rare_infinite_columns_fall_back():
    net = Net(CHAINS["three layers"], lambda x: x + x.sub(0.95).mul(4000).exp())
    net.first.weight.data.abs_()
    net.middle.weight.data.abs_()
    assert not compare(net)


def test_a_study_leaves_no_chain_for_the_garbage_collector():
    gc.collect()
    gc.disable()
    try:
        assert compare(Net(CHAINS["columns"]))
        assert not any(type(each) is chain.Chain for each in gc.get_objects())
    finally:
        gc.enable()


def test_batch_size_limits_every_call():
    net = Net(CHAINS["three layers"])
    compare(net, batch_size=50)
    assert max(net.calls) <= 50


@pytest.mark.parametrize("most", [60, 2000])
def test_a_hook_that_keeps_a_layers_outputs_gets_the_real_ones(called_rows, monkeypatch, most):
    monkeypatch.setattr(chain, "CPU_CALL_VALUES", most)
    net, kept = Net(CHAINS["three layers"]), []
    hook = net.middle.register_forward_hook(lambda _, inputs, output: kept.append(output))
    assert compare(net)
    hook.remove()
    x = called_rows(sa.SobolDesign(PLAIN, N, seed=0))
    assert_close(kept[-1] + 0, net.middle(net.first(x).relu()))


def test_a_hook_that_reads_a_layers_outputs_sees_every_row():
    net, sizes = Net(CHAINS["three layers"]), []
    net.middle.register_forward_hook(lambda _, x, y: sizes.append(int(y[:, 0].isfinite().sum())))
    assert not compare(net)
    assert sizes[-len(net.calls) :] == net.calls


def test_noisy_weights_are_still_reported():
    net = Net(lambda net, h: h.relu() @ (net.last.weight + torch.randn(4, WIDTH)).T)
    with pytest.warns(UserWarning, match="other outputs for the same rows"):
        sa.sobol(net, PLAIN, N, seed=0)
