"""The first-layer shortcut runs where it can, and never changes an answer."""

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.testing import assert_close

import torchsa as sa
from tests.helpers import seeded
from torchsa._engine.evaluators.shortcut import lazy, mixed_linear

K = 6
PLAIN = sa.Problem.uniform(K, 0.5, 2)
GROUPED = sa.Problem(
    dict.fromkeys("abcdef", (0.5, 2)), groups={"g": ["a", "e", "f"], "h": ["b", "d"]}
)


class Net(nn.Module):
    def __init__(self, forward):
        super().__init__()
        with seeded():
            self.first, self.half_in, self.double_in = (nn.Linear(k, 8) for k in (K, K // 2, 2 * K))
            self.last, self.norm = nn.Linear(8, 2), nn.BatchNorm1d(K)
            self.norm.running_mean.normal_()
            self.register_buffer("centre", torch.randn(K))
        self.run = forward

    def forward(self, x):
        return self.last(torch.tanh(self.run(self, x)))


class Doubling(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return torch.from_numpy(2 * x.numpy())


def through_a_view(net, x):
    x[:, :2].mul_(3)
    return net.first(x)


def assigning(net, x):
    x[:, 0] = x[:, 1] * x[:, 2]
    return net.first(x)


def in_place(net, x):
    x -= net.centre
    return net.first(x.div_(2))


TAKEN = {
    "plain": lambda net, x: net.first(x),
    "standardised": lambda net, x: net.first((x.log() - net.centre) / net.centre.abs()[None]),
    "reversed operands": lambda net, x: net.first(net.centre * (1 - x) + 2 / x),
    "batch norm and dropout": lambda net, x: net.first(
        functional.dropout(net.norm(x), 0.5, net.training)
    ),
    "flattened": lambda net, x: net.first(x.view(x.size(0), -1).flatten(1).to(x.dtype)),
    "matmul": lambda net, x: x @ net.first.weight.T,
    "two branches": lambda net, x: net.half_in(x[:, :3]) * net.half_in(x[..., [5, 0, 3]]),
    "features": lambda net, x: net.double_in(torch.cat([x, x * x.sin()], dim=1)),
    "in place": in_place,
    "in place through a view": through_a_view,
}
NOT_TAKEN = {
    "skip connection": lambda net, x: net.first(x) + x[:, :1],
    "layer norm": lambda net, x: net.first(functional.layer_norm(x, (K,))),
    "softmax": lambda net, x: net.first(x.softmax(1)),
    "columns multiplied": lambda net, x: net.half_in(x[:, :3] * x[:, 3:]),
    "column broadcast": lambda net, x: net.first(x * x[:, :1]),
    "overlapping in place": lambda net, x: net.first(x.add_(x[:, [1, 2, 3, 4, 5, 0]])),
    "assignment": assigning,
    "gated by its own output": lambda net, x: net.first(x * net.first(x)[:, :K]),
    "a rare branch past the lazy rows": lambda net, x: (
        net.first(x) + (torch.as_tensor(x, dtype=torch.float64)[:, :1] > 1.9)
    ),
    "vmap": lambda net, x: net.first(x) + torch.vmap(lambda row: row[:1] > 1.9)(x),
    "numpy": lambda net, x: net.first(Doubling.apply(x)),
    "reshaped": lambda net, x: net.half_in(x.reshape(-1, 2, 3)).sum(1),
    "only for small batches": lambda net, x: net.first(x if len(x) < 20 else x.flip(1).flip(1)),
}


def compare(model, problem=PLAIN, taken=None, **options):
    fast = sa.sobol(model, problem, 64, seed=0, **options)
    plain = sa.sobol(model, problem, 64, seed=0, **options | {"shortcut": False})
    assert not plain.shortcut
    assert taken in (None, fast.shortcut)
    for name in plain.quantities:
        assert_close(getattr(fast, name), getattr(plain, name), atol=2e-5, rtol=2e-5)


@pytest.mark.parametrize("problem", [PLAIN, GROUPED])
@pytest.mark.parametrize("name", TAKEN | NOT_TAKEN)
def test_any_forward_gives_the_plain_answer(name, problem):
    compare(Net((TAKEN | NOT_TAKEN)[name]), problem, name in TAKEN)


@pytest.mark.parametrize("problem", [PLAIN, GROUPED])
@pytest.mark.parametrize(
    "options",
    [
        {"second_order": True},
        {"estimator": "owen"},
        {"resamples": 2},
        {"second_order": True, "batch_size": 3},
    ],
)
def test_every_radial_layout_takes_it(problem, options):
    compare(Net(TAKEN["two branches"]), problem, True, **options)
    compare(Net(TAKEN["plain"]), problem, True, **options)


def test_a_function_takes_it_if_it_holds_a_module_or_on_request():
    net, weight = Net(TAKEN["plain"]), torch.ones(len(PLAIN), 2)
    compare(lambda x: net(x)[:, 0], taken=True)
    compare(lambda x: x @ weight, taken=False)
    compare(lambda x: x @ weight, taken=True, shortcut=True)


@pytest.mark.parametrize(
    ("factor", "map_"), [(sa.LogUniform(1e-3, 1e9), torch.abs), (sa.Integer(0, 2), torch.log)]
)
def test_a_huge_or_infinite_column_leaves_nothing_behind(factor, map_):
    problem = sa.Problem({"wild": factor} | dict.fromkeys("bcdef", (0.5, 2)))
    compare(Net(lambda net, x: net.first(map_(x))), problem, map_ is torch.abs)


def test_two_infinite_columns_fall_back():
    problem = sa.Problem(dict.fromkeys("ab", sa.Integer(0, 9)) | dict.fromkeys("cdef", (0.5, 2)))
    compare(Net(lambda net, x: functional.linear(x.log(), net.first.weight.abs())), problem)


@pytest.mark.parametrize("how", ["in place", "anew"])
def test_weights_that_depend_on_the_call_are_followed(how):
    def forward(net, x):
        # The same function every time, through other weights.
        net.calls = getattr(net, "calls", 0) + 1
        factor = 2.0 ** (net.calls % 3)
        if how == "anew":
            return functional.linear(x, factor * net.first.weight) / factor
        net.first.weight.data.mul_(factor)
        y = functional.linear(x, net.first.weight)
        net.first.weight.data.div_(factor)
        return y / factor

    compare(Net(forward), taken=True, batch_size=40)


def test_small_calls_share_what_is_prepared_for_each_layer(monkeypatch):
    monkeypatch.setattr(mixed_linear, "CHUNK_VALUES", 200)
    net = Net(lambda net, x: net.first(x) * (x @ net.first.weight.flip(0).T) + net.first(x.mul_(2)))
    compare(net, taken=True, batch_size=40)
    compare(net, GROUPED, taken=True, batch_size=40, second_order=True)


def test_hooks_see_and_change_the_real_rows(called_rows):
    net, kept = Net(TAKEN["plain"]), []
    net.first.register_forward_hook(lambda _, inputs, output: kept.append(inputs[0]) or 2 * output)
    sa.sobol(net, PLAIN, 64, seed=0)
    assert torch.equal(kept[-1], called_rows(sa.SobolDesign(PLAIN, 64, seed=0)))
    kept[-1][:] = 7
    assert kept[-1].mul_(2).eq(14).all()
    compare(net, taken=True)
    net.first.register_forward_pre_hook(lambda _, inputs: inputs[0].cumsum(1))
    compare(net, taken=False)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_compiled_exported_and_traced_modules_work():
    net, example = Net(TAKEN["standardised"]).eval(), torch.ones(5, K)
    compare(torch.compile(net, backend="eager"), taken=False)
    compare(torch.jit.trace(net, example), taken=False)
    compare(
        torch.export.export(
            net, (example,), dynamic_shapes=[{0: torch.export.Dim("rows")}]
        ).module()
    )
    rare = torch.jit.trace(lambda x: (x[:, :1] > 1.9).float(), example)
    compare(Net(lambda net, x: net.first(x) + rare(x)), taken=False)
    inner = torch.compile(lambda net, x: net.first(x.exp()), backend="eager")
    compare(Net(inner))


def test_autocast_falls_back():
    with torch.autocast("cpu"):
        compare(Net(TAKEN["plain"]), taken=False)


def test_a_threshold_on_discrete_sums_falls_back():
    net = Net(lambda net, x: (x @ torch.full((K, 8), 0.1) > 0.2).float())
    compare(net, sa.Problem(dict.fromkeys("abcdef", sa.Integer(0, 1))), False)


@pytest.mark.parametrize(
    "step", [lambda z: (z > 0.9).float(), lambda z: (z / 0.9).floor(), lambda z: (z - 0.9).sign()]
)
def test_a_step_beside_a_smooth_term_falls_back_only_where_sums_can_tie(step):
    weight = torch.tensor([[0.1, 0]] * 5 + [[0, 1]])

    def net(map_):
        def forward(net, x):
            z = map_(x) @ weight
            return (step(z[:, :1]) + z[:, 1:]).expand(-1, 8)

        return Net(forward)

    discrete = sa.Problem(dict.fromkeys("abcde", sa.Integer(0, 5)) | {"f": (0, 1)})
    compare(net(lambda x: x), discrete, False)
    compare(net(lambda x: (3 * x).clamp_max(3)), PLAIN, False)
    compare(net(lambda x: x), PLAIN, True)
    compare(Net(TAKEN["plain"]), discrete, True)


def test_a_forward_that_needs_plain_rows_runs_to_its_end():
    def forward(net, x):
        net.first.bias.add_(1)
        y = net.first(x) + x[:, :1]
        net.first.bias.sub_(1)
        return y

    net = Net(forward)
    before = net.first.bias.clone()
    compare(net, taken=False)
    assert_close(net.first.bias, before)


def test_a_late_need_for_many_plain_rows_ends_the_call(monkeypatch):
    monkeypatch.setattr(lazy, "CPU_CALL_VALUES", 200)
    ended = []

    def forward(net, x):
        y = NOT_TAKEN["only for small batches"](net, x)
        ended.append(isinstance(x, lazy.LazyTensor) and len(x) > 20)
        return y

    compare(Net(forward), taken=False)
    assert not any(ended)
