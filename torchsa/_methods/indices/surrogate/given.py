"""A user's surrogate, which may be anything that a model may be."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchsa._api.result import findings_of
from torchsa._api.study import study_result
from torchsa._checks import listing
from torchsa._devices import float64_device
from torchsa._engine.checkpoint import UNTOUCHED
from torchsa._engine.run_study import DEFAULT_BUDGET
from torchsa._engine.runner import Runner
from torchsa._engine.witness import Witness
from torchsa._methods.indices.course import IndicesCourse
from torchsa._methods.indices.schedule import Goal
from torchsa._methods.indices.surrogate.cheap import KNOWN, Cheap, other_seed
from torchsa._models.adapters import Adapter
from torchsa._models.arrays import as_dict, as_outputs, joined
from torchsa._models.labels import Shape
from torchsa._models.model import Model, ModelFunction
from torchsa._models.outputs import AS_THEY_ARE

OWN_SHARE = 0.5  # of the half-width allowed, that the surrogate's own indices may take
RUNS_PER_RUN = 64  # of the surrogate for one of the model, where there is only a budget
PROBED_ROWS, ROWS_IN_A_REPEAT = 32, 4  # that identify a surrogate, and then again in smaller calls
AS_THE_MODEL = "With the surrogate as the model"


class Given:
    """If the costly model is an ensemble, the surrogate stands in for each member."""

    def __init__(self, function: ModelFunction, runner: Runner) -> None:
        self._runner, outputs = runner, runner.outputs
        self._members = outputs.shape[0] if outputs.has_members else 1
        with _blamed():
            self._model = Model(_LinedUp(Model(function, runner.plan.factors), runner.model.parts))
            self._witness = self._met()
        if (own := self._witness.outputs.count) != (count := outputs.count // self._members):
            raise ValueError(
                f"The surrogate has {own:,} outputs, and the model {count:,}. It must give the "
                "same ones, in the same order."
            )

    def probed(self) -> Tensor:
        """Its outputs on a few rows, by which it is recognised."""
        x = self._runner.witness.points(0, PROBED_ROWS).values[:, 0]
        y, again = self._outputs(x), torch.cat([*map(self._outputs, x.split(ROWS_IN_A_REPEAT))])
        if self._differs(y, again):
            raise ValueError(
                "The surrogate gave other outputs for the same rows: it is noisy, or depends on "
                "the other rows of a call. Put a network in eval mode, and scale by fixed numbers."
            )
        return y

    def cheap(self, probed: Tensor, goal: Goal) -> Cheap:
        """With its own indices, sharper than the goal. `probed` is what the study began with."""
        if self._differs(self.probed(), probed):
            raise ValueError(f"The surrogate is not the one that the study began with. {UNTOUCHED}")
        witness, plan, centre = self._witness, self._runner.plan, probed.mean(0)
        tol, rtol = (each and OWN_SHARE * each for each in (goal.tol, goal.rtol))
        budget = min(RUNS_PER_RUN * goal.budget, DEFAULT_BUDGET) if goal.is_open else DEFAULT_BUDGET
        course = IndicesCourse(plan.factors, Goal(tol, rtol, budget), None)
        seed, function = other_seed(plan.seed), self._model.function
        options: Any = {"seed": seed, "device": witness.device, "dtype": witness.dtype}
        with _blamed(), warnings.catch_warnings(action="ignore"):  # its faults show in its errors
            result = study_result(function, course.first_analysis, options, course=course)
        # A constant output's NaN gets no weight anyway.
        known = {
            name: findings_of(result)[name].map(lambda t: self._for_each(t.nan_to_num(0)))
            for name in KNOWN
        }
        known["mean"].value -= self._for_each(centre)
        return Cheap(lambda x: self._for_each(self._outputs(x) - centre), known)

    def _met(self) -> Witness:
        """A module gets rows in its own dtype and place. Others get the model's, and failing that
        the other precision: a simulator runs in float64, and most networks cannot."""
        model, module, costly = self._model, self._model.module, self._runner.witness
        device, dtype = costly.device, costly.dtype
        if model.prefers_float64 and float64_device(device) == device:
            dtype = torch.float64
        tensors = [] if module is None else [*module.parameters(), *module.buffers()]
        if any(map(torch.is_floating_point, tensors)):
            device, dtype = model.placement(None, None)

        def meet(dtype: torch.dtype) -> Witness:
            options: Any = {"device": device, "dtype": dtype}
            with model.in_eval_mode():
                return Witness(model, self._runner.plan, options, AS_THEY_ARE, PROBED_ROWS)

        try:
            return meet(dtype)
        except Exception as error:
            try:
                return meet(torch.float64 if dtype == torch.float32 else torch.float32)
            except Exception:
                raise error from None

    def _outputs(self, x: Tensor) -> Tensor:
        witness = self._witness
        with _blamed(), self._model.in_eval_mode():
            y = self._model(x.to(witness.dtype, copy=True).to(witness.device))
        if not y.isfinite().all():
            raise ValueError(
                "The surrogate gave an output that is NaN or infinite. Make it return a number "
                "for every row: any will do, since the model's runs correct it."
            )
        return y.to(self._runner.outputs.device, copy=True).double()

    def _differs(self, y: Tensor, reference: Tensor) -> bool:
        device = self._witness.outputs.device
        return self._witness.differs(y.to(device), reference.to(device))

    def _for_each(self, values: Tensor) -> Tensor:
        return values.to(self._runner.outputs.device).tile(self._members)


class _LinedUp(Adapter):
    """Gives `[rows, outputs]`: an ensemble's mean, and a dict's values in the order of `parts`."""

    def __init__(self, model: Model, parts: Mapping[str, Shape]) -> None:
        self._model, self._parts = model, parts
        self.module, self.prefers_float64 = model.module, model.prefers_float64

    def __call__(self, x: Tensor) -> Tensor:
        model, rows = self._model, len(x)
        y = as_outputs(model(x), rows)
        y = (y.sum(1) / y.shape[1] if model.has_members else y).reshape(rows, -1)
        if not (self._parts and model.parts):
            return y
        if model.parts != self._parts:
            raise ValueError(
                f"Its outputs have the keys and shapes {listing(model.parts.items())}, and the "
                f"costly model's {listing(self._parts.items())}. It must give the same ones."
            )
        return joined(as_dict(y, model.parts), rows, self._parts)[0]


@contextmanager
def _blamed() -> Iterator[None]:
    """So that the surrogate's errors are not taken for the costly model's."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{AS_THE_MODEL}: {error}") from error
    except Exception as error:
        error.add_note(f"{AS_THE_MODEL}, not the costly one.")
        raise
