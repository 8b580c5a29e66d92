"""Programs, seeds and files of the released main keep working."""

import json
import shutil

import pytest
from torch.testing import assert_close

import torchsa as sa
from tests.helpers import FIXTURES
from tests.release import pins
from torchsa._cli.main import main

PINS = FIXTURES / "release"
SURFACE = json.loads((PINS / "surface.json").read_text())
FACTS = "method names output_shape n evaluations seed settings coordinates notes converged"

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def assert_as_released(result, released, tolerance):
    assert [getattr(result, name) for name in FACTS.split()] == [
        getattr(released, name) for name in FACTS.split()
    ]
    assert result.quantities == released.quantities
    for name in released.quantities:
        pairs = [(getattr(result, name), getattr(released, name))]
        if has_interval(released, name):
            pairs.append((result.interval(name), released.interval(name)))
        for pair in pairs:
            assert_close(*pair, rtol=tolerance, atol=tolerance, equal_nan=True)
    for steps in zip(result.history, released.history, strict=True):
        assert_as_released(*steps, tolerance)


def has_interval(result, name):
    try:
        result.interval(name)
    except ValueError:
        return False
    return True


@pytest.fixture(scope="module")
def signatures():
    return pins.signatures()


@pytest.mark.parametrize("name", SURFACE["signatures"])
def test_a_released_call_still_binds(signatures, name):
    released, present = SURFACE["signatures"][name], signatures[name]
    positional = [each for each in released if each[1].startswith("POSITIONAL")]
    assert present[: len(positional)] == positional
    assert [each for each in released if each not in present] == []
    added = [each for each in present if each not in released and not each[1].startswith("VAR")]
    assert [name for name, _, default in added if default is None] == []


def test_objects_keep_their_attributes():
    present = pins.attributes()
    for kind, names in SURFACE["attributes"].items():
        assert set(names) <= set(present[kind]), kind


@pytest.mark.parametrize("command", pins.COMMANDS)
def test_a_command_keeps_its_flags(command, capsys):
    main([command, "-h"])
    assert set(SURFACE["flags"][command]) <= set(pins.flags(capsys.readouterr().out))


@pytest.mark.parametrize("name", pins.STUDIES)
def test_a_seed_gives_the_released_numbers(name):
    tolerance = 1e-5 if name in ("sobol_float32", "dgsm_differences") else 1e-7
    assert_as_released(pins.STUDIES[name](), sa.load(PINS / f"{name}.json"), tolerance)


@pytest.mark.parametrize("name", pins.STUDIES)
def test_a_released_result_file_shows_every_line_that_it_did(name):
    shown = " ".join(str(sa.load(PINS / f"{name}.json")).split())
    lines = [" ".join(line.split()) for line in SURFACE["texts"][name].splitlines()]
    assert [line for line in lines if line not in shown] == []


@pytest.mark.parametrize("name", pins.DECISIONS)
def test_a_seed_gives_the_released_decision(name):
    assert str(pins.DECISIONS[name]()) == SURFACE["texts"][name]


def test_a_half_finished_checkpoint_is_finished_without_repeating_a_run(tmp_path, counted):
    path, model = shutil.copy(PINS / "half-finished.safetensors", tmp_path), counted(pins.model)
    resumed = sa.sobol(model, checkpoint=path, **pins.HALF_FINISHED)
    assert 0.3 < sum(model.calls) / resumed.evaluations < 0.5
    assert_as_released(resumed, sa.sobol(pins.model, **pins.HALF_FINISHED), 1e-6)
