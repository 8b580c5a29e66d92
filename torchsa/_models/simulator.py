"""Slow code that takes one run's factors at a time."""

import inspect
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torchsa._checks import listing, warn, whole_number
from torchsa._inputs.factors import Factors
from torchsa._models.adapters import Adapter
from torchsa._models.named import NamedValues
from torchsa._models.simulator_workers import InThisProcess, LocalWorkers
from torchsa._wording import option

MOST_NAMED = 20  # factors, in a message

Keywords = dict[str, Any]
# One run's outputs by their keys, where a plain value has the key None. A failed run has none.
Outcome = dict[Any, np.ndarray]


def simulator(
    function: Callable[..., Any], *, workers: int = 1, executor: Executor | None = None
) -> Callable[[Tensor], Any]:
    """Wrap code that does one run at a time, and share its runs among workers.

    A run that raises, or whose worker dies, is a failed run: an error that names its inputs, or
    with `on_invalid="drop"` a block that is left out. docs/simulators.md has more.

    Args:
        function: It takes a keyword for each factor: a float, an int, a category's label or a
            field's NumPy array. It returns a number, an array, or a dict of those.
        workers: How many local processes to start for a study, which takes loky. With 1, runs take
            place in this process. With `executor`, its size, which matters only past 500.
        executor: A `concurrent.futures.Executor` to run on instead. It is left open.

    Returns:
        A model for any of torchsa's methods.

    Examples:
        >>> import torchsa as sa
        >>> def cost(length, width):
        ...     return length + 2 * width
        >>> problem = sa.Problem({"length": (0, 1), "width": (0, 1)})
        >>> sa.sobol(sa.simulator(cost), problem, n=256, seed=0).total_order.numpy().round(2)
        array([0.2, 0.8])
    """
    if not callable(function):
        raise ValueError(f"simulator needs a function of one run's factors, not {function!r}.")
    if executor is not None and not isinstance(executor, Executor):
        raise ValueError(
            f"executor must be a concurrent.futures.Executor, not a {type(executor).__name__}. "
            "A Dask client gives one with client.get_executor()."
        )
    return _Simulator(function, whole_number("workers", workers), executor)


class _Simulator(Adapter):
    prefers_float64 = True

    def __init__(self, function: Callable[..., Any], workers: int, given: Executor | None) -> None:
        self._function, self._workers, self._given = function, workers, given

    def bound(self, factors: Factors) -> "Simulation":
        _require_keywords(self._function, list(factors.declared))
        return Simulation(self._function, NamedValues(factors), self._workers, self._given)


class Simulation:
    """A simulator in one study. A call waits for all its rows; `submit` does not."""

    def __init__(
        self, function: Callable[..., Any], named: NamedValues, workers: int, given: Executor | None
    ) -> None:
        self._function, self.named, self.workers, self._given = function, named, workers, given
        self.is_in_this_process = given is None and workers == 1
        self._executor: Executor = given or InThisProcess()
        self._pending: set[Future[Any]] = set()
        self._example: Outcome = {}
        self._drops, self._failures, self._first_failure = False, 0, ""
        self._error: Exception | None = None  # that has ended the study

    @property
    def simulations(self) -> list["Simulation"]:
        """Those that the study must open, as `Model` asks of what it calls."""
        return [self]

    @contextmanager
    def opened(self, drops: bool) -> Iterator[None]:
        """However the study ends, none of its runs is left waiting, nor any process of ours."""
        self._drops = drops
        if self._given is None and self.workers > 1:
            self._executor = LocalWorkers(self.workers)
        try:
            yield
        finally:
            for future in self._pending.copy():
                future.cancel()
            if self._given is None:
                self._executor.shutdown()
        if self._failures:
            warn(f"Runs that failed: {self._failures:,}. The first {self._first_failure}")

    def __call__(self, x: Tensor) -> Any:
        if self._error is not None:  # another dtype, which the engine may try, would not help
            raise self._error
        rows = self.named.rows(x)
        futures = map(self.submit, rows) if self.is_in_this_process else [*map(self.submit, rows)]
        outcomes = list(map(self.outcome, rows, futures))
        if not self._example:
            raise self._fatal(f"The simulator's first runs all failed. One {self._first_failure}")
        return self.joined(outcomes)

    def submit(self, keywords: Keywords) -> Future[Any]:
        # Dask would take runs with the same inputs for one, and so hide their noise.
        is_dask = type(self._executor).__module__.startswith("distributed.")
        options = {"pure": False} if is_dask else {}
        try:
            future = self._executor.submit(partial(self._function, **keywords), **options)
        except BrokenExecutor as error:  # `outcome` tells it, in its turn among the runs
            future = Future()
            future.set_exception(error)
        self._pending.add(future)
        future.add_done_callback(self._pending.discard)
        return future

    def outcome(self, keywords: Keywords, future: Future[Any]) -> Outcome:
        """Wait for a run. If it has failed and may not be dropped, raise."""
        try:
            if _is_lost_by_dask(future.exception()):
                future = self.submit(keywords)
            return self._checked(future.result())
        except (BrokenExecutor, CancelledError) as error:
            raise self._fatal(
                f"The executor has stopped working ({type(error).__name__}: {error}), at or near "
                f"the run with {_described(keywords)}. Start a new one; a checkpoint keeps the "
                "runs so far. The processes of workers= go on after a death."
            ) from error
        except (Exception, SystemExit) as error:
            failure = f"had {_described(keywords)}, and ended in {type(error).__name__}: {error}"
            if not self._drops:
                raise self._fatal(
                    f"A run of the simulator failed. It {failure}\nMend the simulator or narrow "
                    f"the factors, or pass {option('on_invalid', 'drop')} to leave out the blocks "
                    "of runs that hold a failed one."
                ) from error
            self._failures, self._first_failure = self._failures + 1, self._first_failure or failure
            return {}

    def joined(self, outcomes: Sequence[Outcome]) -> Any:
        """As a model of many rows would return them, with NaN for the failed runs."""
        failed = {key: np.full_like(value, np.nan) for key, value in self._example.items()}
        arrays = {key: np.stack([(each or failed)[key] for each in outcomes]) for key in failed}
        return arrays.get(None, arrays)

    def _checked(self, value: Any) -> Outcome:
        parts = value if isinstance(value, Mapping) and value else {None: value}
        outcome = {key: _as_array(part) for key, part in parts.items()}
        self._example = self._example or outcome
        if (shapes := _shapes(outcome)) != (usual := _shapes(self._example)):
            raise ValueError(f"its output has shape {shapes}, and the first run's had {usual}.")
        return outcome

    def _fatal(self, message: str) -> Exception:
        self._error = ValueError(message)
        return self._error


@contextmanager
def opened(simulations: Sequence[Simulation], drops: bool) -> Iterator[None]:
    with ExitStack() as stack:
        for simulation in simulations:
            stack.enter_context(simulation.opened(drops))
        yield


def _as_array(value: Any) -> np.ndarray:
    """A copy, since a simulator may fill the same array in every run."""
    array = np.asarray(value.detach().cpu() if isinstance(value, Tensor) else value)
    if array.dtype.kind not in "biuf" or not array.size:
        raise ValueError(f"it returned {value!r:.60}, not a real number or an array of them.")
    if np.ma.is_masked(value) or not np.isfinite(array).all():
        raise ValueError(f"it returned {value!r:.60}, in which a value is missing or not finite.")
    return array.astype(float)


def _is_lost_by_dask(error: BaseException | None) -> bool:
    """Whether a run had finished on a worker that another run then took down.

    If Dask's executor was fetching the output just then, it tries to read that as an exception.
    """
    if not isinstance(error, TypeError | ValueError | AttributeError):
        return False
    modules = [
        frame.f_globals.get("__name__") for frame, _ in traceback.walk_tb(error.__traceback__)
    ]
    return modules[-1:] == ["distributed.cfexecutor"]


def _shapes(outcome: Outcome) -> object:
    shapes = {key: list(array.shape) for key, array in outcome.items()}
    return shapes.get(None, shapes)


def _described(keywords: Keywords) -> str:
    """With every digit, so that the run can be repeated."""
    named = [
        f"{name}=<array {list(value.shape)}>"
        if isinstance(value, np.ndarray)
        else f"{name}={value!r}"
        for name, value in keywords.items()
    ]
    return ", ".join(named[:MOST_NAMED]) + (", ..." if len(named) > MOST_NAMED else "")


def _require_keywords(function: Callable[..., Any], names: list[str]) -> None:
    try:
        inspect.signature(function).bind(**dict.fromkeys(names))
    except ValueError:  # compiled code may have no signature
        return
    except TypeError as error:
        raise ValueError(
            f"The simulator must take a keyword for each factor ({listing(names)}), but: {error}. "
            "Rename its parameters or the factors, or take **factors."
        ) from None
