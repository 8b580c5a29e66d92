"""A progress bar that appears only when a run is long and someone is watching."""

import sys
import time
from typing import Any

DELAY_SECONDS = 2.0


class Progress:
    """Counts model runs. `show` is True, False, or None for long runs in a terminal or notebook.

    So many `ranks` in all are taken to keep pace with this one.
    """

    def __init__(self, show: bool | None, total: int, ranks: int = 1) -> None:
        self.visible = _is_watched() if show is None else show
        self._due = time.monotonic() + (0 if show else DELAY_SECONDS)
        self._bar: Any = None
        self._ranks = ranks
        self.restart(0, total)

    def restart(self, done: int, total: int) -> None:
        """Set the count, for a study that resumes or grows."""
        self._done, self._total = done, total

    def advance(self, runs: int) -> None:
        self._done = min(self._done + runs * self._ranks, self._total)
        if self._bar is not None:
            self._bar.total = self._total
            self._bar.update(self._done - self._bar.n)
        elif self.visible and time.monotonic() >= self._due:
            from tqdm.auto import tqdm

            self._bar = tqdm(
                initial=self._done, total=self._total, unit=" runs", unit_scale=True, leave=False
            )

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _is_watched() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
