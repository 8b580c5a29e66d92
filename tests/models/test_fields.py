"""Factors that are tensors."""

import math
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torchsa as sa
from tests.helpers import assert_same_study, covered

WEIGHTS = torch.arange(15.0).view(3, 5)
weighted = sa.named_model(lambda image, **_: (image * WEIGHTS).sum((1, 2)))
ON_A_BUDGET = partial(sa.indices, tol=None, max_evaluations=1024)


def image(patch=None, **others):
    return sa.Problem({"image": sa.Field((0, 1), (3, 5), patch), **others})


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(1, 4), st.integers(1, 5)), min_size=1, max_size=3))
def test_a_patchs_name_picks_the_elements_that_its_index_is_about(sides):
    shape, patch = zip(*sides, strict=True)
    weights = torch.arange(1.0, 1 + math.prod(shape)).view(shape)
    problem = sa.Problem({"before": (0, 1), "w": sa.Field((0, 1), shape, patch)})
    model = sa.named_model(lambda before, w: (w * weights).flatten(1).sum(1))
    result = sa.sobol(model, problem, 1024, seed=0)
    exact = [eval(name, {"w": weights**2}).sum() / (weights**2).sum() for name in result.names[1:]]
    assert_close(result.total_order, torch.tensor([0, *exact]).double(), atol=0.02, rtol=0.1)


@pytest.mark.parametrize(
    ("method", "patch"),
    [
        ("indices", 2),
        ("sobol", None),
        ("morris", 2),
        ("dgsm", 2),
        ("efast", None),
        ("rbd", None),
        ("shapley", 2),
    ],
)
@pytest.mark.filterwarnings("ignore:.*harmonics")
def test_every_method_draws_a_field_in_its_own_shape(method, patch):
    picture = getattr(sa, method)(weighted, image(patch), seed=0).plot().images[0].get_array()
    assert picture.shape == (3, 5)
    assert picture[0, 0] < picture[2, 2] <= picture.max()
    assert (picture[0, 0] == picture[1, 1]) == bool(patch)


def test_a_fields_name_stands_for_its_parts_in_other_plots():
    model = sa.named_model(lambda image, tilt: (image * WEIGHTS).sum((1, 2)) + 100 * tilt)
    ax = sa.sobol(model, image(tilt=(0, 1)), 256, seed=0).plot(factor="image", top=2)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["image[2, 4]", "image[2, 3]"]
    assert ax.get_title() == "The 2 largest of 15 factors"
    curves = sa.anova_components(model, image(tilt=(0, 1)), 16, points=4, seed=0)
    assert curves.plot(factor="image").get_legend().get_texts()[0].get_text() == "image[2, 4]"


def test_an_image_network_takes_a_lone_field_under_any_name():
    conv = nn.Conv2d(1, 1, (3, 5), dtype=torch.float64)
    conv.weight.data[0, 0] = WEIGHTS
    network = nn.Sequential(nn.Dropout(), conv, nn.Flatten(0))
    problem = sa.Problem({"image": sa.Field((0, 1), (1, 3, 5), patch=(1, 1, 5))})
    exact = (WEIGHTS**2).sum(1).double() / (WEIGHTS**2).sum()
    result = sa.sobol(sa.named_model(network), problem, 1024, seed=0)
    assert_close(result.total_order, exact, atol=0.02, rtol=0)
    with pytest.raises(RuntimeError, match="named_model"):
        sa.sobol(network, problem, 64)


def test_elements_cannot_have_bounds_of_their_own():
    with pytest.raises(ValueError, match="shift and scale them in the model"):
        sa.Field((WEIGHTS, WEIGHTS + 1), (3, 5))


def test_a_saved_result_keeps_its_field_and_a_fixed_patch_is_blank(tmp_path):
    problem = image((2, 2), gain=(0, 1)).fix({"image[0:2, 2:4]": 0.5})
    sa.sobol(weighted, problem, 64, seed=0).save(tmp_path / "result.json")
    result = sa.load(tmp_path / "result.json")
    assert not result.plot().images
    blank = np.zeros((3, 5), dtype=bool)
    blank[0:2, 2:4] = True
    assert (result.plot(factor="image").images[0].get_array().mask == blank).all()


def test_one_axis_is_drawn_as_steps_and_three_as_tiles():
    problem = sa.Problem({"s": sa.Field((0, 1), (5, 4), (2, 4)), "t": sa.Field((0, 1), (2, 2, 3))})
    model = sa.named_model(lambda s, t: s[:, 4, 0] + t[:, 1, 0, 2])
    result = sa.sobol(model, problem, 256, seed=0)
    values, edges, _ = result.plot(factor="s").patches[0].get_data()
    assert (values.round(1).tolist(), edges.tolist()) == ([0, 0, 0.5], [-0.5, 1.5, 3.5, 4.5])
    tiles = result.plot(factor="t").images[0].get_array()
    assert (tiles.shape, np.argwhere(tiles > 0.1).tolist()) == ((2, 7), [[0, 6]])
    with pytest.raises(ValueError, match="one of the fields 's', 't'"):
        result.plot("map")


def test_a_checkpoint_resumes_its_own_field_only(tmp_path):
    options = {"seed": 0, "checkpoint": tmp_path / "study", "dtype": torch.float64}
    sa.sobol(weighted, image(2), 64, **options)
    with pytest.raises(ValueError, match="problem"):
        sa.sobol(weighted, image(3), 128, **options)
    whole = sa.sobol(weighted, image(2), 128, seed=0, dtype=torch.float64)
    assert_same_study(sa.sobol(weighted, image(2), 128, **options), whole)


def test_a_problem_file_cannot_declare_a_field(tmp_path):
    (path := tmp_path / "problem.toml").write_text("factors.u = {low=0, high=1, shape=[2, 3]}")
    with pytest.raises(ValueError, match="takes 'low', 'high', not 'shape'"):
        sa.Problem.from_file(path)


def test_a_million_elements_need_no_large_calls():
    problem = sa.Problem({"w": sa.Field((-1, 1), (1000, 1000)), "a": (0, 1)}, {"all": ["w"]})
    rows = []
    model = sa.named_model(lambda w, a: rows.append(len(a)) or w.sum((1, 2)) + 2000 * a)
    result = sa.sobol(model, problem, 16, seed=0)
    assert result.names == ("all", "a")
    assert covered(result, "total_order", 0.5).all()
    assert max(rows) <= 8


@pytest.mark.parametrize("method", [sa.sobol, sa.morris, sa.dgsm, sa.shapley, ON_A_BUDGET])
def test_no_method_keeps_scrambles_for_a_large_field(method):
    problem = sa.Problem({"w": sa.Field((0, 1), (3, 100, 100), patch=(2, 100, 100))})
    size = {} if isinstance(method, partial) else {"n": 16}
    # With Sobol' points, there would be a warning that their dimensions have run out.
    assert method(lambda x: x.sum(1), problem, seed=0, **size).names == (
        "w[0:2, :, :]",
        "w[2:3, :, :]",
    )


def test_a_factor_that_does_not_fit_is_named_behind_a_field():
    with pytest.raises(ValueError, match=r"'late'.*does not fit"):
        sa.sobol(weighted, image(late=(1e9, 1e9 + 1)), 64)


@pytest.mark.parametrize(
    ("shape", "patch", "message"),
    [
        ((), None, "shape is empty"),
        ((3, 0), None, "at least 1"),
        ((3, 5), (2,), "a side for each axis"),
        ((2**13, 2**13), None, "past the limit"),
        ((400, 400), None, "larger patch"),
    ],
)
def test_a_bad_field_is_refused(shape, patch, message):
    with pytest.raises(ValueError, match=message):
        sa.Problem({"u": sa.Field((0, 1), shape, patch)})


def test_an_expansion_keeps_its_problems_field():
    x = sa.SobolDesign(image(), 128, seed=0).samples()[::17]
    ax = sa.chaos(x, x @ WEIGHTS.flatten(), image(), max_order=1, seed=0).plot(factor="image")
    assert np.allclose(ax.images[0].get_array(), WEIGHTS**2 / (WEIGHTS**2).sum(), atol=1e-3)
