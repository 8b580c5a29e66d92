"""Several versions of one model, which are run on the same rows."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchsa._checks import whole_number
from torchsa._inputs.factors import Factors
from torchsa._models.adapters import Adapter
from torchsa._models.arrays import as_outputs
from torchsa._models.model import Model, ModelFunction

FEWEST_MEMBERS = 2  # that have a spread
MOST_AXES = 64  # of a tensor


def ensemble(
    members: Iterable[ModelFunction] | ModelFunction, axis: int | None = None
) -> Callable[[Tensor], Any]:
    """Wrap several versions of a surrogate, so that intervals include their disagreement.

    All members are run on the same design. Each quantity of the result is the members' mean, and
    its interval is for the value that one more member, such as the true function, would have.
    `result.members` holds each member's own result. `tol` is about the sampling error alone, which
    every member must meet: more runs cannot narrow the members' spread.

    Args:
        members: Two or more models with outputs of one shape. Or, with `axis`, one model whose
            output has an axis of members. Each must be the same function in every call.
        axis: Where the members are in that model's output: 1 for `[rows, members, ...]`, and 0
            for `[members, rows, ...]`, as posterior draws and `torch.vmap` have them.

    Returns:
        A model for any of torchsa's methods.

    Examples:
        >>> import torchsa as sa
        >>> members = [lambda x, w=w: x[:, 0] + w * x[:, 1] for w in (1.8, 1.9, 2.0, 2.1, 2.2)]
        >>> result = sa.sobol(sa.ensemble(members), sa.Problem.uniform(2), seed=0)
        >>> [round(member.total_order[0].item(), 2) for member in result.members]
        [0.24, 0.22, 0.2, 0.18, 0.17]
        >>> [round(end[0].item(), 2) for end in result.interval("total_order")]
        [0.12, 0.28]
    """
    given: Any = members
    if axis is not None:
        if not callable(given) or isinstance(given, nn.ModuleList):
            raise ValueError(
                "axis is for one model whose output holds the members. Leave it out for a list."
            )
        return _Ensemble([given], whole_number("axis", axis, -MOST_AXES, MOST_AXES))
    # A Sequential can be iterated too, but its layers are no members.
    if not isinstance(given, Iterable) or isinstance(given, nn.Sequential):
        raise ValueError(
            "ensemble needs a list of models, or one model and the axis of its output that holds "
            f"the members, as in ensemble(f, axis=1). It got a {type(given).__name__} alone."
        )
    models = list(given.values() if isinstance(given, Mapping | nn.ModuleDict) else given)
    for number, member in enumerate(models):
        if not callable(member):
            raise ValueError(
                f"Member {number} of the ensemble is a {type(member).__name__}, which cannot be "
                "called. Wrap NumPy code, such as a predict method, in torchsa.numpy_model."
            )
    _require_enough(len(models))
    return _Ensemble(models, None)


class _Ensemble(Adapter):
    has_members = True

    def __init__(self, functions: list[ModelFunction], axis: int | None) -> None:
        models = [Model(function) for function in functions]
        if any(model.has_members for model in models):
            raise ValueError("An ensemble cannot hold another. Put all the members in one.")
        self._functions, self._axis = functions, axis
        self.prefers_float64 = all(model.prefers_float64 for model in models)
        if modules := [model.module for model in models if model.module is not None]:
            self.module = nn.ModuleList(modules)
        # The search for a model's modules does not look into a list. Notes show this name.
        if called := [each for model in models if model.module is None for each in model.modules]:
            self.members = nn.ModuleList(dict.fromkeys(called))

    def bound(self, factors: Factors) -> Callable[[Tensor], Any]:
        return _Members([Model(function, factors) for function in self._functions], self._axis)


class _Members:
    def __init__(self, models: list[Model], axis: int | None) -> None:
        self._models, self._axis = models, axis
        self.simulations = [each for model in models for each in model.simulations]
        self.parts = models[0].parts
        for model in models:  # so that dicts of outputs line up by their keys
            model.parts = self.parts

    def __call__(self, x: Tensor) -> Tensor:
        if self._axis is None:
            return _side_by_side(self._models, x)
        return _from_axis(self._models[0], self._axis, x)


def _side_by_side(models: list[Model], x: Tensor) -> Tensor:
    """`[rows, members, *output_shape]`."""
    outputs = [
        # Copies, since a member may overwrite its input or share a buffer for its output.
        as_outputs(model(x.clone()), len(x), f"The output of member {number}").clone()
        for number, model in enumerate(models)
    ]
    for number, y in enumerate(outputs):
        if y.shape != outputs[0].shape:
            raise ValueError(
                f"Member {number} gives outputs of shape {list(y.shape[1:])} per row, and member 0 "
                f"{list(outputs[0].shape[1:])}. All members must give the same outputs."
            )
    return torch.stack([y.to(outputs[0].device) for y in outputs], 1)


def _from_axis(model: Model, axis: int, x: Tensor) -> Tensor:
    """`[rows, members, *output_shape]`."""
    if isinstance(value := model.function(x), Mapping):
        raise ValueError(
            "An ensemble with an axis must return one tensor, not a dict. Stack its values, or "
            "give a list of members that each return a dict."
        )
    y = as_outputs(value, len(value) if getattr(value, "ndim", 0) else len(x))
    if y.ndim < 2 or not -y.ndim <= axis < y.ndim:
        raise ValueError(
            f"The ensemble's output has shape {list(y.shape)}, so there are no members along "
            f"axis={axis}. Return [rows, members, ...] for axis=1."
        )
    if len(moved := y.movedim(axis, 1)) != len(x):
        raise ValueError(
            f"The ensemble's output has shape {list(y.shape)} for {len(x):,} rows. Apart from the "
            f"members along axis={axis}, its first axis must be the rows."
        )
    _require_enough(moved.shape[1])
    return moved


def _require_enough(members: int) -> None:
    if members < FEWEST_MEMBERS:
        raise ValueError(
            f"An ensemble needs at least {FEWEST_MEMBERS} members to have a spread, and this one "
            f"has {members}. Pass a single model as it is."
        )
