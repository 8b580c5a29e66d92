"""What the kinds of plot share: choosing what to show, and drawing curves and names."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchsa._checks import one_of, whole_number
from torchsa._devices import on_host
from torchsa._results.findings import Findings
from torchsa._results.selection import Output, output_label, output_position
from torchsa._views.frames import axis_labels
from torchsa._views.table import aggregate_title
from torchsa._wording import shortened

Names = str | Sequence[str] | None
LITERAL = {"parse_math": False, "usetex": False}  # a name is never a formula
MOST_CURVES, MOST_ROWS, MOST_TICKS, MOST_MARKED_POINTS = 6, 20, 40, 12
MOST_NAMED_ROWS, ROW_INCHES, MARGIN_INCHES = 400, 0.14, 1.0
LABEL_ROOM = 40  # the characters that fit side by side along an axis


@dataclass
class Canvas:
    """A result and the matplotlib axes that it is drawn on."""

    result: Findings
    ax: Any
    confidence: float
    owns_figure: bool = False
    _title_lines: dict[str, None] = field(default_factory=dict)

    def main_quantity(self, given: Names) -> str:
        """The one quantity asked for, or else the one that factors are ranked by."""
        if given is not None:
            return one_of("quantity", given, self.result.quantities)
        names = [each.name for each in self.result.present() if each.per_output]
        return self.result.most_telling(["mean", *names])

    def require_axes(self, name: str, *allowed: tuple[str, ...]) -> None:
        if self.result[name].axes not in allowed:
            raise ValueError(
                f"{name!r} runs along {list(self.result[name].axes)}, which this kind of "
                "plot cannot show. Choose another quantity or kind."
            )

    def values(self, name: str, output: Output, step: Findings | None = None) -> np.ndarray:
        """Values and margins `[3, *axes]` of one output; with none given, of the aggregate."""
        result = step or self.result
        if output is None and f"aggregate_{name}" in result.quantities:
            name = f"aggregate_{name}"
            self.title(aggregate_title(result))
        position = 0
        if result[name].per_output:
            position = output_position(result, output)
            if result.output_names or result.outputs > 1:
                self.title(f"Output {shortened(output_label(result, position))}")
        return self.every_output(name, result)[..., position]

    def every_output(self, name: str, step: Findings | None = None) -> np.ndarray:
        """Values and the margins below and above them, if any: `[3, *axes, outputs]`."""
        result = step or self.result
        quantity = result[name]
        band = np.full((3, *quantity.value.shape), np.nan)
        band[0] = on_host(quantity.value)
        if quantity.error is not None:
            band[1:] = [on_host(margin) for margin in result.margins(name, self.confidence)]
        return band.reshape(*band.shape[: 1 + len(quantity.axes)], -1)

    def choose(
        self, name: str, sizes: np.ndarray, factor: Names, top: int | None, most: int
    ) -> tuple[list[int], list[str]]:
        """Places and labels along a quantity's first axis: those named, or the largest few.

        A field's name stands for its parts.
        """
        axis, labels = next(iter(axis_labels(self.result, name).items()), ("", [name]))
        labels = list(map(str, labels))
        is_field = isinstance(factor, str) and factor in (self.result.settings.get("fields") or {})
        places = [i for i, x in enumerate(labels) if not is_field or x.startswith(f"{factor}[")]
        if factor is not None and not (is_field and places):
            if top is not None:
                raise ValueError("Give either factor= or top=, not both.")
            wanted = listed(factor)
            places = [labels.index(one_of("factor", label, labels)) for label in wanted]
        else:
            most = most if top is None else whole_number("top", top)
            if (count := len(places)) > most or top is not None:
                if not self.result.measure(name).is_share:  # whose values below 0 are noise
                    sizes = abs(sizes)
                largest = np.fmax.reduce(sizes.reshape(len(labels), -1), axis=1)[places]
                order = np.argsort(-largest, kind="stable")  # NaN goes last
                places = [places[i] for i in order[:most]]
            if count > most:
                self.title(f"The {most:,} largest of {count:,} {axis}s")
        return places, [shortened(labels[i]) for i in places]

    def curve(self, x: np.ndarray, band: np.ndarray) -> Any:
        """A line in its band. An infinite interval is shaded over the whole height."""
        value, below, above = band
        marker = "o" if len(x) <= MOST_MARKED_POINTS else ""
        (line,) = self.ax.plot(x, value, marker=marker, markersize=4)
        shade = {"color": line.get_color(), "alpha": 0.18, "linewidth": 0}
        centre = np.where(np.isinf(above), np.nan, value)
        self.ax.fill_between(x, centre - below, centre + above, **shade)
        if np.isinf(above).any():
            across = self.ax.get_xaxis_transform()
            self.ax.fill_between(x, 0, 1, where=np.isinf(above), transform=across, **shade)
        return line

    def legend(self, handles: Sequence[Any], labels: Sequence[str]) -> None:
        # The labels are set afterwards, since matplotlib skips any that start with an underscore.
        legend = self.ax.legend(
            handles, ["-"] * len(handles), loc="upper left", bbox_to_anchor=(1, 1), frameon=False
        )
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set(text=label, **LITERAL)

    def image(self, values: np.ndarray, name: str) -> Any:
        lowest = None if name == "mean" else np.min(values, initial=0, where=np.isfinite(values))
        image = self.ax.imshow(values, cmap="viridis", vmin=lowest, origin="upper")
        self.ax.figure.colorbar(image, ax=self.ax).set_label(name, **LITERAL)
        return image

    def name_rows(self, labels: Sequence[str]) -> None:
        """Name every row, in a figure that grows to hold them if it is ours."""
        if self.owns_figure:
            needed = MARGIN_INCHES + ROW_INCHES * min(len(labels), MOST_NAMED_ROWS)
            self.ax.figure.set_figheight(max(self.ax.figure.get_figheight(), needed))
        self.ticks(self.ax.yaxis, labels, most=MOST_NAMED_ROWS)

    def ticks(
        self,
        axis: Any,
        labels: Sequence[Any],
        places: Any = None,
        most: int = MOST_TICKS,
        **style: Any,
    ) -> None:
        step = math.ceil(len(labels) / most)
        places = range(len(labels)) if places is None else places
        style["fontsize"] = "medium" if len(labels) <= MOST_ROWS else "x-small"
        axis.set_ticks(places[::step], list(map(shortened, labels[::step])), **style, **LITERAL)

    def title(self, line: str) -> None:
        self._title_lines[line] = None
        self.ax.set_title("\n".join(self._title_lines), fontsize="medium", **LITERAL)

    def label(self, x: str, y: str) -> None:
        self.ax.set_xlabel(x, **LITERAL)
        self.ax.set_ylabel(y, **LITERAL)

    def factor_axis(self, axis: Any, factor: str, grid: np.ndarray) -> None:
        """Label an axis in a factor's own units, or with its categories."""
        axis.set_label_text(shortened(factor), **LITERAL)
        if categories := (self.result.settings.get("categories") or {}).get(factor):
            grid = grid[np.isfinite(grid)]
            labels = [str(categories[int(code)]) for code in grid]
            self.ticks(axis, labels, grid, rotation=90 if len("".join(labels)) > LABEL_ROOM else 0)


def listed(names: Any) -> list[Any]:
    """One name or several as a list that is not empty, for `one_of` to check."""
    return (list(names) if np.iterable(names) and not isinstance(names, str) else []) or [names]
