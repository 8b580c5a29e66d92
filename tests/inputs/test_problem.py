"""Problems: names, groups, fixing, records and data."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from torchsa._api.problem import Problem, factors_of
from torchsa._checks import MAX_FACTORS
from torchsa._inputs import distributions as d
from torchsa._inputs.factors import Factors

UNIT = dict.fromkeys(["alpha", "b", "c", "d"], (0, 1))
GROUPED = Problem(UNIT, {"late": ["d", "b"]})


def test_groups_are_in_order_of_their_first_factor():
    assert GROUPED.names == ("alpha", "b", "c", "d")
    assert GROUPED.group_names == ("alpha", "late", "c")
    assert GROUPED.groups == {"alpha": ("alpha",), "late": ("b", "d"), "c": ("c",)}
    assert factors_of(GROUPED).group_of == (0, 1, 2, 1)
    assert factors_of(GROUPED).columns(["c", "late", "b"]) == [2, 1, 3]
    assert len(GROUPED) == 4
    with pytest.raises(ValueError, match="Did you mean 'late'"):
        factors_of(GROUPED).columns(["lat"])


def test_a_problem_is_a_value():
    same = Problem(((name, [0, 1]) for name in UNIT), GROUPED.groups)
    assert same == GROUPED == pickle.loads(pickle.dumps(GROUPED))
    assert hash(same) == hash(GROUPED)
    assert Problem(UNIT) != GROUPED
    assert Problem(UNIT) != Problem(UNIT | {"d": (0, 2)})
    with pytest.raises(AttributeError):
        GROUPED.names = ()
    with pytest.raises(TypeError):
        GROUPED.groups["late"] = ()


@pytest.mark.parametrize(
    ("factors", "groups", "message"),
    [
        ({}, None, "at least 1"),
        ([("a", (0, 1)), ("a", (0, 2))], None, "named 'a'"),
        ([(0, 1), (0, 2)], None, "name must be text"),
        ({" ": (0, 1)}, None, "not blank"),
        (["a", "b"], None, "pairs"),
        (3, None, "mapping"),
        ({"num_vars": 1, "names": ["a"], "bounds": [[0, 1]]}, None, "from_salib"),
        (UNIT, {"g": ["b"], "h": ["b", "c"]}, "'b' is listed in group 'g' and again in 'h'"),
        (UNIT, {"g": ["alpa"]}, "Did you mean 'alpha'"),
        (UNIT, {"g": []}, "'g' is empty"),
        (UNIT, {"b": ["c", "d"]}, "name of an ungrouped factor"),
        (UNIT, ["g", "g", "h", "h"], "mapping"),
    ],
)
def test_bad_problems(factors, groups, message):
    with pytest.raises(ValueError, match=message):
        Problem(factors, groups)


def test_uniform():
    problem = Problem.uniform(20_000, -1, 2)
    assert (problem.names[0], problem.names[-1]) == ("x1", "x20000")
    assert problem.distributions[-1] == d.Uniform(-1, 2)
    assert len(repr(problem)) < 200
    for k in 0, 1.5, MAX_FACTORS + 1, 10**15:
        with pytest.raises(ValueError, match=r"^k "):
            Problem.uniform(k)


def test_fixed_factors_gather_in_one_group():
    reduced = GROUPED.fix({"b": 0.25, "c": 1})
    assert reduced.names == GROUPED.names
    assert reduced.distributions[1:3] == (d.Constant(0.25), d.Constant(1))
    assert reduced.groups == {"alpha": ("alpha",), "fixed": ("b", "c"), "late": ("d",)}
    assert (factors_of(GROUPED).constant_groups, factors_of(reduced).constant_groups) == ((), (1,))
    assert GROUPED.fix({"b": 0.25}).fix({"c": 1}) == reduced
    assert GROUPED.fix({"late": 0.5}).groups["fixed"] == ("b", "d")
    assert GROUPED.fix({}) == GROUPED


def test_fixing_takes_in_constants_and_finds_a_free_name():
    problem = Problem({"fixed": (0, 1), "b": d.Constant(3), "c": (0, 1), "e": d.Empirical([2, 2])})
    assert factors_of(problem).constant_groups == (1, 3)
    assert problem.fix({"c": 0.5}).groups == {"fixed": ("fixed",), "fixed_2": ("b", "c", "e")}


@pytest.mark.parametrize(
    ("factor", "good", "bad"),
    [
        ((0, 1), torch.tensor(0.5), 1.5),
        (d.Normal(0, 1), -50, np.nan),
        (d.Integer(0, 3), 2, 1.5),
        (d.Categorical([1, 5]), 5, 3),
        (d.Empirical([1, 5]), 3, 6),
        (stats.poisson(2), 40, 0.5),
    ],
)
def test_a_fixed_value_must_be_in_the_support(factor, good, bad):
    problem = Problem({"a": factor})
    assert problem.fix({"a": good}).distributions == (d.Constant(good),)
    with pytest.raises(ValueError, match="Factor 'a'"):
        problem.fix({"a": bad})


STORED = """[
{"family": "Uniform", "low": 0.0, "high": 1.0},
{"family": "Normal", "mean": 1.0, "std": 2.0},
{"family": "TruncatedNormal", "mean": 0.0, "std": 1.0, "low": 0.0, "high": "inf"},
{"family": "LogNormal", "mu": 0.0, "sigma": 0.5},
{"family": "LogUniform", "low": 1.0, "high": 10.0},
{"family": "Triangular", "low": 0.0, "mode": 1.0, "high": 3.0},
{"family": "Beta", "alpha": 2.0, "beta": 7.0, "low": 0.0, "high": 1.0},
{"family": "Gamma", "shape": 2.0, "scale": 3.0},
{"family": "Weibull", "shape": 2.0, "scale": 1.0, "location": 0.0},
{"family": "Integer", "low": 0, "high": 2},
{"family": "Categorical", "values": [3.0, 1.0], "probabilities": [0.25, 0.75]},
{"family": "Empirical", "values": [1.0, 2.0, 2.0]},
{"family": "Constant", "value": 4.0},
{"family": "Scipy", "name": "t", "shapes": [3.0], "location": 1.0, "scale": 2.0},
{"family": "Described", "discrete": true, "support": [0.0, "inf"], "quantiles": [0.0, 0.0, 0.0,
 0.0, 0.0, 1.0, 1.0, 1.0, 1.0, 2.0, 2.0, 2.0, 2.0, 2.0, 2.0, 2.0, 3.0, 3.0, 3.0, 3.0, 3.0, 3.0,
 3.0, 4.0, 4.0, 4.0, 4.0, 4.0, 5.0, 5.0, 5.0, 6.0, 6.0, 7.0, 8.0, 10.0, 11.0], "moments": [3.0,
 3.0]},
{"family": "Described", "discrete": false, "support": [-1.0, 2.0], "quantiles": [-0.9996, -0.996,
 -0.96, -0.93548, -0.80645, -0.67742, -0.54839, -0.41935, -0.29032, -0.16129, -0.03226, 0.06452,
 0.15054, 0.23656, 0.32258, 0.408602, 0.494624, 0.580645, 0.666667, 0.752688, 0.83871, 0.924731,
 1.01075, 1.09677, 1.1828, 1.26882, 1.35484, 1.44086, 1.52688, 1.6129, 1.69892, 1.78495, 1.87097,
 1.95699, 1.97333, 1.99733, 1.99973]}
]"""


def test_the_stored_form_stays_readable_and_the_same():
    factors = [
        d.Uniform(0, 1),
        d.Normal(1, 2),
        d.TruncatedNormal(0, 1, 0, np.inf),
        d.LogNormal(0, 0.5),
        d.LogUniform(1, 10),
        d.Triangular(0, 1, 3),
        d.Beta(2, 7),
        d.Gamma(2, 3),
        d.Weibull(2),
        d.Integer(0, 2),
        d.Categorical([3, 1], [0.25, 0.75]),
        d.Empirical([2, 1, 2]),
        d.Constant(4),
        stats.t(3, 1, 2),
        stats.poisson(3),
        stats.rv_histogram(([1, 3], [-1, 0, 2]), density=False),
    ]
    problem = Problem({f"x{i}": f for i, f in enumerate(factors)}, {"pair": ["x3", "x1"]})
    names = [f"x{i}" for i in range(16)]
    stored = {"names": names, "distributions": json.loads(STORED), "groups": {"pair": ["x1", "x3"]}}
    assert factors_of(problem).record() == stored
    assert Factors.from_record(stored) == factors_of(problem)
    with pytest.raises(ValueError, match="damaged"):
        Factors.from_record({"names": ["a"]})


@pytest.mark.parametrize("wrap", [np.array, torch.tensor, list, pd.DataFrame])
def test_from_data_keeps_each_columns_values(wrap):
    problem = Problem.from_data(wrap([[3.0, 7], [1, 7], [3, 7]]), ["a", "b"])
    assert problem == Problem({"a": d.Empirical([1, 3, 3]), "b": d.Constant(7)})


def test_from_data_names_and_copies():
    x = np.array([[2.0, 0], [1, 1]])
    problem = Problem.from_data(x)
    assert x[0, 0] == 2
    x[:] = 0
    assert problem == Problem({"x1": d.Empirical([1, 2]), "x2": d.Empirical([0, 1])})
    frame = pd.DataFrame({"on": [True, False], "count": pd.array([4, 2], dtype="Int64")})
    assert Problem.from_data(frame).names == ("on", "count")


@pytest.mark.parametrize(
    ("x", "names", "message"),
    [
        (np.ones(5), None, r"\[rows, k\]"),
        (np.ones((1, 3)), None, "at least 2 rows"),
        ([[1, 2], [3]], None, "differ in length"),
        (np.eye(3), ["a"], "3 columns"),
        ([[0, 1], [1, np.nan]], None, "'x2'.*row 1"),
        (pd.DataFrame({"a": [1, 2], "city": ["1", "2"]}), None, "'city'.*codes"),
        (pd.DataFrame({"day": pd.to_datetime([1, 2])}), None, "'day'.*real numbers"),
        (pd.DataFrame(np.eye(2), columns=["a", "a"]), None, "named 'a'"),
        (pd.DataFrame(np.eye(2), columns=["a", "b"]), ["b", "a"], "another order"),
        (np.broadcast_to(0.0, (10**9, 10)), None, "sample of its rows"),
    ],
)
def test_from_data_refuses(x, names, message):
    with pytest.raises(ValueError, match=message):
        Problem.from_data(x, names)


@pytest.mark.parametrize(("rows", "k"), [(40, 3), (5000, 3), (200, 700)])
def test_from_data_warns_of_correlation(rows, k):
    x = np.random.default_rng(0).normal(size=(rows, k))
    x[:, -1] = np.exp(-3 * x[:, 1] + x[:, -1])
    with pytest.warns(UserWarning, match=f"'x2' and 'x{k}'.*-0.9.*assume independence"):
        Problem.from_data(x)


@pytest.mark.parametrize("rows", [2, 3, 5, 10, 30, 100])
def test_from_data_gives_no_false_alarm(rows, recwarn):
    rng = np.random.default_rng(rows)
    for k in 2, 10, 200:
        Problem.from_data(rng.standard_cauchy((rows, k)))
        Problem.from_data(rng.random((rows, k)) < 0.02)
    assert not recwarn
