"""Running a model over a plan."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

import torch

from torchsa._checks import MAX_POINTS, known_keywords, require_fits, switch, whole_number
from torchsa._engine.batch import Batch
from torchsa._engine.evaluators.calls import Calls, Evaluator
from torchsa._engine.evaluators.shortcut.evaluator import SkipFirstLayer
from torchsa._engine.options import RunOptions
from torchsa._engine.plan import Plan
from torchsa._engine.progress import DELAY_SECONDS, Progress
from torchsa._engine.screen import Screen, drops_failures
from torchsa._engine.sizer import CallSizer
from torchsa._engine.witness import Witness
from torchsa._models.model import Model, ModelFunction
from torchsa._models.outputs import AS_THEY_ARE, Transform

SLOW_ROW_SECONDS = 0.001

# From the calls and the `shortcut` option to an evaluator.
EvaluatorMaker = Callable[[Calls, bool | None], Evaluator]


class Runner:
    """The `Runs` of a model. `running` puts one together.

    `for_rows` makes one for a plan that has the same points and other rows.
    """

    def __init__(
        self,
        calls: Calls,
        evaluator: Evaluator,
        screen: Screen,
        for_rows: Callable[[Plan, EvaluatorMaker], "Runner"],
    ) -> None:
        self.model, self.for_rows = calls.model, for_rows
        self.plan, self.witness, self.outputs = calls.plan, calls.witness, calls.witness.outputs
        self.sizer, self.progress = calls.sizer, calls.progress
        self.evaluator, self.screen = evaluator, screen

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
            began = time.perf_counter()
            batch = evaluator.batch(start, min(start + self.sizer.most_blocks, stop))
            self.witness.note(batch)
            yield self.screen.passed(batch)
            self.sizer.took(len(batch.y), time.perf_counter() - began)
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
    batch_seconds: float | None = None,
    ranks: int = 1,
) -> Iterator[Runner]:
    """A runner that has met its model. With `batch_seconds`, a batch is one call that fits it."""
    known_keywords(options, RunOptions.__annotations__)
    model, drops = Model(function), drops_failures(options.get("on_invalid", "raise"))
    shortcut = switch("shortcut", options.get("shortcut"), may_be_none=True)
    show = switch("progress", options.get("progress"), may_be_none=True)
    if (batch_size := options.get("batch_size")) is not None:
        batch_size = whole_number("batch_size", batch_size)
    progress = Progress(show, plan.evaluations, ranks)
    with model.in_eval_mode(), torch.set_grad_enabled(keeps_graph), closing(progress):
        witness = Witness(model, plan, options, transform, batch_size or MAX_POINTS)
        outputs, remedy = witness.outputs, "Return fewer outputs, or group the factors."
        require_fits("One block of outputs", 8 * plan.layout.rows * outputs.count, remedy)

        def runner(plan: Plan, evaluator: EvaluatorMaker) -> Runner:
            sizer = CallSizer(plan, outputs.count, witness.device, witness.dtype, batch_size)
            if progress.visible and witness.seconds_per_row > SLOW_ROW_SECONDS:
                sizer.pace(DELAY_SECONDS, witness.seconds_per_row)  # or the bar would not move
            if batch_seconds is not None:
                sizer.pace(batch_seconds, witness.seconds_per_row, one_call=True)
            calls = Calls(model, plan, witness, sizer, progress)
            screen = Screen(plan, outputs, drops, witness.dtype)
            return Runner(
                calls, evaluator(calls, False if keeps_graph else shortcut), screen, runner
            )

        yield runner(plan, evaluator)
