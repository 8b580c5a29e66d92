"""What the outputs are called: one by one, along named axes, or by the keys of a dict."""

import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from torch import Tensor

from torchsa._checks import listing

Shape = tuple[int, ...]
Axes = Mapping[str, tuple[Any, ...]]  # the labels along each
GivenNames = Sequence[str] | Mapping[str, Any] | None

ROUNDINGS = 2  # that a label from linspace or arange may have had


class OutputNames(tuple[str, ...]):
    """A name for each output, which also knows how the outputs are arranged.

    `parts` are a dict's keys and shapes, in the order in which they lie. `axes` are those of the
    outputs, or of each part that has their shape.
    """

    axes: Axes
    parts: Mapping[str, Shape]

    def __new__(
        cls,
        names: Iterable[str],
        axes: Axes | None = None,
        parts: Mapping[str, Shape] | None = None,
    ) -> Self:
        made = super().__new__(cls, names)
        made.axes, made.parts = dict(axes or {}), dict(parts or {})
        return made

    def axes_of(self, shape: Shape) -> Axes:
        """The named axes, if they have this shape."""
        return self.axes if _shape_of(self.axes) == shape else {}

    def record(self) -> dict[str, Any]:
        """The arrangement as JSON, in lists since its order matters."""
        return {
            "axes": [[name, list(labels)] for name, labels in self.axes.items()],
            "parts": [[key, list(shape)] for key, shape in self.parts.items()],
        }

    @classmethod
    def from_record(cls, names: Sequence[str], record: Mapping[str, Any], shape: Shape) -> Self:
        try:
            parts = {str(key): tuple(map(int, sides)) for key, sides in record["parts"]}
            axes = _checked_axes(dict(record["axes"]), shape, parts)
        except (KeyError, TypeError) as error:
            raise ValueError(f"the outputs' arrangement cannot be read: {error!r}.") from None
        if parts and sum(map(math.prod, parts.values())) != len(names):
            raise ValueError("the outputs' parts do not fill their shape.")
        return cls(names, axes, parts)


def arrangement(names: Sequence[str] | None) -> OutputNames:
    """Any names, or none, as something that has `axes` and `parts`."""
    return names if isinstance(names, OutputNames) else OutputNames(names or ())


def checked_names(
    given: GivenNames, shape: Shape, parts: Mapping[str, Shape] | None = None
) -> OutputNames | None:
    """From the `output_names` option, and the `parts` of outputs that came as a dict."""
    if isinstance(given, Mapping) or (given is None and parts):
        axes = _checked_axes(given or {}, shape, parts or {})
        if parts:
            names = [name for key in parts for name in _names_in(key, parts[key], axes)]
        else:
            names = _labelled(axes)
        given = OutputNames(names, axes, parts) if names else None
    elif given is not None:
        own = arrangement(given) if isinstance(given, tuple) else OutputNames(())
        names = [given] if isinstance(given, str) else list(map(str, given))
        given = OutputNames(names, own.axes, parts or own.parts)
    if given is not None and not len(given) == len(set(given)) == math.prod(shape):
        by_axes = ' Or name the axes, as in {"time": times, "state": ["prey", "predators"]}.'
        raise ValueError(
            f"output_names must be {math.prod(shape):,} different names, one for each output of "
            f"shape {list(shape)}; it has {len(set(given)):,}.{by_axes if shape[1:] else ''}"
        )
    return given


def _checked_axes(given: Mapping[str, Any], shape: Shape, parts: Mapping[str, Shape]) -> Axes:
    axes = {str(name): _checked_labels(name, labels) for name, labels in given.items()}
    shapes = list(dict.fromkeys(parts.values())) or [shape]
    if axes and _shape_of(axes) not in shapes:
        raise ValueError(
            f"The axes in output_names have the shape {list(_shape_of(axes))}, and one run's "
            f"outputs {listing(map(list, shapes))}. Give the labels of every axis, in order."
        )
    return axes


def _checked_labels(axis: str, given: Any) -> tuple[Any, ...]:
    if isinstance(given, str) or not np.iterable(given):
        raise ValueError(f"The output axis {axis!r} needs a list of labels, not {given!r}.")
    if isinstance(given, Tensor):
        given = given.detach().cpu()
        given = (
            given.float() if given.is_floating_point() and given.itemsize < 4 else given
        ).numpy()
    labels = tuple(map(plain_label, given))
    if len(set(map(str, labels))) < len(labels):
        raise ValueError(f"The labels of the output axis {axis!r} must all differ.")
    return labels


def plain_label(label: Any) -> str | int | float:
    """A number is rid of its round-off, so that float32's 0.29999998 is 0.3."""
    if isinstance(label, numbers.Integral):
        return int(label)
    if not isinstance(label, float | np.floating):
        return str(label)
    limits, value = np.finfo(type(label)), float(str(label))
    short = float(f"{value:.{limits.precision}g}")
    return short if math.isclose(short, value, rel_tol=ROUNDINGS * float(limits.eps)) else value


def _shape_of(axes: Axes) -> Shape:
    return tuple(map(len, axes.values()))


def _labelled(axes: Axes) -> list[str]:
    """Such as `time=0.5, state=prey`."""
    along = ([f"{axis}={label}" for label in labels] for axis, labels in axes.items())
    return list(map(", ".join, itertools.product(*along))) if axes else []


def _names_in(key: str, shape: Shape, axes: Axes) -> list[str]:
    if not shape:
        return [key]
    if _shape_of(axes) == shape:
        return [f"{key}[{place}]" for place in _labelled(axes)]
    return [f"{key}[{', '.join(map(str, index))}]" for index in np.ndindex(shape)]
