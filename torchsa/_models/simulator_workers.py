"""Where a simulator's runs take place when the user brings no executor."""

import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from typing import Any

import torch

from torchsa._checks import optional_module

IDLE_SECONDS = 60  # after which a worker leaves, as it must if the study's own process is killed


class WorkerDied(Exception):
    """A run took its process with it."""


class InThisProcess(Executor):
    """A run is over when `submit` returns."""

    def submit(self, run: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            with torch.enable_grad():  # as in a worker, since a run may train a network
                future.set_result(run(*args, **kwargs))
        except (Exception, SystemExit) as error:
            future.set_exception(error)
        return future


class LocalWorkers(Executor):
    """Threads that each hand their runs to a process of their own.

    In one shared pool a death would end every run under way, and not tell which had caused it.
    """

    def __init__(self, count: int) -> None:
        self._loky = optional_module("loky", "workers")
        self._threads = ThreadPoolExecutor(count, "torchsa")
        self._processes: dict[int, Any] = {}  # by thread
        self._runs: dict[int, Future[Any]] = {}  # the latest of each
        self._lock, self._is_open = threading.Lock(), True

    def submit(self, run: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self._threads.submit(self._in_own_process, run, *args, **kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Runs that are under way are killed. Idle processes may flush what they have written."""
        self._threads.shutdown(wait=False, cancel_futures=True)
        with self._lock:
            self._is_open = False
            with ThreadPoolExecutor(max(len(self._processes), 1)) as closing:
                for thread, process in self._processes.items():
                    closing.submit(process.shutdown, kill_workers=not self._runs[thread].done())
        self._threads.shutdown(wait)

    def _in_own_process(self, run: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        thread = threading.get_ident()
        with self._lock:
            if not self._is_open:
                return None
            if thread not in self._processes:
                self._processes[thread] = self._loky.ProcessPoolExecutor(1, timeout=IDLE_SECONDS)
            future = self._runs[thread] = self._processes[thread].submit(run, *args, **kwargs)
        try:
            return future.result()
        except BrokenExecutor as error:
            with self._lock:
                self._processes.pop(thread).shutdown(kill_workers=True)
            raise WorkerDied(" ".join(str(error).split())) from error
