"""Run the manual's code, and keep what it shows current: `python -m tools.pages [PAGE ...]`.

An `output` block holds what the `python` block before it prints. A picture that a page's code
saves under the name of one in docs/images replaces it. The reference's tables of quantities come
from the registry of methods.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

from tools.quantities import with_fresh_quantities

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|output)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def with_fresh_output(page: Path) -> str:
    """The page's text, after its code has run in the current folder."""
    namespace: dict[str, object] = {}
    printed = ""

    def run(block: re.Match[str]) -> str:
        nonlocal printed
        kind, text = block.groups()
        if kind == "output":
            return f"```output\n{printed}```"
        with contextlib.redirect_stdout(io.StringIO()) as stream:
            exec(compile(text, str(page), "exec"), namespace)
        printed = stream.getvalue()
        return block[0]

    return BLOCK.sub(run, with_fresh_quantities(page.read_text(encoding="utf-8")))


def refresh(page: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = with_fresh_output(page)
        for picture in Path().glob("*.png"):
            if f"images/{picture.name})" in text:
                shutil.copyfile(picture, ROOT / "docs" / "images" / picture.name)
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for path in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh(path)
