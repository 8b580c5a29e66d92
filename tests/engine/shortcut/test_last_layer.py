"""A narrow last layer with many outputs is left out, and that never changes an answer."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torchsa as sa
from tests.helpers import assert_same_intervals, seeded
from torchsa._engine.evaluators.shortcut.hidden_sums import HiddenBatch

K, OUTPUTS, N = 4, 72, 1024
PROBLEM = sa.Problem.uniform(K, -1, 1)


class Net(nn.Module):
    def __init__(self, end=lambda net, h: net.last(h), width=6, seed=0):
        super().__init__()
        with seeded(seed):
            self.first, self.last = nn.Linear(K, width), nn.Linear(width, OUTPUTS)
            self.register_buffer("spread", torch.rand(OUTPUTS) + 0.5)
        self.end = end
        self.requires_grad_(False)

    def forward(self, x):
        return self.end(self, torch.tanh(self.first(x)))


def overwriting(net, h):
    y = net.last(h)
    h.zero_()
    return y


def through_a_view(net, h):
    y = net.last(h)
    y.view(-1, 8, 9).square_()
    return y


LEFT_OUT = {
    "plain": lambda net, h: net.last(h),
    "unstandardised": lambda net, h: net.last(h) * net.spread + 3 * net.spread[None],
    "reversed operands": lambda net, h: 2 + net.spread * (0.5 * net.last(h)) / 7 - 1,
    "a basis": lambda net, h: h @ net.last.weight.T + net.spread,
    "a field": lambda net, h: net.last(h).view(-1, 8, 9) * net.spread[:9],
    "its input overwritten": overwriting,
}
MADE = {
    "an activation": lambda net, h: net.last(h).sigmoid(),
    "in place": lambda net, h: net.last(h).mul_(2),
    "in place through a view": through_a_view,
    "two heads": lambda net, h: net.last(h) + net.last(h * h),
    "a scale for each row": lambda net, h: net.last(h) * h[:, :1],
    "subtracted": lambda net, h: net.spread - net.last(h),
    "divided by": lambda net, h: 1 / (net.last(h) + 9),
    "floor division": lambda net, h: net.last(h).div(2**-20, rounding_mode="floor") / 2**20,
    "a rare branch": lambda net, h: y.clamp_max(9) if (y := net.last(h)).max() > 9 else y,
    "only for small batches": lambda net, h: net.last(h) if len(h) < 20 else net.last(h)[:, :],
    "numpy": lambda net, h: net.last(h).numpy(),
}


def study(model, problem=PROBLEM, n=N, **options):
    """The result, and the batches that were summed without their last layer."""
    batches, reduce = [], HiddenBatch.reduce
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(HiddenBatch, "reduce", lambda *args: batches.append(args[0]) or reduce(*args))
        return sa.sobol(model, problem, n, seed=0, **options), batches


def compare(model, left_out, tolerance=2e-5, **options):
    fast, batches = study(model, **options)
    plain, none = study(model, shortcut=False, **options)
    assert fast.shortcut
    assert (bool(batches), none) == (left_out, [])
    assert_same_intervals(fast, plain, atol=tolerance, rtol=tolerance, equal_nan=True)
    return fast, batches


@pytest.mark.parametrize("name", LEFT_OUT | MADE)
def test_any_ending_gives_the_plain_answer(name):
    compare(Net((LEFT_OUT | MADE)[name]), name in LEFT_OUT)


@pytest.mark.parametrize(
    ("options", "left_out"),
    [
        ({"estimator": ["azzini", "owen", "martinez", "sobol2007", "sobol1993"]}, True),
        ({"centered": False, "triplet": "BA"}, True),
        ({"totals_only": True}, True),
        ({"replicates": 3, "n": 3 * 256}, True),
        ({"tol": 0.02}, True),
        ({"problem": sa.Problem(dict.fromkeys("abcd", (0, 1)), {"g": ["a", "d"]})}, True),
        ({"problem": PROBLEM.fix({"x2": 0.3})}, True),
        ({"n": 64}, False),
        ({"batch_size": 5}, False),
        ({"second_order": True}, False),
        ({"resamples": 2}, False),
    ],
)
def test_options_give_the_plain_answer(options, left_out):
    compare(Net(), left_out, **options)


@pytest.mark.filterwarnings("ignore:n.* is not a power of two")
@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    width=st.integers(1, 9),
    n=st.integers(600, 1500),
    batch_size=st.integers(100, 4000),
    seed=st.integers(0, 99),
)
def test_any_width_and_batch_size_gives_the_plain_answer(width, n, batch_size, seed):
    compare(Net(width=width, seed=seed).double(), True, 1e-10, n=n, batch_size=batch_size)


def test_a_linear_network_has_its_exact_indices():
    net = nn.Sequential(Net().first, Net().last)
    result, batches = study(net, n=2**14)
    squares = (net[1].weight @ net[0].weight).double().T.square()
    assert batches
    assert_close(result.total_order, squares / squares.sum(0), atol=1e-4, rtol=0)


@pytest.mark.parametrize("cancelling", [3, OUTPUTS])
def test_outputs_whose_weights_cancel_keep_their_digits(cancelling):
    net = Net()
    net.first.weight[1], net.first.bias[1] = 1.001 * net.first.weight[0], net.first.bias[0]
    net.last.weight[:cancelling] = torch.tensor([100.0, -100, 0, 0, 0, 0])
    result, batches = study(net, batch_size=1000)
    exact, _ = study(net.double(), shortcut=False)
    assert_close(result.total_order, exact.total_order, atol=1e-4, rtol=0)
    assert batches[0].made >= cancelling
    assert (len({batch.start for batch in batches}) == 1) == (cancelling == OUTPUTS)


@pytest.mark.filterwarnings("ignore:Outputs .* are constant")
def test_constant_huge_and_tiny_outputs_and_dead_units():
    net = Net(lambda net, h: net.last(h * torch.tensor([0, 1e-22, 1e22, 1, 1, 1])))
    net.last.weight[:, 1:3] *= torch.tensor([1e22, 1e-22])
    net.last.weight[:2], net.last.bias[1] = 0, 0
    for output, size in ((2, 1e-15), (3, 1e15)):
        net.last.weight[output] *= size
        net.last.bias[output] *= size
    result, _ = compare(net, True)
    assert result.total_order[0].isnan().tolist() == [True, True, *[False] * (OUTPUTS - 2)]


def test_a_factor_that_an_output_ignores_has_no_total():
    net = Net()
    net.first.weight[:3, 0], net.last.weight[0, 3:] = 0, 0
    assert compare(net, True)[0].total_order[0, 0] == 0


@pytest.mark.filterwarnings("ignore:Dropped")
def test_failed_runs_are_found():
    net = Net(lambda net, h: net.last(h + 0 * (h[:, :1] + 0.77).log()))
    with pytest.raises(ValueError, match="NaN or infinite"):
        study(net)
    assert compare(net, True, on_invalid="drop", batch_size=100)[0].dropped


def test_a_hook_that_keeps_the_outputs_gets_the_real_ones(called_rows):
    net, kept = Net(LEFT_OUT["unstandardised"]), []
    hook = net.register_forward_hook(lambda _, inputs, output: kept.append(output))
    assert study(net)[1]
    hook.remove()
    assert_close(kept[-1] + 0, net(called_rows(sa.SobolDesign(PROBLEM, N, seed=0))))


def test_a_checkpoint_goes_on_with_or_without_it(tmp_path):
    net, path = Net(), tmp_path / "study"
    assert study(net, checkpoint=path)[1]
    study(net, n=2 * N, checkpoint=path, shortcut=False)
    resumed, batches = study(net, n=4 * N, checkpoint=path)
    assert batches[0].start == 2 * N
    whole, _ = study(net, n=4 * N, shortcut=False)
    assert_close(resumed.interval("total_order"), whole.interval("total_order"), atol=1e-5, rtol=0)


def test_rounded_matrix_products_turn_it_off():
    torch.set_float32_matmul_precision("medium")
    try:
        assert not study(Net())[1]
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("outputs", [1, OUTPUTS])
def test_calls_are_sized_by_the_widest_activation(outputs):
    sizes = []

    def end(net, h):
        sizes.append(len(h))
        wide = h[:, :, None] * torch.linspace(0, 1, 1000)
        return wide.sin().mean(2) @ net.last.weight[:outputs].T

    assert bool(study(Net(end))[1]) == (outputs > 1)
    assert max(sizes) * 6000 <= 2**22


@pytest.mark.parametrize("middle", [6, 4096])
def test_only_the_values_that_are_made_limit_a_call(middle):
    """A middle layer as wide as the outputs takes room. The outputs take none."""
    with seeded(0):
        first, last = nn.Linear(K, 6), [nn.Linear(middle, 6), nn.Tanh(), nn.Linear(6, 4096)]
        model = nn.Sequential(first, nn.Tanh(), nn.Linear(6, middle), nn.Tanh(), *last)
    _, batches = study(model.requires_grad_(False), n=2048)
    assert (len(batches) == 1) == (middle == 6)


@pytest.mark.parametrize("shortcut", [True, False])
def test_a_checkpoint_knows_its_model_far_out_in_a_tail(tmp_path, shortcut):
    problem = sa.Problem(dict.fromkeys("abcd", sa.LogNormal(0, 6)))
    for seed in range(5):
        net, path = Net(seed=seed), tmp_path / str(seed)
        net = nn.Sequential(net.first, nn.ReLU(), net.last)
        first, again = (study(net, problem, checkpoint=path, shortcut=shortcut)[0] for _ in "12")
        assert torch.equal(first.total_order, again.total_order)
        assert not again.notes
