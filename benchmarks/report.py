"""Where the benchmarks' findings go: Markdown tables, and charts for the docs."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

IMAGES = Path(__file__).parents[1] / "docs" / "images"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table and an empty line."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in [header, *rows]]
    print(lines[0], "|---" * len(header) + "|", *lines[1:], "", sep="\n", flush=True)


def typical(ratios: np.ndarray) -> str:
    """The median of several rounds' ratios, with their quartiles if there are enough."""
    low, median, high = np.quantile(ratios, [0.25, 0.5, 0.75])
    return f"{median:.3g}× ({low:.3g}–{high:.3g})" if len(ratios) > 3 else f"{median:.3g}×"
