"""Timing a job in a process of its own, under caps on time and memory.

A job is named "module:function". That function takes the arguments, does the imports and returns
a callable that does the whole job and returns something that JSON can hold.
"""

import importlib
import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil

FEWEST_RUNS, MOST_RUNS, WARM_SECONDS, LONG_SECONDS = 3, 200, 1.5, 20.0
ROUNDS, REPEATED_SECONDS = 3, 4.0


@dataclass
class Measurement:
    """Seconds of the first run and the fastest later one, and peak MB above the import."""

    cold: float = float("nan")
    warm: float = float("nan")
    megabytes: float = float("nan")
    answer: Any = None
    cap: str = ""  # the one that was hit


def measure(
    job: str,
    *arguments: Any,
    python: str = sys.executable,
    cap_seconds: float = 120,
    cap_gigabytes: float = 8,
) -> Measurement:
    """The time cap is for one run. A job longer than `LONG_SECONDS` is run only once."""
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder) / "report.json"
        command = [python, "-m", __name__, job, json.dumps(arguments), str(report)]
        process = psutil.Popen(command, cwd=Path(__file__).parents[1], stdout=subprocess.DEVNULL)
        began = time.monotonic()
        while process.poll() is None:
            cap = ""
            if not report.exists() and time.monotonic() - began > cap_seconds:
                cap = f"over {cap_seconds:g} s"
            elif process.memory_info().rss > cap_gigabytes * 1e9:
                cap = f"over {cap_gigabytes:g} GB"
            if cap:
                process.kill()
                process.wait()
                return Measurement(cap=cap)
            time.sleep(0.2)
        if process.returncode:
            raise RuntimeError(f"{job}{arguments} ended with status {process.returncode}.")
        return Measurement(**json.loads(report.read_text()))


def side_by_side(jobs: Mapping[str, Callable[[], Measurement]]) -> dict[str, Measurement]:
    """Each job's best of a few rounds, taken in turn so that a busy spell hits all alike."""
    best = {name: job() for name, job in jobs.items()}
    for name in [name for name in jobs if best[name].warm < REPEATED_SECONDS] * (ROUNDS - 1):
        again = jobs[name]()
        best[name].cold, best[name].warm = (
            min(best[name].cold, again.cold),
            min(best[name].warm, again.warm),
        )
        best[name].megabytes = max(best[name].megabytes, again.megabytes)
    return best


def seconds(job: Callable[[], Any]) -> float:
    began = time.perf_counter()
    job()
    return time.perf_counter() - began


def _peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage also counts the parent's peak
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _work(job: str, arguments: str, report: str) -> None:
    module, name = job.split(":")
    run = getattr(importlib.import_module(module), name)(*json.loads(arguments))
    # Once a large block has been freed, glibc reuses memory. torchsa sees to that, so all get it.
    np.empty(31 * 2**20, dtype=np.uint8)
    imported, times = psutil.Process().memory_info().rss, []
    for _ in range(MOST_RUNS):
        began = time.perf_counter()
        answer = run()
        times.append(time.perf_counter() - began)
        Path(report).touch()
        if times[0] > LONG_SECONDS or (len(times) >= FEWEST_RUNS and sum(times[1:]) > WARM_SECONDS):
            break
    found = {
        "cold": times[0],
        "warm": min(times[1:] or times),
        "megabytes": (_peak_bytes() - imported) / 1e6,
        "answer": answer,
    }
    Path(report).write_text(json.dumps(found))


if __name__ == "__main__":
    _work(*sys.argv[1:])
