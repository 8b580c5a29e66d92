"""Stating, fitting and storing the dependence between factors."""

import json
import math
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchsa as sa
from tests.helpers import FIXTURES
from torchsa._api.problem import factors_of
from torchsa._cli import samples
from torchsa._inputs.factors import Factors

FACTORS = {"a": (0, 1), "b": sa.LogNormal(0, 1), "c": sa.Beta(2, 5)}
R = np.array([[1, 0.5, -0.7], [0.5, 1, 0], [-0.7, 0, 1]])


def correlated(correlation, kind="normal", factors=FACTORS):
    return sa.Problem(factors, dependence=sa.GaussianCopula(correlation, kind))


def sample(problem, n=4096):
    design = sa.ShapleyDesign(problem, n, seed=0)
    return design.samples(dtype=torch.float64).view(n, -1, len(problem)).numpy()


def fitted(problem):
    (cluster,) = factors_of(problem, "any").dependence.clusters
    return cluster.table


def normals(rows=4000):
    return np.random.default_rng(0).multivariate_normal(np.zeros(3), R, rows)


@pytest.mark.parametrize(
    ("kind", "measure"), [("spearman", "spearmanr"), ("kendall", "kendalltau")]
)
def test_every_row_has_the_marginals_and_the_rank_correlation(kind, measure):
    laws = stats.uniform(), stats.lognorm(1), stats.beta(2, 5)
    for x in sample(correlated({("c", "a"): -0.6, ("a", "b"): 0.3}, kind)).swapaxes(0, 1):
        found = [getattr(stats, measure)(x[:, 0], x[:, i]).statistic for i in (1, 2)]
        assert found == pytest.approx([0.3, -0.6], abs=0.03)
        for law, column in zip(laws, x.T, strict=True):
            assert stats.kstest(column, law.cdf).statistic < 0.025


def test_all_forms_give_one_problem():
    problem = correlated({("a", "b"): 0.5, ("c", "a"): -0.7})
    frame = pd.DataFrame(R, list("abc"), list("abc")).loc[list("cab"), list("cab")]
    for form in R, R.tolist(), torch.tensor(R), frame, pd.DataFrame(R):
        assert correlated(form) == problem
    assert pickle.loads(pickle.dumps(problem)) == problem
    assert problem not in (sa.Problem(FACTORS), correlated(R, "spearman"))
    assert "dependent 'a', 'b', 'c'" in repr(problem)


@pytest.mark.parametrize("nothing", [np.eye(3), {}, {("a", "b"): 0}])
def test_no_correlation_is_independence(nothing):
    assert factors_of(correlated(nothing)).digest == factors_of(sa.Problem(FACTORS)).digest


@pytest.mark.parametrize(
    ("correlation", "kind", "message"),
    [
        (np.triu(R), "normal", "not symmetric"),
        (2 * R, "normal", "covariance"),
        (np.eye(2), "normal", "2 by 2.*3 factors"),
        (np.ones((5, 3)), "normal", "square"),
        ("strong", "normal", "square matrix of numbers"),
        (np.where(R == 0, np.nan, R), "normal", "between -1 and 1"),
        (pd.DataFrame(R, list("cba"), list("abc")), "normal", "same labels"),
        ({("a", "b"): 0.9, ("b", "c"): 0.9}, "normal", "'a', 'b', 'c' are not positive definite"),
        (1.49 * np.eye(3) - 0.49, "spearman", "not positive definite, once converted"),
        ({("a", "b"): 1}, "normal", "leave one out"),
        ({("a", "bb"): 0.5}, "normal", "'bb', which is no factor. Did you mean 'b'"),
        ({"ab": 0.5}, "normal", "two different names"),
        ({("a", "b"): 0.5, ("b", "a"): 0.4}, "normal", "Give it once"),
        (R, "rank", "kind must be one of"),
        (R, "Pearson", 'pass kind="normal"'),
    ],
)
def test_bad_correlations_are_refused(correlation, kind, message):
    with pytest.raises(ValueError, match=message):
        correlated(correlation, kind)


@pytest.mark.parametrize("dependence", [R, "copula", {}])
def test_a_dependence_must_be_a_copula(dependence):
    with pytest.raises(ValueError, match="must be a GaussianCopula"):
        sa.Problem(FACTORS, dependence=dependence)


def test_small_clusters_take_no_square_matrix():
    factors = dict.fromkeys(map(str, range(1000)), sa.Normal(0, 1))
    tracemalloc.start()
    correlated({(str(i), str(i + 1)): 0.5 for i in range(0, 1000, 2)}, factors=factors)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * 1000**2


def test_fixing_keeps_what_remains_of_the_dependence():
    problem = correlated(R).fix({"c": 0.5})
    assert fitted(problem).tolist() == [[1, 0.5], [0.5, 1]]
    result = sa.sobol(lambda x: x[:, 2], correlated(R).fix({"a": 0.9}), seed=0)
    assert result.mean.item() == pytest.approx(2 / 7, abs=1e-3)
    assert "not conditioned" in result.notes[0]


def test_elements_of_fields_and_labels_may_be_correlated():
    factors = {"f": sa.Field(sa.Normal(0, 1), (2, 2)), "soil": sa.Categorical(["dry", "wet"])}
    problem = correlated({("f[1, 0]", "soil"): 0.8}, factors=factors).fix({"f[0, 0]": 0})
    x = sample(problem)[:, 2]
    assert x[x[:, 4] == 1, 2].mean() == pytest.approx(0.8 * math.sqrt(2 / math.pi), abs=0.03)
    held = factors_of(problem, "any")
    assert Factors.from_record(json.loads(json.dumps(held.record()))) == held
    with pytest.raises(ValueError, match="Name its elements"):
        correlated({("f", "soil"): 0.8}, factors=factors)


@pytest.mark.parametrize(
    "distorted",
    [
        np.exp,
        np.round,
        lambda z: z > 0.5,
        lambda z: z.clip(0),
        lambda z: np.where([1, 0, 1], z > 0, z),
    ],
    ids=["smooth", "rounded", "binary", "many zeros", "mixed"],
)
def test_a_fitted_copula_recovers_the_correlations_behind_ties(distorted):
    problem = sa.Problem.from_data(distorted(normals()), dependence="copula")
    assert fitted(problem) == pytest.approx(R, abs=0.05)


def test_an_impossible_estimate_is_repaired_with_a_note():
    x = normals(200)
    x[:, 2] = x[:, 0] ** 3
    with pytest.warns(UserWarning, match="repaired"):
        problem = sa.Problem.from_data(x, dependence="copula")
    result = sa.shapley(lambda x: x[:, 0], problem, seed=0)
    assert result.shapley[0].item() == pytest.approx(result.shapley[2].item(), abs=0.04)
    assert "repaired" in result.notes[0]


def test_rows_keep_a_groups_columns_together():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"n": random.integers(9, size=64), "free": random.random(64), "one": 1})
    frame["soil"] = np.array(["sand", "clay", "loam"])[frame.n % 3]
    problem = sa.Problem.from_data(frame, groups={"g": ["n", "one", "soil"]}, dependence="rows")
    x = sa.SobolDesign(problem, 256, seed=0).samples().numpy()
    assert (x[:, 3] == np.array([2, 0, 1])[x[:, 0].astype(int) % 3]).all()
    assert np.bincount(x[::4, 0].astype(int)).tolist() == (4 * np.bincount(frame.n)).tolist()
    held = factors_of(problem, "any")
    assert Factors.from_record(json.loads(json.dumps(held.record()))) == held
    with pytest.warns(UserWarning, match="'soil' as ordered"):
        sa.Problem.from_data(frame, dependence="copula")


def test_rows_need_groups_and_tell_what_those_leave_out():
    with pytest.raises(ValueError, match="Pass groups"):
        sa.Problem.from_data(normals(), dependence="rows")
    with pytest.raises(ValueError, match="dependence must be one of"):
        sa.Problem.from_data(normals(), dependence="gaussian")
    with pytest.warns(UserWarning, match="'x1' and 'x3'.*one group"):
        sa.Problem.from_data(normals(), groups={"g": ["x1", "x2"]}, dependence="rows")


@pytest.mark.parametrize(
    "method",
    [
        *(sa.indices, sa.sobol, sa.shapley, sa.morris, sa.rbd, sa.efast),
        *(sa.anova_components, sa.output_distribution),
        lambda *given, seed: sa.factor_mapping(*given, region=lambda y: y > 0, seed=seed),
        lambda *given, seed: sa.factor_fixing(*given, budget=0.1, n=256, seed=seed),
    ],
)
def test_the_note_on_correlated_columns_stays_with_every_result(method):
    with pytest.warns(UserWarning, match="strongly correlated"):
        problem = sa.Problem.from_data(normals(300))
    result = method(lambda x: x.sum(1), problem.fix({"x2": 0}), seed=0)
    assert sum("strongly correlated" in note for note in result.notes) == 1


@pytest.mark.parametrize("dtype", ["object", "string", "category"])
def test_columns_of_text_are_categories(dtype):
    frame = pd.DataFrame({"soil": pd.Series(["sand", "clay", "sand", "sand"], dtype=dtype)})
    expected = sa.Problem({"soil": sa.Categorical(["clay", "sand"], [0.25, 0.75])})
    assert sa.Problem.from_data(frame) == expected
    frame.iloc[2, 0] = None
    with pytest.raises(ValueError, match=r"'soil': 1 of .* row 2.*dropna"):
        sa.Problem.from_data(frame)


@pytest.mark.parametrize("column", [["1.5", "2.5", "?"], [1.5, 2.5, "n/a"], ["3%", "4%", "5%"]])
def test_numbers_as_text_are_no_categories(column):
    with pytest.raises(ValueError, match="Convert it to numbers"):
        sa.Problem.from_data(pd.DataFrame({"a": column}))


def test_the_stored_problem_file():
    problem = sa.Problem.from_file(FIXTURES / "dependence" / "version2.toml")
    assert problem == correlated(R, "spearman")


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ('correlation = [["a", "b"]]', "write correlation"),
        ('kind = "normal"', "write correlation"),
        ('correlations = [["a", "b", 0.5]]', "Did you mean 'correlation'"),
        ('correlation = [["a", "b", 0.5], ["a", "b", 0.6]]', "twice"),
        ("correlation = [[1, 0.5], [0.4, 1]]", "not symmetric"),
    ],
)
def test_a_bad_section_is_refused(section, message, tmp_path):
    (tmp_path / "p.toml").write_text(f"[factors]\na = [0, 1]\nb = [0, 1]\n[dependence]\n{section}")
    with pytest.raises(ValueError, match=message):
        sa.Problem.from_file(tmp_path / "p.toml")


@pytest.mark.parametrize("name", ["shapley-v2.csv", "sobol-rows-v2.csv"])
def test_the_stored_record_gives_its_rows(name):
    path = FIXTURES / "dependence" / name
    design = samples.read_design(f"{path}.design.json")
    stored = np.loadtxt(path, delimiter=",", skiprows=1)
    assert design.samples(dtype=torch.float64).numpy() == pytest.approx(stored, rel=1e-6)


def test_only_a_dependent_record_needs_version_2(tmp_path):
    with pytest.warns(UserWarning, match="strongly"):
        noted = sa.Problem.from_data(normals(300))
    for version, problem in enumerate([noted, correlated(R)], 1):
        samples.write(sa.ShapleyDesign(problem, 16), str(tmp_path / "x.csv"), True, False)
        path = tmp_path / "x.csv.design.json"
        assert json.loads(path.read_text())["version"] == version
        read = samples.read_design(path).problem
        assert read == problem
        assert factors_of(read, "any").notes == factors_of(problem, "any").notes
    for old, new in ("-0.7", "-1.7"), ('"gaussian"', '"vine"'):
        (tmp_path / "bad").write_text(path.read_text().replace(old, new))
        with pytest.raises(ValueError, match="stored dependence"):
            samples.read_design(tmp_path / "bad")
