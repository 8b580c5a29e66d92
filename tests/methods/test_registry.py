"""A method's declaration and its registry entry give it everything else."""

import json
import re
from pathlib import Path

import pytest

import torchsa as sa
from tests.helpers import ROOT
from torchsa._cli.main import main
from torchsa._methods.registry import REGISTRY, entries


@pytest.fixture
def worked_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, namespace = (ROOT / "docs/architecture.md").read_text(encoding="utf-8"), {}
    for block in re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
        exec(block, namespace)
    return namespace


def test_the_manuals_new_method_is_on_the_command_line(worked_example, capsys):
    Path("p.txt").write_text("a 0 1\nb 0 1\n")
    Path("m.py").write_text("def f(x):\n    return x[:, 0] + 2 * x[:, 1]\n")
    command = "run p.txt m.py:f --method redraw --seed 0 --tol 0.02 --checkpoint c"
    assert main(f"{command} -o r.json --csv r.csv --plot r.png".split()) == 0
    result = sa.load("r.json")
    assert capsys.readouterr().out == f"{result}\n"
    assert result.change.tolist() == pytest.approx([1 / 3, 2 / 3], abs=0.01)
    assert result.ranking().names == ("b", "a")
    assert Path("r.csv").read_text().startswith("factor,change,change_low,change_high\n")
    assert Path("r.png").exists()


def test_its_plot_shows_its_quantity(worked_example):
    ax = worked_example["result"].plot()
    assert ax.get_xlabel() == "change"
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([1 / 3, 2 / 3], abs=0.01)


def test_a_result_of_an_unknown_method_still_opens_whole(worked_example):
    REGISTRY.pop()
    loaded = sa.load("redraw.json")
    assert loaded.change.equal(worked_example["result"].change)
    assert "change" in str(loaded)
    assert json.loads(Path("redraw.json").read_text())["method"] == "redraw"


def test_every_entry_is_the_public_function_of_its_name():
    assert {name: entry.function for name, entry in entries().items()} == {
        name: getattr(sa, name) for name in entries()
    }
