"""Running a model over a plan."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace

import torch

from torchsa._checks import MAX_POINTS, known_keywords, require_fits, switch, whole_number
from torchsa._devices import is_out_of_memory
from torchsa._engine.batch import Batch
from torchsa._engine.evaluators.calls import Calls, Evaluator
from torchsa._engine.evaluators.shortcut.evaluator import SkipFirstLayer
from torchsa._engine.kept import KeptRuns
from torchsa._engine.options import RunOptions
from torchsa._engine.plan import Plan
from torchsa._engine.progress import DELAY_SECONDS, Progress
from torchsa._engine.screen import Screen, drops_failures
from torchsa._engine.sizer import CallSizer
from torchsa._engine.witness import Witness
from torchsa._models.model import Model, ModelFunction
from torchsa._models.outputs import AS_THEY_ARE, Transform
from torchsa._models.simulator import opened
from torchsa._wording import option

BATCH_SECONDS = 1.0  # a batch ends with the first call past this, so that failures show soon

# From the calls and the `shortcut` option to an evaluator.
EvaluatorMaker = Callable[[Calls, bool | None], Evaluator]


class Runner:
    """The `Runs` of a model. `running` puts one together."""

    def __init__(
        self, calls: Calls, evaluator: EvaluatorMaker, shortcut: bool | None, drops: bool
    ) -> None:
        self.plan, self.witness, self.outputs = calls.plan, calls.witness, calls.witness.outputs
        self.model, self.sizer, self.progress = calls.model, calls.sizer, calls.progress
        self._calls, self._is_shortcut_wanted = calls, shortcut
        self.notes: Sequence[str] = calls.model.notes(len(calls.plan.factors), self.outputs.shape)
        self.kept = calls.kept
        self.evaluator = evaluator(calls, shortcut)
        self.screen = Screen(calls.plan, self.outputs, drops, self.witness.points)

    def for_rows(self, plan: Plan, evaluator: EvaluatorMaker) -> "Runner":
        """The same model's runner for a plan that has the same points and other rows."""
        calls = replace(self._calls, plan=plan, sizer=self.sizer.for_rows(plan), kept=KeptRuns())
        return Runner(calls, evaluator, self._is_shortcut_wanted, self.screen.drops)

    @property
    def shortcut(self) -> bool:
        return self.evaluator.shortcut

    @property
    def noisy(self) -> bool:
        return self.witness.noisy

    def batches(
        self, start: int = 0, stop: int | None = None, evaluator: Evaluator | None = None
    ) -> Iterator[Batch]:
        evaluator, stop = evaluator or self.evaluator, self.plan.blocks if stop is None else stop
        while start < stop:
            try:
                self._calls.raise_failure()
                batch = evaluator.batch(start, stop)
                self.witness.note(batch)
                batch = self.screen.passed(batch)
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                if self.sizer.shrink():
                    continue
                error.add_note(f"Memory runs out even at {option('batch_size', 1)}: free some.")
                raise
            yield batch
            start += len(batch.y)

    def check(self) -> None:
        self.screen.check()
        self.witness.check()


@contextmanager
def running(
    function: ModelFunction,
    plan: Plan,
    options: RunOptions,
    transform: Transform = AS_THEY_ARE,
    evaluator: EvaluatorMaker = SkipFirstLayer,
    *,
    keeps_graph: bool = False,
    save_seconds: float = math.inf,
    ranks: int = 1,
) -> Iterator[Runner]:
    """A runner that has met its model. Its batches end in time for saves, if they can."""
    known_keywords(options, RunOptions.__annotations__)
    model, drops = Model(function, plan.factors), drops_failures(options.get("on_invalid", "raise"))
    shortcut = switch("shortcut", options.get("shortcut"), may_be_none=True)
    show = switch("progress", options.get("progress"), may_be_none=True)
    if (batch_size := options.get("batch_size")) is not None:
        batch_size = whole_number("batch_size", batch_size)
    progress = Progress(show, plan.evaluations, ranks)
    if model.simulations:  # they take a row at a time, and each trial would cost runs
        batch_size, shortcut = None, False
    with (
        model.in_eval_mode(),
        torch.set_grad_enabled(keeps_graph),
        closing(progress),
        opened(model.simulations, drops),
    ):
        witness = Witness(model, plan, options, transform, batch_size or MAX_POINTS)
        outputs, remedy = witness.outputs, "Return fewer outputs, or group the factors."
        require_fits("One block of outputs", 8 * plan.layout.rows * outputs.count, remedy)
        pace = min(
            max(save_seconds, BATCH_SECONDS), DELAY_SECONDS if progress.visible else math.inf
        )
        sizer = CallSizer(plan, witness, batch_size, pace)
        calls = Calls(model, plan, witness, sizer, progress, min(save_seconds, BATCH_SECONDS))
        yield Runner(calls, evaluator, False if keeps_graph else shortcut, drops)
