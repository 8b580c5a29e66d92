"""A result as a few short tables, whatever the number of factors and outputs."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch

from torchsa._results.findings import Findings
from torchsa._results.measures import PAIR_AXES
from torchsa._results.members import AGGREGATE
from torchsa._results.places import kinds_of_output
from torchsa._results.selection import at_position, by_kind, output_label, title_of
from torchsa._views.members import MARGINS_TITLE, margin_columns
from torchsa._views.remarks import remarks
from torchsa._wording import aligned, either, shortened

MOST_ROWS, MOST_PAIRS, MOST_OUTPUTS, MOST_COLUMNS = 20, 5, 3, 3
MOST_KINDS = 6  # of output, such as a dict's keys, each with a table of its own
TINY = 5e-4  # a share that four decimals do not show
TABULATED_AXES = ("factor", "subset", "level", "threshold")  # the others are for plots
NOISE_MARK = "~"


class Table(NamedTuple):
    title: str
    rows: list[list[str]]  # the first is the header
    footer: str = ""


class Summary(NamedTuple):
    heading: str
    tables: list[Table]
    remarks: list[str]


def summary_of(result: Findings) -> Summary:
    """What a person is shown, before it is laid out as text or HTML."""
    outputs = result.outputs
    transform = result.settings.get("transform")
    facts = {
        f"n={result.n}, {result.evaluations:,} runs": True,
        f"{result.gradient_evaluations:,} gradients": result.gradient_evaluations,
        f"{len(result.members):,} members": result.members,
        f"seed={result.seed}": result.seed is not None,
        f"{outputs:,} outputs": outputs > 1,
        f"{transform} of the output": transform,
        "first-layer shortcut": result.shortcut,
        "converged": result.converged,
    }
    heading = f"{result.method}: {', '.join(fact for fact, holds in facts.items() if holds)}"
    if result["mean"].value.is_meta:
        return Summary(heading, [], ["There are no values on the meta device."])
    kinds = kinds_of_output(result) if outputs > MOST_OUTPUTS else {}
    shown = by_kind(result, MOST_KINDS) if kinds else [result]
    tables = [table for each in shown for table in _tables(each)]
    lines = remarks(result)
    if any(cell.endswith(NOISE_MARK) for table in tables for row in table.rows for cell in row[1:]):
        lines.insert(1, f"{NOISE_MARK} marks a value that is within noise of zero.")
    if len(kinds) > MOST_KINDS:
        lines.append(f"These are {MOST_KINDS} of {len(kinds):,} kinds of output: select() others.")
    elif not result.output_names and outputs > MOST_OUTPUTS and len(result.output_shape) > 1:
        remedy = either("select() some, or name their axes with output_names", "see --csv")
        lines.append(f"Outputs of a larger scale weigh more. If their units differ, {remedy}.")
    if any(each.outputs > MOST_OUTPUTS for each in shown):
        ways = either("the attributes, to_pandas() or plot()", "--csv")
        lines.append(f"For every output's own values, use {ways}.")
    return Summary(heading, tables, lines)


def as_text(result: Findings) -> str:
    summary = summary_of(result)
    blocks = [summary.heading]
    for table in summary.tables:
        blocks.append("\n".join(filter(None, [table.title, *aligned(table.rows), table.footer])))
    blocks.append("\n".join(textwrap.fill(line, 100) for line in summary.remarks))
    return "\n\n".join(blocks)


def aggregate_title(result: Findings) -> str:
    own = f" of {shortened(title)}" if (title := title_of(result)) else ""
    return f"All outputs{own}, weighted by their variances"


def _tables(result: Findings) -> Iterator[Table]:
    aggregates = [name for name in result.quantities if name.startswith(AGGREGATE)]
    if result.outputs > MOST_OUTPUTS and aggregates:
        yield from _along_one_axis(result, aggregates, 0, aggregate_title(result))
    else:
        for output in range(result.outputs)[:MOST_OUTPUTS]:
            yield from _of_output(result, output)


def _of_output(result: Findings, output: int) -> Iterator[Table]:
    by_axes: dict[tuple[str, ...], list[str]] = {}
    for name, quantity in result.quantities.items():
        if quantity.per_output:
            by_axes.setdefault(quantity.axes, []).append(name)
    is_named = result.output_names or result.outputs > 1
    title = f"Output {output_label(result, output)}" if is_named else ""
    for axes, names in by_axes.items():
        if len(axes) == 1 and axes[0] in TABULATED_AXES:
            yield from _along_one_axis(result, names, output, title)
            title = ""
        elif axes == PAIR_AXES and len(result.names) > 1:
            yield from (_largest_pairs(result, name, output) for name in names)
    scalars = by_axes.get((), [])
    cells = _padded([parts for name in scalars for parts in _numbers(result, name, output, [0])])
    yield Table(title, [["", "estimate"], *map(list, zip(scalars, cells, strict=True))])


def _along_one_axis(result: Findings, names: list[str], output: int, title: str) -> Iterator[Table]:
    axis = result[names[0]].axes[0]
    labels = result.labels(axis)
    shown, footer = list(range(len(labels))), ""
    if len(labels) > MOST_ROWS:
        key = result.most_telling(names)
        values = _flat(result, key, result[key].value, output)
        order = values.nan_to_num(-math.inf).argsort(descending=True, stable=True).tolist()
        shown, rest = order[:MOST_ROWS], order[MOST_ROWS:]
        footer = f"... and {len(rest):,} more, each with {key} at most {values[rest[0]]:.2g}"
        if axis == "factor" and result.measure(key).is_share:
            footer += f"; their sum is {values[rest].nansum():.2g}"
    for first in range(0, len(names), MOST_COLUMNS):
        columns = names[first : first + MOST_COLUMNS]
        cells = [_cells(result, name, output, shown) for name in columns]
        rows = [[shortened(labels[i]), *row] for i, *row in zip(shown, *cells, strict=True)]
        yield Table("" if first else title, [[axis, *columns], *rows], footer)
        if parts := margin_columns(result, columns, output, shown):
            sides = zip([axis, *(row[0] for row in rows)], *parts, strict=True)
            yield Table(MARGINS_TITLE, list(map(list, sides)))


def _largest_pairs(result: Findings, name: str, output: int) -> Table:
    count = len(result.names)
    values = _flat(result, name, result[name].value, output)
    first, second = torch.triu_indices(count, count, 1, device="cpu")
    pairs = first * count + second
    shown = pairs[
        values[pairs].nan_to_num(-math.inf).topk(min(MOST_PAIRS, len(pairs))).indices
    ].tolist()
    labels = [", ".join(shortened(result.names[i]) for i in divmod(pair, count)) for pair in shown]
    rows = [list(row) for row in zip(labels, _cells(result, name, output, shown), strict=True)]
    more = len(pairs) - len(shown)
    return Table("", [["pair", name], *rows], f"... and {more:,} smaller" if more else "")


def _cells(result: Findings, name: str, output: int, places: Sequence[int]) -> list[str]:
    return _padded(_numbers(result, name, output, places))


def _numbers(result: Findings, name: str, output: int, places: Sequence[int]) -> list[list[str]]:
    """At each place the value, the ends of its interval if it has one, and a mark for noise."""
    is_share, floor_name = result.measure(name).is_share, result.measure(name).floor
    values = _flat(result, name, result[name].value, output)[places].tolist()
    if result[name].error is None:
        return [[f"{value:z.4f}" if is_share else f"{value:.4g}", "", "", ""] for value in values]
    lows, highs = (
        _flat(result, name, end, output)[places].tolist() for end in result.interval(name)
    )
    floors = _flat(result, name, result.sampling_margins(name)[0], output)[places].tolist()
    if floor_name:
        floors = _flat(result, name, result[floor_name].value, output)[places].tolist()
    are_tiny = [max(abs(low), abs(high)) < TINY for low, high in zip(lows, highs, strict=True)]
    # A table that is cut short is ranked, and read down its columns: each has one format.
    is_ranked = len(_flat(result, name, result[name].value, output)) > MOST_ROWS
    has_exponents = all(are_tiny) or not is_ranked
    numbers = []
    for value, low, high, floor in zip(values, lows, highs, floors, strict=True):
        # Enough digits to show the interval, also around a mean that is far from zero.
        ratio = abs(value) / (high - low) if high > low else 0
        digits = max(int(math.log10(ratio)) + 3, 4) if 1 < ratio < 1e9 else 4
        form = f".{digits}g"
        if is_share:
            form = ".1e" if has_exponents and 1e-12 < max(abs(low), abs(high)) < TINY else "z.4f"
        mark = NOISE_MARK if is_share and value <= floor and high > low else ""
        numbers.append([f"{value:{form}}", f"{low:{form}}", f"{high:{form}}", mark])
    return numbers


def _padded(numbers: list[list[str]]) -> list[str]:
    _, below, above, _ = (max(map(len, column)) for column in zip(*numbers, strict=True))
    return [
        value + (f" [{low:>{below}}, {high:>{above}}]" if below else "") + f" {mark:1}"
        for value, low, high, mark in numbers
    ]


def _flat(result: Findings, name: str, tensor: torch.Tensor, output: int) -> torch.Tensor:
    return at_position(result, name, tensor, output).flatten()
