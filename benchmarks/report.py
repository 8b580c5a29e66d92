"""Where the benchmarks' findings go: Markdown tables, and charts for the docs."""

from collections.abc import Iterable, Sequence
from pathlib import Path

IMAGES = Path(__file__).parents[1] / "docs" / "images"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table and an empty line."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in [header, *rows]]
    print(lines[0], "|---" * len(header) + "|", *lines[1:], "", sep="\n", flush=True)
