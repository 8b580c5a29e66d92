"""Every method gives on a GPU what it gives on the CPU, and its result can be used there."""

import contextlib
import dataclasses
import functools
import re

import pytest
import torch
from matplotlib.figure import Figure
from pandas.testing import assert_frame_equal
from torch.testing import assert_close

import torchsa as sa
from tests.devices.studies import SINGLES, STUDIES, failing, model, network

CPU = torch.device("cpu")
CLOSE = {"rtol": 2e-3, "atol": 2e-4, "equal_nan": True, "check_device": False}


@functools.cache
def on_cpu(name):
    return STUDIES[name](CPU)


def numbers(result):
    if not isinstance(result, sa.Result):  # a decision
        fields = (field.name for field in dataclasses.fields(result))
        return {name: getattr(result, name) for name in fields if name.endswith("interval")}
    found = {name: getattr(result, name) for name in result.quantities}
    for name in result.quantities:
        with contextlib.suppress(ValueError):  # not every quantity has an error
            found[f"{name} interval"] = result.interval(name)
    return found


def assert_agree(result, expected):
    assert (result.names, result.evaluations) == (expected.names, expected.evaluations)
    assert len(result.notes) == len(expected.notes)
    assert_close(numbers(result), numbers(expected), **CLOSE)


@pytest.mark.filterwarnings("ignore:.*(dropped|left out)")
@pytest.mark.parametrize("name", STUDIES)
def test_a_study_agrees_with_the_cpu(gpu, name):
    result = STUDIES[name](gpu.device)
    assert_agree(result, on_cpu(name))
    assert len(str(result).splitlines()) == len(str(on_cpu(name)).splitlines())
    if isinstance(result, sa.Result):
        homes = {getattr(result, each).device for each in result.quantities}
        assert homes == {gpu.device if gpu.has_float64 else CPU}
        # The shortcut needs embedding_bag, which came late to MPS.
        if "shortcut" in name and (gpu.flavour == "cuda" or torch.__version__ >= "2.10"):
            assert result.shortcut


@pytest.mark.filterwarnings("ignore:.*(dropped|left out)")
@pytest.mark.parametrize("name", STUDIES)
def test_a_study_runs_in_deterministic_mode(gpu, deterministic, name):
    assert_agree(STUDIES[name](gpu.device), on_cpu(name))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.bfloat16], ids=str)
@pytest.mark.filterwarnings("ignore:.*(rounding|precision)")
def test_other_dtypes_give_the_same_indices(gpu, dtype):
    if dtype == torch.float64 and not gpu.has_float64:
        with pytest.raises((ValueError, TypeError), match=r"float64"):
            sa.sobol(model, SINGLES, 64, device=gpu.device, dtype=dtype)
        gpu.violations.clear()
        return
    result = sa.sobol(network(gpu.device).to(dtype), SINGLES, 64, seed=0)
    assert_close(result.total_order.cpu(), on_cpu("sobol_network").total_order, atol=0.03, rtol=0)


@pytest.mark.parametrize("name", ["ishigami", "g", "k", "b", "product", "infection", "borehole"])
def test_a_test_function_follows_its_inputs(gpu, name):
    function = getattr(sa.functions, name)()
    x = sa.SobolDesign(function.problem, 4, seed=0).samples()
    assert_close(function(x.to(gpu.device)), function(x), **CLOSE)


def test_a_failed_run_is_named(gpu):
    messages = []
    for device in gpu.device, CPU:
        with pytest.raises(ValueError, match="NaN") as caught:
            sa.sobol(failing, SINGLES, 64, seed=0, device=device)
        messages.append(re.search(r"row \d+", str(caught.value)).group())
    assert messages[0] == messages[1]


def test_gradients_of_indices_agree_with_the_cpu(gpu):
    gradients = []
    for device in gpu.device, CPU:
        net = network(device)
        sa.sobol(net, SINGLES, 64, seed=0, differentiable=True).total_order[0].sum().backward()
        gradients.append(net[0].weight.grad)
    assert gradients[1].abs().max() > 0.01
    assert_close(*gradients, **CLOSE)


@pytest.mark.parametrize("route", ["stays", "leaves", "arrives"])
def test_a_checkpoint_resumes_on_any_device(gpu, counted, tmp_path, route):
    before = CPU if route == "arrives" else gpu.device
    after = CPU if route == "leaves" else gpu.device
    options = {"seed": 0, "batch_size": 96, "checkpoint_seconds": 0}
    options["checkpoint"] = tmp_path / "study.safetensors"
    with pytest.raises(KeyboardInterrupt):
        sa.sobol(counted(model, fail_at=5), SINGLES, 128, device=before, **options)
    rest = counted(model)
    result = sa.sobol(rest, SINGLES, 128, device=after, **options)
    assert sum(rest.calls) < result.evaluations
    assert_agree(result, sa.sobol(model, SINGLES, 128, seed=0))


def test_a_result_is_extended(gpu):
    small = STUDIES["sobol"](gpu.device)
    result = sa.sobol(model, SINGLES, 128, resume=small, device=gpu.device)
    assert_agree(result, sa.sobol(model, SINGLES, 128, seed=0))


@pytest.mark.parametrize(
    ("name", "plot"),
    [
        ("sobol_pairs", {"kind": "interactions", "output": 0}),
        ("sobol_many_outputs", {"kind": "map", "factor": "a"}),
        ("sobol_tol", {"kind": "convergence"}),
        ("morris", {"output": 0}),
        ("dgsm", {"output": 0}),
        ("factor_mapping", {}),
        ("anova_components", {"output": 0}),
        ("output_distribution", {"output": 0}),
    ],
)
def test_a_result_is_saved_tabulated_and_drawn(gpu, tmp_path, name, plot):
    if not gpu.has_float64:
        pytest.skip("its results are on the host")
    result, expected = STUDIES[name](gpu.device), on_cpu(name)
    result.save(tmp_path / "result.json")
    assert_agree(sa.load(tmp_path / "result.json"), expected)
    assert "<table" in result._repr_html_()
    assert_frame_equal(result.to_pandas(), expected.to_pandas(), rtol=2e-3, atol=2e-4)
    assert result.to_xarray().sizes == expected.to_xarray().sizes
    assert result.plot(ax=Figure().subplots(), **plot).has_data()


def test_a_result_ranks_its_factors(gpu):
    result, expected = STUDIES["sobol_pairs"](gpu.device), on_cpu("sobol_pairs")
    assert result.ranking().names == expected.ranking().names
    assert result.effective_dimension().truncation == expected.effective_dimension().truncation
