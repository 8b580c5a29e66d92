"""This checkout's speed beside other revisions': `python -m benchmarks.revisions REVISION...`.

The first revision is the reference. All have the allocator setting of docs/performance.md, so that
only the code differs, and the last column tells what this checkout loses without it.
"""

import argparse
import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

from benchmarks import contenders
from benchmarks.harness import Entry, side_by_side
from benchmarks.report import print_table, typical
from benchmarks.workloads import WORKLOADS

ROOT = Path(__file__).parents[1]
KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**26)}


def study(folder: str, spec: list[Any]) -> contenders.Job:
    sys.path.insert(0, folder)
    return contenders.torchsa(spec, "cpu")


def unpacked(revision: str, folder: Path) -> str:
    archive = subprocess.check_output(["git", "archive", revision, "torchsa"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return str(folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revisions", nargs="+")
    parser.add_argument("--sittings", type=int, default=3)
    arguments, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        names = arguments.revisions
        folders = [unpacked(name, Path(scratch, str(i))) for i, name in enumerate(names)]
        versions = [*((each, KEEP_MEMORY) for each in [*folders, str(ROOT)]), (str(ROOT), {})]
        for work in WORKLOADS:
            entries = {
                str(i): Entry("benchmarks.revisions:study", [folder, work], environment=settings)
                for i, (folder, settings) in enumerate(versions)
            }
            reference, *others, default = side_by_side(entries, arguments.sittings).values()
            ratios = [*(each.over(reference) for each in others), default.over(others[-1])]
            rows.append([work.title, *map(typical, ratios)])
    print_table(
        [f"Time over {names[0]}'s", *names[1:], "This checkout", "Without the setting"], rows
    )


if __name__ == "__main__":
    main()
