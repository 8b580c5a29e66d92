import json
import math
from xml.etree import ElementTree

import numpy as np
import pytest
import torch
import xarray as xr

import torchsa as sa
from tests.helpers import line
from torchsa._api.result import findings_of

NAMES = ["=1+1", "<b>", "$x_1"]
PROBLEM = sa.Problem(dict.fromkeys(NAMES, (0, 1)))


def one_factor_each(x):
    """Output (i, j) depends on factor (i + j) % 3 alone."""
    return x[:, [[0, 1, 2], [1, 2, 0]]]


@pytest.fixture(scope="module")
def rich():
    subsets = [NAMES[:2], NAMES[1:]]
    return sa.sobol(line, PROBLEM, 1024, seed=2**63 + 1, pair_totals=True, subsets=subsets)


def test_the_default_frame_has_a_row_for_each_factor(rich):
    frame = rich.to_pandas(confidence=0.8)
    assert (frame.index.name, list(frame.index)) == ("factor", NAMES)
    ends = ("", "_low", "_high")
    assert list(frame) == [name + end for name in ("first_order", "total_order") for end in ends]
    assert frame["total_order"].tolist() == pytest.approx([0.2, 0.8, 0], abs=0.01)
    low, high = rich.interval("first_order", 0.8)
    assert frame["first_order_low"].tolist() == low.tolist()
    assert frame["first_order_high"].tolist() == high.tolist()


def test_outputs_are_index_levels():
    result = sa.sobol(one_factor_each, PROBLEM, 256, seed=0, pair_totals=True)
    frame = result.to_pandas()
    assert frame.index.names == ["factor", "output_0", "output_1"]
    assert len(frame) == 18
    for (factor, i, j), value in frame["total_order"].items():
        assert value == pytest.approx(float(factor == NAMES[(i + j) % 3]), abs=0.05)
    pairs = result.to_pandas("pair_total")["pair_total"]
    assert len(pairs) == 18
    for (*pair, i, j), value in pairs.items():
        assert value == pytest.approx(float(NAMES[(i + j) % 3] in pair), abs=0.05)
    assert list(result.to_pandas("aggregate_total_order").index) == NAMES


def test_named_outputs_label_frames_and_datasets():
    result = sa.sobol(one_factor_each, PROBLEM, 256, seed=0, output_names=list("abcdef"))
    assert result.to_pandas()["total_order"]["$x_1", "e"] == pytest.approx(1, abs=0.05)
    dataset = result.to_xarray()
    assert dataset["total_order"].dims == ("factor", "output_0", "output_1")
    assert dataset["aggregate_total_order"].dims == ("factor",)
    assert dataset["output"].values.tolist() == [list("abc"), list("def")]
    flat = sa.sobol(lambda x: x, PROBLEM, 256, seed=0, output_names=list("abc")).to_xarray()
    assert float(flat["total_order"].sel(factor="<b>", output="b")) == pytest.approx(1, abs=0.05)


def test_one_output_adds_no_level_but_keeps_its_dimension():
    result = sa.sobol(lambda x: x[:, :1], PROBLEM, 64, seed=0)
    assert list(result.to_pandas().index) == NAMES
    assert result.to_xarray()["first_order"].shape == (3, 1)


def test_a_named_quantity_comes_in_long_form(rich):
    pairs = rich.to_pandas("pair_total")["pair_total"].to_dict()
    exact = {("=1+1", "<b>"): 1, ("=1+1", "$x_1"): 0.2, ("<b>", "$x_1"): 0.8}
    assert pairs == pytest.approx(exact, abs=0.01)
    subsets = rich.to_pandas("subset_total")["subset_total"].to_dict()
    assert subsets == pytest.approx({"=1+1, <b>": 1, "<b>, $x_1": 0.8}, abs=0.01)
    assert rich.to_pandas("mean")["mean"].tolist() == pytest.approx([1.5], abs=0.01)
    with pytest.raises(ValueError, match="Did you mean 'pair_total'"):
        rich.to_pandas("pair_totals")


def test_curves_and_surfaces_come_with_their_grid_and_without_padding():
    problem = sa.Problem({"a": sa.Integer(-1, 1), "b": (0, 1)})
    result = sa.anova_components(
        lambda x: x[:, 0] * x[:, 1], problem, 1024, pairs=[("b", "a")], points=4, seed=0
    )
    curves = result.to_pandas()
    assert curves.loc["a", "grid"].tolist() == [-1, 0, 1]
    assert curves.loc["a", "main_effect"].tolist() == pytest.approx([-0.5, 0, 0.5], abs=0.01)
    surface = result.to_pandas("pair_effect")
    assert len(surface) == 12
    exact = (surface["grid"] - 0.5) * surface["other_grid"]
    assert surface["pair_effect"].tolist() == pytest.approx(exact.tolist(), abs=0.01)


def test_a_result_without_factor_values_gives_its_single_numbers():
    result = sa.fixing_error(line, PROBLEM, {"<b>": 0.5}, 1024, seed=0)
    assert result.to_pandas()["error"].tolist() == pytest.approx([0.8], abs=0.01)


def test_a_dataset_survives_netcdf(rich, tmp_path):
    dataset = rich.to_xarray(0.9)
    assert set(rich.quantities) <= set(dataset)
    dataset.to_netcdf(tmp_path / "r.nc", engine="scipy")
    stored = xr.load_dataset(tmp_path / "r.nc", engine="scipy")
    xr.testing.assert_equal(stored, dataset)
    assert int(stored.attrs["seed"]) == 2**63 + 1
    assert json.loads(stored.attrs["settings"])["pair_totals"] is True
    assert np.array_equal(stored["pair_total_high"], rich.interval("pair_total", 0.9)[1])


def test_views_share_no_memory_or_graph_with_the_result():
    weights = torch.tensor([1.0, 2, 0], requires_grad=True)
    result = sa.sobol(lambda x: x @ weights, PROBLEM, 256, seed=0, differentiable=True)
    result.to_xarray()["total_order"][:] = math.nan
    assert result.to_pandas()["total_order"].tolist() == pytest.approx([0.2, 0.8, 0], abs=0.02)


def test_the_meta_device_has_no_values_to_give():
    result = sa.sobol(line, PROBLEM, 64, seed=0)
    findings_of(result)["mean"].value = result.mean.to("meta")
    with pytest.raises(ValueError, match="meta device"):
        result.to_pandas("mean")


def test_the_notebook_table_keeps_names_as_text():
    result = sa.sobol(line, PROBLEM, 256, seed=0, output_names=["<i>&"])
    page = ElementTree.fromstring(result._repr_html_())
    rows = [[cell.text for cell in row] for row in page.find("table").iter("tr")]
    assert [row[0] for row in rows] == ["factor", *NAMES]
    assert rows[2][2].startswith(f"{result.total_order[1]:.4f} [")
    assert "Output <i>&" in [paragraph.text for paragraph in page.iter("p")]
