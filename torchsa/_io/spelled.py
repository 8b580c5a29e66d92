"""Values that are spelled as text: True and False, numbers with a unit, dates and times."""

import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from torchsa._checks import listing
from torchsa._io.cells import NumberReader, is_word
from torchsa._io.units import CURRENCIES, is_unit

SECONDS_PER_DAY = 86_400
FEWEST_PER_CATEGORY = 8  # rows, on average
MOST_MIXED_LABELS = 12  # a few labels may well mix numbers and words, as 2, 3, 4 and "more" do
_TRUTHS = {"true": 1.0, "false": 0.0, "wahr": 1.0, "falsch": 0.0, ".true.": 1.0, ".false.": 0.0}
_QUANTITY = re.compile(
    rf"(?P<sign>[-+−]?)(?P<currency>[{CURRENCIES}]?)\s*"
    r"(?P<number>[-+−]?[\d.,'\xa0\u202f]*\d(?:[eE][-+]?\d+)?)\s*(?P<unit>[^\[(]*)"
)
_DURATION = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_DAYS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y-%m", "%d.%m.%Y", "%d.%m.%y"),
    *("%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%d-%m-%Y", "%m-%d-%Y"),
    *("%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
)
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_DATE_START = re.compile(r"\d{4}-\d\d|\d+([-./])\w+\1\d|\d+ \w{3,} \d{4}|\w{3,} \d+, \d{4}")


class Spelled(NamedTuple):
    """The numbers that some texts spell, and what they are, in words for a message."""

    values: list[float]
    kind: str


def is_spelled(cell: str) -> bool:
    """Whether a word looks like a truth value, a number with a unit, a date or a time."""
    return bool(
        cell.casefold() in _TRUTHS
        or _quantity(cell)
        or _DURATION.fullmatch(cell)
        or _DATE_START.match(cell)
    )


def spelled_numbers(texts: Sequence[str], decimal: str | None = None) -> Spelled | None:
    """The texts as numbers, if all are truth values, or all are numbers with the same unit."""
    if all(text.casefold() in _TRUTHS for text in texts):
        return Spelled([_TRUTHS[text.casefold()] for text in texts], "1 for true and 0 for false")
    parts = [_quantity(text) or (text, "") for text in texts]
    unit = parts[0][1]
    if any(other != unit or is_word(number) for number, other in parts):
        return None
    reader = NumberReader(decimal)
    values = [reader.read(number) or 0.0 for number, _ in parts]
    reader.finish()
    if unit == "%":
        return Spelled([value / 100 for value in values], "fractions, with 100% as 1")
    return Spelled(values, f"numbers in {unit}" if unit else "numbers")


def spelled_times(texts: Sequence[str]) -> Spelled | None:
    """The texts as numbers, if all are dates in one format, or all are times such as 10:30."""
    clocks = [match for text in texts if (match := _DURATION.fullmatch(text))]
    if len(clocks) == len(texts):
        hours = [sum(float(c[i + 1] or 0) / 60**i for i in range(3)) for c in clocks]
        return Spelled(hours, "times, in hours")
    if not all(map(_DATE_START.match, texts)):
        return None
    days = _days(texts, datetime.fromisoformat)
    if days is None:
        readings = [_days(texts, _parser(day + clock)) for day in _DAYS for clock in _CLOCKS]
        days = next(filter(None, readings), None)
        if any(other not in (None, days) for other in readings):
            raise ValueError(
                f"dates such as {texts[-1]!r} could have the day or the month first. "
                "Write them as 2024-01-31."
            )
    return None if days is None else Spelled(days, "dates, in days since 1970")


def spelled_scale(labels: Sequence[str], rows: int, decimal: str | None = None) -> Spelled | None:
    """A factor's distinct labels as numbers, if they spell such and are too many for categories.

    A few values, such as three dates or doses, give the same index either way.
    """
    if len(labels) * FEWEST_PER_CATEGORY <= rows:
        return None
    if spelled := spelled_numbers(labels, decimal) or spelled_times(labels):
        return spelled
    strays = [label for label in labels if is_word(label) and not is_spelled(label)]
    if 2 * len(strays) >= len(labels) or len(labels) <= MOST_MIXED_LABELS:
        return None
    if strays:
        raise ValueError(f"{strays[0][:60]!r} stands among numbers or dates. Correct it.")
    raise ValueError(
        f"{listing(labels, 3)} look like numbers or dates, but not of one unit or format. "
        "Write them all alike."
    )


def _quantity(text: str) -> tuple[str, str] | None:
    """The number and the unit of a text such as `12.3%`, `5 kg` or `-$4`."""
    match = _QUANTITY.fullmatch(text)
    unit = match["currency"] + match["unit"] if match else ""
    if not match or not is_unit(unit) or unit.startswith("/"):
        return None
    return match["sign"] + match["number"], unit


def _parser(form: str) -> Callable[[str], datetime]:
    return lambda text: datetime.strptime(text, form)


def _days(texts: Sequence[str], parse: Callable[[str], datetime]) -> list[float] | None:
    try:
        dates = [parse(text) for text in texts]
    except ValueError:
        return None
    return [date.replace(tzinfo=date.tzinfo or UTC).timestamp() / SECONDS_PER_DAY for date in dates]
