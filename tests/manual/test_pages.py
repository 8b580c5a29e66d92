"""The manual's code runs and prints what the pages show, and its links and citations resolve."""

import re
from decimal import Decimal
from pathlib import Path

import pytest

import torchsa as sa
from tests.helpers import ROOT
from tests.release.pins import STUDIES
from tools.pages import PAGES, with_fresh_output

NUMBER = re.compile(r"-?\d+(?:\.\d+)?e[-+]\d+|-?\d+\.\d+")
# The last name before a year, as in "Tissot and Prieur 2012" or "Sobol' et al. (2007)".
CITATION = re.compile(r"([A-Z][a-z]+)(?:'s?)?(?:\s+et\s+al\.)?\s+\(?((?:19|20)\d\d)\b")


def agree(shown, printed):
    """Whether two texts differ only in spacing, and by one in the last digit of a decimal."""
    if NUMBER.sub(" # ", shown).split() != NUMBER.sub(" # ", printed).split():
        return False
    numbers = (map(Decimal, NUMBER.findall(text)) for text in (shown, printed))
    pairs = zip(*numbers, strict=True)
    return all(abs(a - b) <= Decimal(1).scaleb(a.as_tuple().exponent) for a, b in pairs)


def test_only_rounding_is_forgiven():
    assert agree("a 0.8285 [1.7e-05]", "a  0.8286 [ 1.6e-05]")
    for other in ("a 0.8287 [1.7e-05]", "a 0.8285 [1.7e-04]", "b 0.8285 [1.7e-05]", "a 0.8285"):
        assert not agree("a 0.8285 [1.7e-05]", other)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_prints_what_it_shows(page):
    shown, fresh = page.read_text(encoding="utf-8"), with_fresh_output(page)
    assert agree(shown, fresh), "Run `make pages`, and check the page's prose."
    if page.name == "tutorial.md":
        assert set(re.findall(r"images/(.*)\)", shown)) == {path.name for path in Path().iterdir()}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    links = re.findall(r"\]\((?!http|#)([^)#]+)", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_bibliography_has_every_work_that_is_cited():
    bibliography = ROOT / "docs" / "bibliography.md"
    entries = bibliography.read_text(encoding="utf-8").split("\n- ")
    sources = {*PAGES, *ROOT.glob("torchsa/**/*.py"), *ROOT.glob("examples/*.py")} - {bibliography}
    cited = {one for path in sources for one in CITATION.findall(path.read_text(encoding="utf-8"))}
    assert ("Prieur", "2012") in cited
    missing = [
        (name, year)
        for name, year in cited
        if not any(name in entry and f"({year})" in entry for entry in entries)
    ]
    assert missing == []


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in sa.__all__ if f"`{name}" not in reference] == []


@pytest.mark.parametrize("study", STUDIES)
def test_the_reference_gives_each_quantity_of_a_result_its_shape(study):
    result = STUDIES[study]()
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    table = reference.split(f"### `{result.method}`")[1].split("###")[0]
    labels = {"factor": result.names, "other_factor": result.names} | result.coordinates
    lengths = {axis: [len(each)] for axis, each in labels.items()} | {"...": result.output_shape}
    for name in set(result.quantities) - {"mean", "variance"}:
        axes = re.search(rf"`{name}`[^|]*\| `\[(.*?)\]`", table)[1].split(", ")
        assert list(getattr(result, name).shape) == [n for axis in axes for n in lengths[axis]]
