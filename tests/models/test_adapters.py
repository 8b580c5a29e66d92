"""Functions of named factors and of frames, and models that are called in the wrong way."""

import pickle
import types
from functools import partial

import numpy as np
import pytest
import torch
from torch import float64, nn
from torch.testing import assert_close

import torchsa as sa
from tests.helpers import assert_same_intervals, line, seeded

ABC = sa.Problem(dict.fromkeys("abc", (0, 1)))
MIXED = sa.Problem(
    {
        "rain": (0, 1),
        "lanes": sa.Integer(1, 3),
        "soil": sa.Categorical(["sand", "clay"]),
        "age": sa.Empirical([1, 2, 6]),
        "grid": sa.Field((0, 1), (2, 2), patch=2),
    }
)
METHODS = {
    name: getattr(sa, name)
    for name in "sobol morris dgsm rbd fast efast anova_components output_distribution".split()
} | {"shapley": sa.shapley}


def by_name(c, b, a):
    return a + 2 * b


def network(k, *middle):
    with seeded():
        return nn.Sequential(nn.Linear(k, 8), nn.Tanh(), *middle, nn.Linear(8, 1))


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_names_give_what_columns_give(method):
    expected = method(line, ABC, 256, seed=0)
    result = method(sa.named_model(by_name), ABC, 256, seed=0)
    for name in expected.quantities:
        assert_close(getattr(result, name), getattr(expected, name), equal_nan=True)


def test_each_kind_of_factor_comes_in_its_own_type():
    seen = {}

    def keywords(**factors):
        seen.update({name: (x.dtype, tuple(x.shape[1:])) for name, x in factors.items()})
        return factors["rain"]

    def frame(table):
        seen.update(frame=table)
        return table["rain"]

    for problem in MIXED, MIXED.fix({"lanes": 2, "soil": "clay", "age": 2}):
        sa.sobol(sa.named_model(keywords), problem, 64, seed=0)
        floats, whole = (torch.float32, ()), (torch.int64, ())
        assert [*seen.values()][:5] == [floats, whole, whole, floats, (torch.float32, (2, 2))]
        sa.sobol(sa.frame_model(frame), problem, 64, seed=0)
        assert list(seen["frame"]) == list(MIXED.names)
        kinds = ["float64", "int64", "category", "int64", *["float64"] * 4]
        assert list(map(str, seen["frame"].dtypes)) == kinds
    assert set(seen["frame"]["soil"]) == {"clay"}


@pytest.mark.parametrize(
    "model", [sa.named_model(lambda age, **_: age), sa.frame_model(lambda frame: frame["age"])]
)
def test_integer_data_held_between_its_values_is_not_rounded(model):
    # E(age − 2.5)² is the variance, 14/3, and 0.5² more.
    error = sa.fixing_error(model, MIXED, {"age": 2.5}, 1024, seed=0).error
    assert error.item() == pytest.approx(1 + 0.25 / (14 / 3), abs=0.005)


def test_a_named_module_runs_in_eval_mode_and_in_its_own_dtype():
    class Named(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = network(3, nn.Dropout()).double()

        def forward(self, a, b, c):
            return self.net(torch.stack([a, b, c], 1))

    module = Named()
    result = sa.sobol(pickle.loads(pickle.dumps(sa.named_model(by_name))), ABC, 64, seed=0)
    assert_same_intervals(result, sa.sobol(line, ABC, 64, seed=0))
    result = sa.sobol(sa.named_model(module), ABC, 64, seed=0)
    assert_same_intervals(result, sa.sobol(module.net, ABC, 64, seed=0))
    assert (module.training, result.notes, result.shortcut) == (True, (), True)


FIELDS = sa.Problem({"a": (0, 1), "u": sa.Field((0, 1), (2, 3), patch=(2, 1)), "b": (1, 2)})
WAYS_IN = {
    "joined": lambda a, u, b: torch.cat([a[:, None], u.flatten(1), b.unsqueeze(-1)], -1),
    "scaled": lambda a, u, b: (u * torch.arange(3) - torch.ones(2, 1)).reshape(len(u), -1),
    "stacked": lambda a, u, b: torch.stack([b.log(), u[:, 1, 2], 2 * a], dim=-1),
    "unbound": lambda a, u, b: torch.cat(u.unbind(dim=-2)[::-1], 1),
    "stacked rows": lambda a, u, b: torch.stack([u[:, 1], u[:, 0]], 2).flatten(1),
    "through a view": lambda a, u, b: (u[:, 0].mul_(3), u.flatten(1))[1],
}
WAYS_ROUND = {
    "unbound rows": lambda a, u, b: torch.stack(u.unbind(0)).flatten(1),
    "product": lambda a, u, b: torch.stack([a * b, a], 1),
    "by row": lambda a, u, b: (u * a[:, None, None]).flatten(1),
    "transposed": lambda a, u, b: torch.stack([a, b]).T,
    "summed": lambda a, u, b: u.sum(1),
}


@pytest.mark.parametrize("way", [*WAYS_IN, *WAYS_ROUND])
def test_the_shortcut_follows_factors_by_name_or_gives_way(way):
    inputs = (WAYS_IN | WAYS_ROUND)[way]
    net = network(inputs(torch.ones(5), torch.ones(5, 2, 3), torch.ones(5)).shape[1]).double()
    model = sa.named_model(lambda **factors: {"y": net(inputs(**factors))})
    options = {"n": 64, "seed": 0, "dtype": torch.float64}
    result = sa.sobol(model, FIELDS, **options)
    assert result.shortcut == (way in WAYS_IN)
    assert_same_intervals(result, sa.sobol(model, FIELDS, shortcut=False, **options))


@pytest.mark.parametrize(
    "method", [sa.sobol, partial(sa.dgsm, mode="forward"), partial(sa.dgsm, mode="reverse")]
)
def test_a_function_may_change_its_factors_in_place(method):
    net = network(3).double()
    named = sa.named_model(lambda a, b, c: net(torch.stack([c, b.mul_(2), a], 1)))
    options = {"n": 64, "seed": 0, "dtype": float64}
    result = method(named, ABC, **options)
    expected = method(lambda x: net(x.flip(1) * torch.tensor([1, 2, 1])), ABC, **options)
    assert result.shortcut == (method is sa.sobol)
    for name in expected.quantities:
        assert_close(getattr(result, name), getattr(expected, name))


def test_a_function_gets_the_shortcut_and_the_calls_of_its_module():
    net, calls = nn.Sequential(nn.Linear(1000, 512), nn.ReLU(), nn.Linear(512, 1)), []
    net.register_forward_hook(lambda module, x, y: calls[-1].append(len(y)))
    problem = sa.Problem({"x": sa.Field((0, 1), 1000)})
    for model in net, lambda x: net(x)[:, 0], sa.named_model(lambda x: net(x)[:, 0]):
        calls.append([])
        assert sa.sobol(model, problem, 8, seed=0).shortcut
    assert calls[0] == calls[1] == calls[2]


def test_a_module_left_in_training_mode_is_named():
    surrogate = network(3, nn.Dropout())
    for model in (
        lambda x: surrogate(x),
        sa.named_model(lambda **x: surrogate(torch.ones(len(x["a"]), 3))),
    ):
        with pytest.warns(UserWarning, match="other outputs for the same rows"):
            notes = sa.sobol(model, ABC, 64, seed=0).notes
        assert any("'surrogate' is in training mode, which changes its Dropout" in n for n in notes)
        assert surrogate.training
    plain = network(3)
    assert sa.sobol(lambda x: plain(x), ABC, 64, seed=0).notes == ()
    assert sa.sobol(lambda x: surrogate.eval()(x), ABC, 64, seed=0).notes == ()


@pytest.mark.parametrize(
    ("code", "name"),
    [
        ("lambda x: sum(each(x) for each in nets)", "nets[0]"),
        ("lambda x: heads['price'](x)", "heads[price]"),
        ("lambda x: sum(net(x * scale) for scale in (1, 2))", "net"),
        ("lambda x: imported.trained(x)", "trained"),
        ("sa.ensemble([lambda x: net(x), lambda x: net(x) + x[:, :1]])", "net"),
    ],
)
def test_a_module_is_found_wherever_the_function_keeps_it(code, name):
    net, imported = network(3, nn.Dropout(0)), types.ModuleType("imported")
    imported.trained = net
    scope = {"sa": sa, "net": net, "nets": [net], "heads": {"price": net}, "imported": imported}
    result = sa.sobol(eval(code, scope), ABC, 64, seed=0)
    (note,) = result.notes
    assert note.startswith(f"The module {name!r} is in training mode")
    assert note.endswith("unless that is meant.")


def test_a_returned_frame_names_the_outputs():
    model = sa.frame_model(lambda frame: frame.assign(total=frame["a"] + 2 * frame["b"]))
    result = sa.sobol(model, ABC, 64, seed=0)
    assert result.output_names == ("a", "b", "c", "total")
    assert_same_intervals(result.select("total"), sa.sobol(line, ABC, 64, seed=0, dtype=float64))


def unpacking(x):
    a, b, c = x
    return a + b + c


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda a, b=1.0, c=1.0: a * b * c, "named_model"),
        (lambda a, b, c: a * b * c, "named_model"),
        (lambda p, q, r: p * q * r, "named_model"),
        (unpacking, r"a, b, c = x\.T.*named_model"),
        (lambda x: x["a"], "named_model.*frame_model"),
        (lambda x: x.a, "named_model.*frame_model"),
        (lambda x: torch.distributions.Normal(x[:, 0], 1), "is a distribution.*its mean"),
        (lambda x: torch.arange(20.0)[:, None] * x[:, 0], r"movedim\(1, 0\)"),
        (lambda x: torch.arange(8.0)[:, None] * x[:, 0], r"movedim\(1, 0\)"),
        (sa.named_model(lambda a, b: a + b), "keyword for each.*'c'"),
        (sa.named_model(lambda a, b, c, d: a + d), "need no other.*'d'"),
    ],
)
@pytest.mark.filterwarnings("ignore:Using a non-tuple sequence")
def test_a_model_of_another_kind_is_told_what_to_do(model, message):
    with pytest.raises((ValueError, TypeError, IndexError, AttributeError), match=message):
        sa.sobol(model, ABC, 64, seed=0)


def test_defaults_that_may_be_factors_get_a_note_and_options_do_not():
    (note,) = sa.sobol(lambda p, q=1.0, r=1.0: p * q * r, ABC, 64, seed=0).notes
    assert "'q', 'r' kept their defaults" in note
    assert sa.sobol(lambda x, a=7, b=0.1: a * x[:, 0] + b, ABC, 64, seed=0).notes == ()


@pytest.mark.parametrize("adapter", [sa.named_model, sa.frame_model, sa.numpy_model])
def test_an_adapter_needs_a_function_of_the_users_own(adapter):
    for given in np.ones(3), sa.named_model(by_name):
        with pytest.raises(ValueError, match=f"{adapter.__name__} needs"):
            adapter(given)


def test_ranks_keep_the_notes_on_the_model():
    net = network(3, nn.Dropout(0))
    notes = sa.sobol(lambda x: net(x), ABC, 64, seed=0, transform="rank").notes
    assert any("training mode" in note for note in notes)
