"""From findings whose first axis of outputs is an ensemble's members, to those of the ensemble."""

import operator
from dataclasses import replace

import torch
from torch import Tensor

from torchsa._results.aggregates import AGGREGATE, aggregated
from torchsa._results.findings import Findings
from torchsa._results.quantity import Quantity

ALIKE_WITHIN = 1e-9  # of the output's standard deviation


def pooled(stacked: Findings) -> Findings:
    """The members' mean, which holds each one's own findings.

    Its sampling error is the mean of theirs. That is an upper bound, and a close one: on one
    design, similar functions err alike.
    """
    members = [_member(stacked, number) for number in range(stacked.output_shape[0])]
    quantities = {
        name: _mean([member[name] for member in members]) for name in members[0].quantities
    }
    history = [replace(pooled(step), members=()) for step in stacked.history]
    return replace(
        members[0], quantities=quantities, members=members, history=history, notes=stacked.notes
    )


def are_alike(stacked: Findings) -> bool:
    """Whether no member's mean or variance differs from the first's, but for round-off."""
    mean, variance = (
        stacked[name].value.detach().view(stacked.output_shape[0], -1)
        for name in ("mean", "variance")
    )
    if mean.is_meta or not variance.any():
        return False
    differences = (mean - mean[0]).square() + (variance.sqrt() - variance[0].sqrt()).square()
    return bool((differences <= ALIKE_WITHIN**2 * variance).all())


def _member(stacked: Findings, number: int) -> Findings:
    member = replace(
        stacked, output_shape=stacked.output_shape[1:], quantities={}, history=(), is_stacked=False
    )
    for name, quantity in stacked.quantities.items():
        if name.startswith(AGGREGATE):
            continue
        own = operator.methodcaller("select", len(quantity.axes), number)
        member.quantities[name] = quantity.map(own) if quantity.per_output else quantity
    for name in stacked.quantities:
        if name.startswith(AGGREGATE) and member.outputs > 1:
            member.quantities[name] = aggregated(member, name)
    order = filter(member.quantities.__contains__, stacked.quantities)
    return replace(member, quantities={name: member.quantities[name] for name in order})


def _mean(quantities: list[Quantity]) -> Quantity:
    first = quantities[0]
    if all(quantity is first for quantity in quantities):
        return first

    def error() -> Tensor:
        errors = [each for quantity in quantities if (each := quantity.std_error()) is not None]
        return torch.stack(errors).mean(0)

    value = torch.stack([quantity.value for quantity in quantities]).mean(0)
    return replace(first, value=value, error=None if first.error is None else error)
