"""Run ids: which columns number the runs, and which run each row belongs to."""

import re
from collections.abc import Sequence

import numpy as np

from torchsa._checks import listing
from torchsa._io.cells import keyword

RUN_NAMES = ("run", "runid", "runno", "runnumber", "id", "sampleid", "evalid")
ROW_NAMES = ("row", "index", "unnamed0", "")  # these often count the lines of their own file
NEARLY_ALL = 0.9  # of the ids, so that a repeated one is reported rather than taken as an output
FEWEST_COUNTED = 3


def is_run_id_name(name: str) -> bool:
    """Whether a column of this name is meant to number the runs."""
    return keyword(name) in RUN_NAMES + ROW_NAMES and bool(keyword(name))


def run_id_name(taken: Sequence[str]) -> str:
    """The name for a column of run ids beside columns of these names."""
    keys = set(map(keyword, taken))
    for name in ("run", "run_id", "run_number"):
        if keyword(name) not in keys:
            return name
    raise ValueError("The factors have taken every name for run ids. Rename the factor 'run'.")


def counts_rows(values: np.ndarray) -> bool:
    """Whether nearly all the values are consecutive whole numbers, in any order."""
    whole = np.unique(values[np.isfinite(values) & (values.round() == values)])
    needed = max(FEWEST_COUNTED, int(np.ceil(NEARLY_ALL * len(values))))
    if len(whole) < needed:
        return False
    return bool((whole[needed - 1 :] - whole[: len(whole) - needed + 1]).min() < len(values))


def numbers_in(labels: Sequence[str]) -> list[int] | None:
    """The numbers in ids such as `v2_run_007.h5`, if they differ in nothing else."""
    parts = [re.split(r"(\d{1,15})", label) for label in labels]  # numbers are at odd places
    if len(set(map(len, parts))) != 1:
        return None
    varying = [i for i, texts in enumerate(zip(*parts, strict=True)) if len(set(texts)) > 1]
    if len(varying) != 1 or varying[0] % 2 == 0:
        return None
    return [int(part[varying[0]]) for part in parts]


def places_of(
    ids: np.ndarray, runs: int, lines: np.ndarray | None = None, first: int | None = None
) -> np.ndarray:
    """Each id's row in a design of `runs` rows, from 0.

    Args:
        ids: Consecutive whole numbers, in any order and from any start.
        runs: How many the design has. Some may be absent if the start is beyond doubt.
        lines: The line of each id, if they come from a file.
        first: The id of the first run, if it is known.
    """
    whole = ids[np.isfinite(ids) & (ids.round() == ids)]
    low, high = (int(whole.min()), int(whole.max())) if len(whole) else (1, 1)
    is_known = high - low + 1 == runs or (first is not None and first <= low <= high < first + runs)
    if high - low + 1 == runs or low == 0 or (first is None and low > 1 and np.median(ids) > runs):
        first = low
    expected = np.arange(runs) + (1 if first is None else first)
    repeated = np.ones(len(ids), dtype=bool)
    repeated[np.unique(ids, return_index=True)[1]] = False
    faults = {
        f"is not a whole number from {expected[0]} to {expected[-1]}": ~np.isin(ids, expected),
        "is repeated": repeated,
    }
    text = ""
    for fault, wrong in faults.items():
        if wrong.any():
            i = int(wrong.argmax())
            place = f"at position {i}" if lines is None else f"on line {lines[i]}"
            text += f" The run id {ids[i]:.15g} {place} {fault}."
    absent = expected[~np.isin(expected, ids)].tolist()
    if text or (absent and not is_known):
        text += f" Missing run ids: {listing(absent)}." if absent else ""
        raise ValueError(f"each of the {runs:,} runs must appear once.{text}")
    return (ids - expected[0]).astype(np.int64)
