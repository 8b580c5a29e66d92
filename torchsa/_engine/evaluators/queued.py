"""A simulator's runs, handed out ahead of the batch that needs them.

So its workers do not wait for a batch's slowest run, nor for the sums, the bar or a checkpoint.
"""

import time
from collections.abc import Iterator
from concurrent.futures import Future
from queue import Empty, SimpleQueue
from typing import Any

import torch
from torch import Tensor

from torchsa._devices import CHUNK_VALUES
from torchsa._engine.batch import Batch
from torchsa._engine.evaluators.calls import Calls
from torchsa._models.simulator import Keywords, Simulation

QUEUED_RUNS = 1024  # since an executor does not tell its size
RUNS_PER_WORKER = 2  # one under way, and the next
REPEATED_RUNS = 2  # of the witness's, which show noise; its others are taken as they were
MOST_KEPT_RUNS, MOST_KEPT_VALUES = 2**16, 2**24  # that may wait for an earlier run
WAKE_SECONDS = 0.1


class Queued:
    """A batch is the blocks that are complete, in order, once its time is up.

    Finished runs wait in `calls.kept`, which is saved as often: the next may be hours away.
    """

    shortcut = False
    _span: tuple[int, int]
    _pending: int
    _handed_out: int
    _missing: int

    def __init__(self, calls: Calls, simulation: Simulation) -> None:
        self._calls, self._simulation, self._block = calls, simulation, calls.plan.layout.rows
        self._rows_at_once = max(min(QUEUED_RUNS, CHUNK_VALUES // len(calls.plan.factors)), 1)
        self._most_pending = max(self._rows_at_once, RUNS_PER_WORKER * simulation.workers)
        if simulation.is_in_this_process:
            self._most_pending = 1
        kept = min(MOST_KEPT_RUNS, MOST_KEPT_VALUES // calls.witness.outputs.count)
        self._most_ahead = max(kept, self._most_pending) + self._block
        self._is_saved, self._save_at = True, 0.0
        self._begin(0, 0)

    def batch(self, start: int, stop: int) -> Batch:
        if (start, stop) != self._span:
            self._begin(start, stop)
        calls, block, first = self._calls, self._block, start * self._block
        due = time.monotonic() + calls.seconds
        wanted = min(stop - start, self._most_ahead // block) * block
        while self._missing - first < (wanted if time.monotonic() < due else block):
            if not self._is_saved and time.monotonic() >= self._save_at:
                calls.kept.save()
                self._is_saved, self._save_at = True, time.monotonic() + calls.seconds
            # Finished runs come first, unless the executor may be about to run dry.
            is_due = self._finished.empty() or 2 * self._pending < self._most_pending
            if not (is_due and self._hand_out(first)):
                self._take_in()
            while self._missing < self._handed_out and self._missing in calls.kept.outputs:
                self._missing += 1
        end = self._missing // block
        y = torch.stack([calls.kept.outputs.pop(row) for row in range(first, end * block)])
        self._span = end, stop
        return Batch(start, y.unflatten(0, (-1, block)), calls.witness.points(start, end))

    def _begin(self, start: int, stop: int) -> None:
        self._span, self._rows = (start, stop), self._keywords(start, stop)
        self._handed_out = self._missing = start * self._block  # the first row that is not
        self._finished: SimpleQueue[tuple[int, Keywords, Future[Any]]] = SimpleQueue()
        self._pending = 0

    def _hand_out(self, first: int) -> bool:
        """One more run, if there is one and room for it."""
        row, finished = self._handed_out, self._finished
        is_full = self._pending >= self._most_pending or row - first >= self._most_ahead
        if is_full or (keywords := next(self._rows, None)) is None:
            return False
        self._handed_out += 1
        (block, place), witnessed = divmod(row, self._block), self._calls.witness.y
        if row in self._calls.kept.outputs:
            self._calls.progress.advance(1)
        elif place == 0 and REPEATED_RUNS <= block < len(witnessed):
            self._keep(row, witnessed[block])
        else:
            self._pending += 1
            future = self._simulation.submit(keywords)
            future.add_done_callback(lambda done: finished.put((row, keywords, done)))
        return True

    def _take_in(self) -> None:
        """One more finished run, if it comes soon."""
        try:
            row, keywords, future = self._finished.get(timeout=WAKE_SECONDS)
        except Empty:
            return
        self._pending -= 1
        value = self._simulation.joined([self._simulation.outcome(keywords, future)])
        self._keep(row, self._calls.witness.read(value, 1)[0])

    def _keep(self, row: int, y: Tensor) -> None:
        self._calls.kept.outputs[row], self._is_saved = y, False
        self._calls.progress.advance(1)

    def _keywords(self, start: int, stop: int) -> Iterator[Keywords]:
        block, most = range(self._block), self._rows_at_once
        for first in range(start, stop, step := max(most // len(block), 1)):
            values = self._calls.witness.points(first, min(first + step, stop)).values
            for row in block[::most]:
                x = self._calls.plan.rows(values, block[row : row + most])
                yield from self._simulation.named.rows(x)
