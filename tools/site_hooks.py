"""MkDocs hooks that let one text serve both the repository and the site.

Links are written for the repository. The site gets the README as its home page, and a page for
every file or folder outside docs/ that a link leads to.
"""

import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
TOP_PAGES = {ROOT / "README.md": "index.md", ROOT / "CONTRIBUTING.md": "contributing.md"}
CODE_OR_LINK = re.compile(r"```.*?```|`[^`\n]*`|\]\((?!\w+:)(?P<target>[^)#]+)", re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    waiting = [*TOP_PAGES, *DOCS.glob("*.md")]
    seen = set(waiting)
    while waiting:
        path = waiting.pop()
        markdown, targets = _relinked(_as_markdown(path), path)
        if original := files.get_file_from_path(_address(path)):
            files.remove(original)
        is_listed = path in TOP_PAGES or path.is_relative_to(DOCS)
        inclusion = InclusionLevel.INCLUDED if is_listed else InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, _address(path), content=markdown, inclusion=inclusion))
        # MkDocs itself reports the links that lead nowhere.
        outside = {one for one in targets - seen if one.exists() and not one.is_relative_to(DOCS)}
        waiting += outside
        seen |= outside
    return files


def on_page_content(html: str, page: Page, **_: object) -> str:
    """Link the pages that docstrings name, and unescape the bars of code in tables."""
    if page.file.src_uri == "api.md":
        html = re.sub(r"docs/([\w-]+)\.md", r'<a href="\1.html">\g<0></a>', html)
    return re.sub(r"<td>.*?</td>", lambda cell: cell[0].replace(r"\|", "|"), html)


def _address(path: Path) -> str:
    """Where a file of the repository lies among the site's sources."""
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    return TOP_PAGES.get(path, f"source/{path.relative_to(ROOT).as_posix()}.md")


def _as_markdown(path: Path) -> str:
    title = f"# `{path.relative_to(ROOT).as_posix()}`\n\n"
    if path.is_dir():
        names = sorted(one.name for one in path.iterdir() if not one.name.startswith((".", "__")))
        return title + "".join(f"- [`{name}`]({path.name}/{name})\n" for name in names)
    text = path.read_text(encoding="utf-8")
    return text if path.suffix == ".md" else f"{title}````{path.suffix[1:]}\n{text}````\n"


def _relinked(markdown: str, path: Path) -> tuple[str, set[Path]]:
    """The text with its links as the site needs them, and the files that they lead to."""
    targets = set()

    def relink(found: re.Match[str]) -> str:
        if not found["target"]:
            return found[0]
        target = (path.parent / found["target"]).resolve()
        targets.add(target)
        link = os.path.relpath(_address(target), Path(_address(path)).parent)
        return f"]({Path(link).as_posix()}"

    return CODE_OR_LINK.sub(relink, markdown), targets
