"""Where the outputs that a name, a label or an index picks lie among all of a result's."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchsa._checks import listing, one_of, suggestion
from torchsa._models.labels import Axes, OutputNames, Shape, arrangement, plain_label
from torchsa._results.findings import Findings

Output = int | str | slice | tuple[Any, ...] | list[Any] | Mapping[str, Any] | None


class Places(NamedTuple):
    """The flat positions of some outputs, in the shape that those have, and their arrangement."""

    positions: np.ndarray
    axes: Axes
    parts: Mapping[str, Shape]


def places_of(result: Findings, output: Output) -> Places:
    names = arrangement(result.output_names)
    every = np.arange(result.outputs).reshape(result.output_shape or (1,))
    if isinstance(output, Mapping):
        return _by_labels(result, every, output)
    wanted: list[Any] = output if isinstance(output, list) else [output]
    if wanted and all(isinstance(each, str) for each in wanted) and names:
        if len(set(wanted)) < len(wanted):
            raise ValueError(f"output={output!r} names an output twice.")
        return _by_names(result, every, output, wanted)
    try:
        return _by_index(every, names, output if isinstance(output, tuple) else (output,))
    except (IndexError, TypeError, ValueError):
        raise ValueError(
            f"output={output!r} does not pick one of the outputs, which have shape "
            f"{list(every.shape)}. Give an index, a tuple of indices, or one of the output_names."
        ) from None


def kinds_of_output(result: Findings) -> dict[str, Output]:
    """What picks each named kind of output, whose units may differ: a dict's keys, or the labels
    along the first axis that has text."""
    names = arrangement(result.output_names)
    if len(names.parts) > 1:
        return {key: key for key in names.parts}
    for axis, labels in names.axes_of(result.output_shape).items():
        if len(labels) > 1 and all(isinstance(label, str) for label in labels):
            return {label: {axis: label} for label in labels}
    return {}


def _by_names(result: Findings, every: np.ndarray, output: Any, wanted: list[str]) -> Places:
    names = arrangement(result.output_names)
    if set(wanted) <= set(names.parts):
        ends = np.cumsum([math.prod(shape) for shape in names.parts.values()])
        spans = dict(zip(names.parts, np.split(every.ravel(), ends[:-1]), strict=True))
        parts = {key: names.parts[key] for key in wanted}
        positions = np.concatenate([spans[key] for key in wanted])
        axes = names.axes if any(map(names.axes_of, parts.values())) else {}
        shape = parts[output] if isinstance(output, str) else -1
        return Places(positions.reshape(shape), axes, parts)
    axes = names.axes_of(result.output_shape)
    owners = [axis for axis, labels in axes.items() if set(wanted) <= set(labels)]
    if len(owners) > 1:
        raise ValueError(
            f"{output!r} is on several axes. Pick as in {{{owners[0]!r}: {output!r}}}."
        )
    if owners:
        return _by_labels(result, every, {owners[0]: output})
    place = {name: position for position, name in enumerate(names)}
    for name in wanted:
        if name not in place:
            texts = [each for labels in axes.values() for each in labels if isinstance(each, str)]
            known = [*names.parts, *texts] or names
            raise ValueError(
                f"output must be one of {listing(known, 12)}, or a list of one kind of name, not "
                f"{output!r}.{suggestion(name, known)}"
            )
    positions = np.array([place[name] for name in wanted])
    return Places(positions.reshape(np.shape(output)), {}, {})


def _by_labels(result: Findings, every: np.ndarray, chosen: Mapping[str, Any]) -> Places:
    names = arrangement(result.output_names)
    if not (axes := names.axes_of(result.output_shape)):
        raise ValueError(
            "These outputs have no named axes. Name them with output_names={axis: labels}; of a "
            "dict of outputs, select a key first."
        )
    key: dict[str, Any] = dict.fromkeys(axes, slice(None))
    for axis, given in chosen.items():
        labels = axes[one_of("An axis", axis, axes)]
        given = given.tolist() if hasattr(given, "tolist") else given
        if isinstance(given, list):
            key[axis] = [_position_of(label, axis, labels) for label in given]
        else:
            key[axis] = _position_of(given, axis, labels)
    return _by_index(every, names, tuple(key.values()))


def _position_of(label: Any, axis: str, labels: Sequence[Any]) -> int:
    spellings = [plain_label(label)]
    if isinstance(label, float) and float(np.float32(label)) == label:  # as a tensor's item() is
        spellings.append(plain_label(np.float32(label)))
    for spelling in spellings:
        if spelling in labels:
            return labels.index(spelling)
    hint = suggestion(label, map(str, labels))
    if all(isinstance(each, numbers.Real) for each in (label, *labels)):
        hint = f" The nearest is {min(labels, key=lambda each: abs(each - label))!r}."
    raise ValueError(f"The axis {axis!r} has {listing(labels)}, and not {label!r}.{hint}")


def _by_index(every: np.ndarray, names: OutputNames, key: tuple[Any, ...]) -> Places:
    """Each axis is indexed by itself. A whole number drops its axis."""
    if any(each is Ellipsis for each in key):
        at = key.index(Ellipsis)
        key = *key[:at], *[slice(None)] * (every.ndim - len(key) + 1), *key[at + 1 :]
    key = *key, *[slice(None)] * (every.ndim - len(key))
    along = [np.arange(size)[index] for size, index in zip(every.shape, key, strict=True)]
    if any(each.ndim > 1 or not 0 < len(np.unique(each)) == each.size for each in along):
        raise ValueError("Along each axis, pick one or more outputs, each once.")
    positions = every[np.ix_(*map(np.atleast_1d, along))]
    positions = positions.reshape([len(each) for each in along if each.ndim])
    axes, titles = {}, list(names.parts) if len(names.parts) == 1 else []
    for (axis, labels), each in zip(names.axes_of(every.shape).items(), along, strict=False):
        if each.ndim:
            axes[axis] = tuple(labels[i] for i in each)
        else:
            titles.append(label if isinstance(label := labels[each], str) else f"{axis}={label}")
    return Places(positions, axes, {", ".join(titles): positions.shape} if titles else {})
