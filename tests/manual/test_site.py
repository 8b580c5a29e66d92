"""What `make docs` builds."""

import re
import subprocess
import sys

import pytest

import torchsa as sa
from tests.helpers import ROOT


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--quiet", "--site-dir", folder]
    subprocess.run(command, cwd=ROOT, check=True, timeout=240)
    return {path: path.read_text(encoding="utf-8") for path in folder.rglob("*.html")}


def page(site, name):
    return next(html for path, html in site.items() if path.name == name)


def test_the_api_has_every_public_name_and_no_private_one(site):
    headings = set(re.findall(r'<h\d id="(torchsa[^"]*)"', page(site, "api.html")))
    for module in (sa, sa.functions):
        assert {f"{module.__name__}.{name}" for name in module.__all__} <= headings
    assert "torchsa.RBDDesign.samples" in headings
    assert [name for name in headings if re.search(r"\._[a-z]", name)] == []


def test_every_link_stays_in_the_site_and_nothing_is_loaded_from_outside(site):
    for path, html in site.items():
        if path.name != "404.html":  # its links start at a server's root
            assert not re.search(r'<(?:script|link|img)[^>]*(?:src|href)="(?:https?:)?//', html)
            links = re.findall(r'(?:src|href)="(?!https?:)([^"#]+)', html)
            assert [link for link in links if not (path.parent / link).exists()] == []


def test_the_readme_is_the_home_page_and_examples_are_pages(site):
    assert "make<span" in page(site, "index.html")
    assert "Surrogate" in page(site, "neural_surrogate.py.html")
