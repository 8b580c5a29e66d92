"""The cheap model: a user's or a fitted one. It gives outputs for rows, and its own indices."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsa._api.result import findings_of
from torchsa._api.study import study_result
from torchsa._devices import float64_device
from torchsa._engine.checkpoint import UNTOUCHED
from torchsa._engine.run_study import DEFAULT_BUDGET
from torchsa._engine.runner import Runner
from torchsa._inputs.factors import Factors
from torchsa._methods.chaos.basis import Basis, laws_of
from torchsa._methods.chaos.expansion import Expansion
from torchsa._methods.chaos.fit import fitted
from torchsa._methods.chaos.shares import credits
from torchsa._methods.indices.course import IndicesCourse
from torchsa._methods.indices.schedule import Goal
from torchsa._models.arrays import as_outputs
from torchsa._models.model import Model, ModelFunction
from torchsa._results.quantity import Quantity
from torchsa._sampling.seeds import bit_stream

KNOWN = "mean", "variance", "first_order", "total_order"
OWN_SHARE = 0.5  # of the half-width allowed, that the surrogate's own indices may take
RUNS_PER_RUN = 64  # of the surrogate for one of the model, where there is only a budget
PROBED_ROWS, SAME_WITHIN = 32, 1e-4  # that identify a surrogate; of its spread on them
OWN_STREAM = 2**20  # of the seed's bits, past those of the replicates


class Cheap(NamedTuple):
    """Its outputs `[rows, outputs]`, near 0 on average, and what is `KNOWN` of those."""

    outputs: Callable[[Tensor], Tensor]
    known: dict[str, Quantity]


def other_seed(seed: int | None) -> int:
    """For points that are independent of the study's."""
    assert seed is not None
    return int(bit_stream(seed, OWN_STREAM).random_raw()) >> 1


def fit_to(factors: Factors, x: Tensor, y: Tensor) -> dict[str, Tensor]:
    """An expansion of these runs, as tensors that a checkpoint can hold."""
    centre, deviation = y.mean(0), y.std(0)
    fit = fitted(laws_of(factors), x, ((y - centre) / deviation).nan_to_num(0, 0, 0))
    return {
        "terms": torch.from_numpy(fit.terms),
        "coefficients": fit.coefficients * deviation,
        "is_squeezed": y.new_full((), fit.basis.is_squeezed),
        "misfit": fit.misfit,
    }


def of_expansion(factors: Factors, kept: Mapping[str, Tensor]) -> Cheap:
    terms, coefficients = kept["terms"].cpu().numpy(), kept["coefficients"]
    basis = Basis(laws_of(factors), bool(kept["is_squeezed"])).to(coefficients.device)
    variance, squares = coefficients[1:].square().sum(0), coefficients.square()
    known = {"mean": coefficients[0], "variance": variance}
    for name, credit in credits(basis, terms, factors.group_of).items():
        known[name] = (
            torch.from_numpy(credit).to(squares.device) @ squares / variance
        ).nan_to_num()
    exact = {name: Quantity(known[name], torch.zeros_like(known[name])) for name in KNOWN}
    return Cheap(Expansion(basis, terms, coefficients), exact)


class Given:
    """A user's surrogate. A module gets rows in its own dtype and place, and others the model's."""

    def __init__(self, function: ModelFunction, runner: Runner) -> None:
        self._function, self._runner = function, runner
        self._model = model = Model(function, runner.plan.factors)
        device, dtype = runner.witness.device, runner.witness.dtype
        if model.module is not None and any(map(torch.is_floating_point, _held(model.module))):
            device, dtype = model.placement(None, None)
        elif model.prefers_float64 and float64_device(device) == device:
            dtype = torch.float64
        self._device, self._dtype = device, dtype

    def probed(self) -> Tensor:
        """Its outputs on a few rows."""
        return self._outputs(0, self._runner.witness.points(0, PROBED_ROWS).values[:, 0])

    def cheap(self, probed: Tensor, goal: Goal) -> Cheap:
        """With its own indices, sharper than the goal. `probed` is what the study began with."""
        if ((self.probed() - probed).abs() > SAME_WITHIN * probed.std(0)).any():
            raise ValueError(
                "The surrogate gave other outputs for the same rows: it is noisy, or is not the "
                f"one that the study began with. {UNTOUCHED}"
            )
        plan, centre = self._runner.plan, probed.mean(0)
        tol, rtol = (each and OWN_SHARE * each for each in (goal.tol, goal.rtol))
        budget = min(RUNS_PER_RUN * goal.budget, DEFAULT_BUDGET) if goal.is_open else DEFAULT_BUDGET
        course = IndicesCourse(plan.factors, Goal(tol, rtol, budget), None)
        options: Any = {"seed": other_seed(plan.seed), "device": self._device, "dtype": self._dtype}
        try:
            with warnings.catch_warnings(action="ignore"):  # its faults show in its errors
                result = study_result(self._function, course.first_analysis, options, course=course)
        except ValueError as error:
            raise ValueError(f"With the surrogate as the model: {error}") from error
        own = {name: findings_of(result)[name] for name in KNOWN}
        known = {
            name: each.map(partial(_flat, len(each.axes), centre)) for name, each in own.items()
        }
        known["mean"].value -= centre
        return Cheap(partial(self._outputs, centre), known)

    def _outputs(self, centre: Tensor | float, x: Tensor) -> Tensor:
        outputs = self._runner.outputs
        with self._model.in_eval_mode():
            value = self._model(x.to(self._dtype, copy=True).to(self._device))
        y = as_outputs(value, len(x)).to(outputs.device).double().reshape(len(x), -1)
        if y.shape[1] != outputs.count:
            raise ValueError(
                f"The surrogate has {y.shape[1]:,} outputs, and the model {outputs.count:,}. It "
                "must give the same ones, in the same order."
            )
        if not y.isfinite().all():
            raise ValueError(
                "The surrogate gave an output that is NaN or infinite. Make it return a number "
                "for every row: any will do, since the model's runs correct it."
            )
        return y - centre


def _held(module: torch.nn.Module) -> list[Tensor]:
    return [*module.parameters(), *module.buffers()]


def _flat(axes: int, like: Tensor, values: Tensor) -> Tensor:
    """With one axis of outputs. A constant output's NaN gets no weight anyway."""
    return values.to(like.device).reshape(*values.shape[:axes], -1).nan_to_num(0)
