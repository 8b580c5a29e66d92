import codecs
import dataclasses
import json
import math
import random

import pandas as pd
import pytest
import torch

import torchsa as sa
from tests.helpers import FIXTURES, line
from torchsa._api.result import findings_of
from torchsa._io import result_file
from torchsa._results.quantity import Quantity

RESULTS = FIXTURES / "results"
SOBOL = RESULTS / "sobol_v1.json"
PROBLEM = sa.Problem(dict.fromkeys(["=1+1", "γ", "NaN"], (0, 1)))


def rich_sobol():
    with pytest.warns(UserWarning, match="constant"):
        return sa.sobol(
            lambda x: torch.stack([line(x), 0 * x[:, 0]], 1),
            PROBLEM,
            64,
            second_order=True,
            pair_totals=True,
            subsets=[["=1+1", "γ"]],
            tol=0.1,
            seed=2**64 - 1,
            output_names=["y", "flat"],
        )


def given_data():
    x = pd.DataFrame({"soil": ["clay", "sand"] * 32, "depth": [i / 64 for i in range(64)]})
    return sa.from_data(x, (x["soil"] == "sand") + x["depth"], seed=0)


STUDIES = {
    "sobol": rich_sobol,
    "rbd": lambda: sa.rbd(line, PROBLEM, seed=0),
    "fast": lambda: sa.fast(line, PROBLEM, seed=0),
    "efast": lambda: sa.efast(line, PROBLEM, seed=0),
    "morris": lambda: sa.morris(line, PROBLEM, seed=0),
    "dgsm": lambda: sa.dgsm(line, PROBLEM, seed=0),
    "from_data": given_data,
    "anova_components": lambda: sa.anova_components(
        line, PROBLEM, 256, pairs=[("=1+1", "γ")], points=2, seed=0
    ),
    "factor_mapping": lambda: sa.factor_mapping(
        lambda x: x[:, 0], sa.Problem({"die": sa.Integer(1, 4)}), region=lambda y: y > 3, seed=0
    ),
    "output_distribution": lambda: sa.output_distribution(
        line, PROBLEM, 256, levels=[0.001, 0.5], thresholds=[1.5], seed=0
    ),
    "fixing_error": lambda: sa.fixing_error(line, PROBLEM, {"γ": 0.5}, seed=0),
}


def assert_same(loaded, original):
    def plain(result):
        hidden = ("quantities", "history")
        return {key: value for key, value in vars(findings_of(result)).items() if key not in hidden}

    assert plain(loaded) == plain(original)
    assert loaded.quantities == original.quantities
    for name, quantity in findings_of(original).quantities.items():
        other = findings_of(loaded).quantities[name]
        assert (other.axes, other.per_output) == (quantity.axes, quantity.per_output)
        pairs = (other.value, other.std_error()), (quantity.value, quantity.std_error())
        torch.testing.assert_close(*pairs, rtol=0, atol=0, equal_nan=True)
    for steps in zip(loaded.history, original.history, strict=True):
        assert_same(*steps)


def refuse_constant(name):
    raise AssertionError(f"{name} is not JSON")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "r.json"


@pytest.mark.parametrize("method", STUDIES)
def test_every_method_round_trips_through_strict_json(method, path):
    result = STUDIES[method]()
    result.save(path)
    json.loads(path.read_text("ascii"), parse_constant=refuse_constant)
    assert_same(sa.load(path), result)
    assert repr(sa.load(path)) == repr(result)


def test_any_float_keeps_its_bits(path):
    bits = torch.randint(-(2**63), 2**63 - 1, (2000,), generator=torch.Generator().manual_seed(0))
    special = torch.tensor([math.inf, -math.inf, -0.0, 5e-324], dtype=torch.float64)
    values = torch.cat([bits.view(torch.float64), special])
    values = values[~values.isnan()]
    result = sa.load(SOBOL)
    findings_of(result).quantities["any"] = Quantity(
        values, values.abs(), ("place",), per_output=False
    )
    result.coordinates["place"] = tuple(range(len(values)))
    findings_of(result).degrees_of_freedom = math.inf
    result.settings |= {"bounds": [-math.inf, "Infinity"], "categories": {"float": ["NaN"]}}
    result.save(path)
    json.loads(path.read_text(), parse_constant=refuse_constant)
    assert_same(sa.load(path), result)
    assert sa.load(path).any.view(torch.int64).equal(values.view(torch.int64))


def test_a_version_1_sobol_file():
    result = sa.load(SOBOL)
    assert (result.names, result.output_names) == (("=1+1", "γ", "NaN"), ("y", "flat"))
    assert (result.seed, result.converged) == (18446744073709551615, True)
    assert result.coordinates == {"subset": ("=1+1, γ",)}
    assert result.total_order[:, 1].isnan().all()
    assert "'flat' is constant" in result.notes[0]
    assert result.total_order[:, 0].tolist() == [0.20145293506633252, 0.8001828619634866, 0.0]
    assert result.pair_total[0, 2, 0] == 0.20145293506633252
    ends = [float(end[1, 0]) for end in result.interval("first_order", 0.8)]
    assert ends == pytest.approx([0.795492473, 0.801908832])
    assert [step.n for step in result.history] == [64, 128, 256, 512, 1024]
    assert result.history[0].total_order[1, 0] == 0.68886305153214


@pytest.mark.parametrize(
    ("method", "name", "place", "value", "error"),
    [
        ("rbd", "first_order", 1, 0.7981153394188896, 0.002195331103030174),
        ("fast", "first_order", 1, 0.7999841332398996, 1.4363222649160696e-05),
        ("efast", "total_order", 1, 0.8000936169964958, 0.00011940970750497664),
        ("morris", "mu_star", 1, 1.9999998790299287, 1.8252999801010922e-08),
        ("dgsm", "upper_bound", 1, 0.9726833656940479, 0.004971491349951058),
        ("from_data", "main_effect", (0, 1), 0.5078124999999999, 0.07315098488301759),
        ("anova_components", "main_effect", (1, 0), -0.49999999967985786, 0.015606179284016749),
        ("factor_mapping", "distance", 0, 1.0, 0.025008371257567438),
        ("output_distribution", "quantiles", 0, 0.02854972332715988, math.inf),
        ("fixing_error", "error", (), 0.7999999990431267, 0.00011472367214218122),
    ],
)
def test_version_1_files_of_the_other_methods(method, name, place, value, error):
    result = sa.load(RESULTS / f"{method}_v1.json")
    assert (getattr(result, name)[place], result.std_error(name)[place]) == (value, error)
    assert repr(result).startswith(method)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_file_loads_after_an_editor_has_saved_it(encoding, path):
    text = json.dumps(json.loads(SOBOL.read_text()) | {"mine": 1}, indent=2, ensure_ascii=False)
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert_same(sa.load(path), sa.load(SOBOL))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "line 1, column 1"),
        (SOBOL.read_bytes()[:900], "not valid JSON"),
        (b"\x80\x04\x95pickle", "not UTF-8"),
        (codecs.BOM_UTF16_LE + b"{", "not UTF-8"),
        (b"[" * 100_000, "damaged"),
        (b"[1]", "not a torchsa result"),
        (b'{"format": "torchsa-checkpoint", "version": 1}', "not a torchsa result"),
        (b'{"format": "torchsa-result", "version": 3}', "format 3.*Upgrade"),
        (SOBOL.read_bytes().replace(b'"dropped"', b'"n"'), "'n' is given twice"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_files_are_refused(data, message, path):
    path.write_bytes(data)
    with pytest.raises(ValueError, match=f"r.json: .*{message}"):
        sa.load(path)


def changed(keys, value):
    """The stored file with one entry replaced, or removed for an ellipsis."""
    record = part = json.loads(SOBOL.read_text())
    for key in keys[:-1]:
        part = part[key]
    part[keys[-1]] = value
    if value is ...:
        del part[keys[-1]]
    return json.dumps(record)


@pytest.mark.parametrize(
    ("keys", "value", "message"),
    [
        (["version"], 0, "version must be at least 1"),
        (["n"], "64", "'n' cannot be '64'"),
        (["names", 2], ..., r"'first_order': its shape \[3, 2\]"),
        (["names", 2], "γ", "3 different names"),
        (["output_names", 1], ..., "2 different names"),
        (["output_shape"], [2, 1], "'mean': its shape"),
        (["coordinates", "subset"], ["a", "b"], "'subset_total': its shape"),
        (["coordinates", "subset"], ..., "'subset' has no labels"),
        (["degrees_of_freedom"], 0, "must be positive"),
        (["quantities", "variance"], ..., "'variance' is missing"),
        (["quantities", "mean", "value", 1], ..., "1 numbers"),
        (["quantities", "mean", "value", 0], None, "None, which is not a number"),
        (["quantities", "mean", "value", 0], 10**400, "too large"),
        (["quantities", "mean", "std_error", 0], -1, "negative"),
        (["history", 0, "names", 0], "other", "history: a step has other factors"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_inconsistent_files_are_refused(keys, value, message, path):
    path.write_text(changed(keys, value))
    with pytest.raises(ValueError, match=f"damaged: .*{message}"):
        sa.load(path)


def test_any_change_loads_or_gives_a_value_error(path):
    def places(part, keys=()):
        items = part.items() if isinstance(part, dict) else enumerate(part[:2])
        for key, item in items:
            yield (*keys, key)
            if isinstance(item, dict | list):
                yield from places(item, (*keys, key))

    chance, refused = random.Random(0), 0
    for keys in places(json.loads(SOBOL.read_text())):
        path.write_text(changed(keys, chance.choice([..., None, -1, 1.5, "x", [], [[]], {}, True])))
        try:
            result = sa.load(path)
        except ValueError:
            refused += 1
        else:
            assert result.mean.shape == (2,)
    assert refused > 100


def test_size_limits_hold_both_ways_and_spare_the_old_file(path, monkeypatch):
    result = sa.load(SOBOL)
    path.write_text("old")
    small = dataclasses.replace(result_file.FILE, max_bytes=50)
    for limit, value in (("MAX_NUMBERS", 50), ("FILE", small)):
        with monkeypatch.context() as patch:
            patch.setattr(result_file, limit, value)
            with pytest.raises(ValueError, match="to_netcdf"):
                result.save(path)
    assert path.read_text() == "old"
    monkeypatch.setattr(result_file, "FILE", small)
    with pytest.raises(ValueError, match="past the limit"):
        sa.load(SOBOL)
