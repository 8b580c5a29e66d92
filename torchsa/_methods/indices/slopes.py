"""The steps that a model's gradient predicts: its slope at A, times the way to B."""

import numpy as np
import torch
from torch import Tensor

from torchsa._devices import Resident
from torchsa._engine.batch import Batch
from torchsa._engine.evaluators.calls import Calls
from torchsa._engine.evaluators.shortcut.evaluator import SkipFirstLayer
from torchsa._engine.runner import Runner
from torchsa._models.arrays import as_outputs
from torchsa._models.model import Model

LINEAR_STEPS = "linear steps"
PASSES = 3  # that a call with a gradient holds in memory, against a plain one


class LinearSteps:
    """An evaluator that adds the extra `LINEAR_STEPS`, `[blocks, groups, outputs]`."""

    def __init__(self, calls: Calls, shortcut: bool | None, groups: np.ndarray) -> None:
        self._calls, self._inner = calls, SkipFirstLayer(calls, shortcut)
        self._arrays = Resident(np.array(calls.plan.factors.group_of), groups)

    @property
    def shortcut(self) -> bool:
        return self._inner.shortcut

    def batch(self, start: int, stop: int) -> Batch:
        batch = self._inner.batch(start, stop)
        assert batch.points is not None
        parts = batch.points.values.split(max(self._calls.sizer.rows // PASSES, 1))
        steps = torch.cat([self._steps(part) for part in parts]).to(batch.y.device)
        # True steps correct whatever is predicted, so any finite prediction will do.
        batch.extras = {LINEAR_STEPS: steps.double().nan_to_num_(0, 0, 0)}
        return batch

    def _steps(self, values: Tensor) -> Tensor:
        group_of, groups = self._arrays.on(values.device)
        shape = len(values), len(self._calls.plan.factors.group_names)
        steps = values.new_zeros(*shape, self._calls.witness.outputs.count)
        if (slopes := gradients_at(self._calls.model, values[:, 0])) is not None:
            steps.index_add_(1, group_of, slopes * (values[:, 1] - values[:, 0])[:, :, None])
        return steps.index_select(1, groups)


def obstacle_to_gradients(runner: Runner) -> str | None:
    """Why the model gives no gradients, if it gives none."""
    try:
        slopes = gradients_at(runner.model, runner.witness.points(0, 1).values[:, 0])
    except Exception as error:  # the model has already run without autograd
        return str(error).strip()
    return "as with NumPy code, detach() or no_grad()" if slopes is None else None


@torch.enable_grad()
def gradients_at(model: Model, x: Tensor) -> Tensor | None:
    """`[rows, k, outputs]`, or None if the outputs are not linked to the inputs."""
    x = x.detach().requires_grad_()
    y = as_outputs(model(x.clone()), len(x))  # it may overwrite its input
    if not y.requires_grad:
        return None
    slopes = [
        torch.autograd.grad(total, x, retain_graph=True, allow_unused=True)[0]
        for total in y.reshape(len(x), -1).sum(0)
    ]
    return None if slopes[0] is None else torch.stack(slopes, 2)
