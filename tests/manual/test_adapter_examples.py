"""The examples of other libraries' models run against those libraries, and find the truth."""

from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchsa as sa
from tests.manual.test_examples import example


def test_the_pipeline_has_the_indices_of_the_formula_that_it_learnt():
    # Var(soil × rain / 100) = (7/6)(16 + 4/3) − 16, and the sprayings add 0.09 × 2.
    first = torch.tensor([4 / 3, 16 / 6, 0.18]) / (38 / 9 + 0.18)
    found = example("pipeline_on_a_frame")["result"].first_order
    assert_close(found.float(), first, atol=0.015, rtol=0)


def test_prey_first_follow_their_own_rates():
    pytest.importorskip("torchdiffeq")
    result = example("predators_and_prey")["result"]
    # At the start, log prey moves by (growth − 5 predation) t, with ranges 0.2 and 0.1.
    early = result.select({"time": 0.1, "state": "prey"}).total_order
    assert_close(early.float(), torch.tensor([0.8, 0.2, 0, 0]), atol=0.02, rtol=0)
    assert Path("populations.png").exists()


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_both_onnx_sessions_have_the_networks_indices():
    for package in "onnx", "onnxruntime", "onnxscript":
        pytest.importorskip(package)
    found = example("onnx_session")
    expected = sa.sobol(found["network"], found["problem"], n=1024, seed=0).total_order
    for name in "of_any", "of_fixed":
        assert_close(found[name].total_order, expected, atol=1e-5, rtol=0)
    with pytest.raises(Exception, match="invalid dimensions"):
        found["fixed"].run(None, {"x": torch.zeros(5, 4).numpy()})


def test_a_three_and_an_eight_differ_left_of_the_middle():
    names = example("image_patches")["result"].ranking().names
    assert set(names[:2]) == {"noise[0, 2:4, 2:4]", "noise[0, 4:6, 2:4]"}
