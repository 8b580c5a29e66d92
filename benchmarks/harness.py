"""Timing jobs side by side, each in a process of its own, under caps on time and memory.

A job is named "module:function". That function takes the arguments, does the imports and returns
a callable that does the whole job and returns something that JSON can hold.
"""

import importlib
import json
import os
import resource
import select
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

SITTINGS, ROUNDS, TURN_SECONDS, BUDGET_SECONDS = 5, 7, 0.2, 30.0
REST_SECONDS = 0.1  # for the last job's threads to stop spinning


class Entry(NamedTuple):
    """A job and its terms. The time cap is for one run."""

    job: str
    arguments: Sequence[Any]
    python: str = sys.executable
    cap_seconds: float = 120
    cap_gigabytes: float = 8
    environment: Mapping[str, str] | None = None  # beside this process's own


@dataclass
class Measurement:
    """Seconds of each process's first run and of a run in each round; peak MB above the import."""

    firsts: list[float] = field(default_factory=list)
    turns: list[float] = field(default_factory=list)
    megabytes: float = 0
    answer: Any = None
    cap: str = ""  # the one that was hit

    @property
    def cold(self) -> float:
        return float(np.median(self.firsts))

    @property
    def warm(self) -> float:
        return float(np.median(self._warm_turns))

    @property
    def best(self) -> float:
        return min(self._warm_turns)

    @property
    def is_over(self) -> bool:
        return bool(self.cap) or sum(self.firsts + self.turns) > BUDGET_SECONDS

    def over(self, other: "Measurement") -> np.ndarray:
        """This time over the other's, in each round that both took part in."""
        pairs = zip(self._warm_turns, other._warm_turns, strict=False)
        return np.array([ours / theirs for ours, theirs in pairs])

    @property
    def _warm_turns(self) -> list[float]:
        return [float("nan")] if self.cap else self.turns or self.firsts or [float("nan")]


def side_by_side(
    entries: Mapping[str, Entry], sittings: int = SITTINGS, rounds: int = ROUNDS
) -> dict[str, Measurement]:
    """The jobs take short turns, so that a busy spell hits all alike. Slow ones leave early.

    Each sitting has new processes, since where a process's memory falls moves its speed.
    """
    found = {name: Measurement() for name in entries}
    for _ in range(sittings):
        with ExitStack() as stack:
            workers = [
                stack.enter_context(closing(_Worker(entry, found[name])))
                for name, entry in entries.items()
                if not found[name].is_over
            ]
            for turn in range(1 + rounds):
                for worker in workers:
                    worker.take_turn(is_first=turn == 0)
    return found


def measure(job: str, *arguments: Any, rounds: int = 0, cap_seconds: float = 120) -> Measurement:
    """One job by itself, by default only cold."""
    return side_by_side({job: Entry(job, arguments, cap_seconds=cap_seconds)}, 1, rounds)[job]


def seconds(job: Callable[[], Any]) -> float:
    began = time.perf_counter()
    job()
    return time.perf_counter() - began


def stolen_percent() -> float:
    """The share of CPU time that a virtual machine's host has withheld since the last call."""
    return getattr(psutil.cpu_times_percent(), "steal", 0.0)


class _Worker:
    """A job's process. It answers once when it is ready, and once after each turn."""

    def __init__(self, entry: Entry, found: Measurement) -> None:
        self._entry, self._found = entry, found
        command = [entry.python, "-m", __name__, entry.job, json.dumps(entry.arguments)]
        pipe, root = subprocess.PIPE, Path(__file__).parents[1]
        env = {**os.environ, **(entry.environment or {})}
        self._process = psutil.Popen(command, cwd=root, env=env, stdin=pipe, stdout=pipe, bufsize=0)
        self._reply()

    def take_turn(self, is_first: bool) -> None:
        found = self._found
        if not found.is_over:
            time.sleep(REST_SECONDS)
            self._process.stdin.write(f"{0 if is_first else TURN_SECONDS}\n".encode())
            if reply := self._reply():
                run_seconds, megabytes, found.answer = json.loads(reply)
                (found.firsts if is_first else found.turns).append(run_seconds)
                found.megabytes = max(found.megabytes, megabytes)
        if found.is_over:
            self.close()

    def close(self) -> None:
        if self._process.poll() is None:
            self._process.kill()
        self._process.wait()

    def _reply(self) -> bytes:
        """The next line, or nothing if a cap is hit first."""
        entry, began = self._entry, time.monotonic()
        while not select.select([self._process.stdout], [], [], 0.2)[0]:
            if time.monotonic() - began > entry.cap_seconds:
                self._found.cap = f"over {entry.cap_seconds:g} s"
            elif self._process.memory_info().rss > entry.cap_gigabytes * 1e9:
                self._found.cap = f"over {entry.cap_gigabytes:g} GB"
            if self._found.cap:
                return b""
        if not (line := self._process.stdout.readline()):
            raise RuntimeError(f"{entry.job} ended with status {self._process.wait()}.")
        return line


def _peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage also counts the parent's peak
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _work(job: str, arguments: str) -> None:
    """For each line that comes in, run the job for that many seconds, and at least once."""
    replies = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # what the job prints is no reply
    module, name = job.split(":")
    run = getattr(importlib.import_module(module), name)(*json.loads(arguments))
    imported = psutil.Process().memory_info().rss
    print("ready", file=replies)
    for line in sys.stdin:
        times: list[float] = []
        while not times or sum(times) < float(line):
            began = time.perf_counter()
            answer = run()
            times.append(time.perf_counter() - began)
        megabytes = (_peak_bytes() - imported) / 1e6
        print(json.dumps([np.median(times), megabytes, answer]), file=replies)


if __name__ == "__main__":
    _work(*sys.argv[1:])
