"""Turning the rows below a table's header into an array."""

from array import array
from collections.abc import Iterator
from unicodedata import normalize

import numpy as np

from torchsa._checks import require_fits, warn
from torchsa._io.cells import NumberReader, keyword, unescaped
from torchsa._io.rows import filled_width
from torchsa._io.sources import Row
from torchsa._wording import option

_CHUNK_CELLS = 2000
_SUMMARIES = ("total", "totals", "grandtotal", "sum", "mean", "average")


class Body:
    """Collects the rows below the header, a few at a time, so that no text piles up."""

    def __init__(
        self, width: int, numbers: NumberReader, categories: bool, ignored: list[int]
    ) -> None:
        self.width, self.numbers, self.categories = width, numbers, categories
        self.ignored = ignored  # columns that are read as empty
        self.values, self.lines, self.empty_lines = array("d"), array("q"), array("q")
        self.words: dict[str, int] = {}
        self.word_places = array("q")  # where `values` holds a code of `words`

    def read(self, rows: Iterator[Row]) -> None:
        """Take in every row."""
        chunk: list[str] = []
        for line, cells in rows:
            if not any(cells):
                self.empty_lines.append(line)
                continue
            if len(cells) != self.width:
                if len(cells) < self.width or any(cells[self.width :]):
                    raise ValueError(
                        f"line {line} has {filled_width(cells):,} values, but the table has "
                        f"{self.width:,} columns. Write NaN for a missing value, or set "
                        f"{option('delimiter')}."
                    )
                cells = cells[: self.width]
            self.lines.append(line)
            chunk += cells
            if len(chunk) >= _CHUNK_CELLS:
                self._convert(chunk)
                chunk = []
        if chunk:
            self._convert(chunk)
        self.numbers.finish()

    def _convert(self, cells: list[str]) -> None:
        require_fits("the table", 8 * len(self.values), "Leave out columns that are not needed.")
        for column in self.ignored:
            cells[column :: self.width] = [""] * (len(cells) // self.width)
        start = len(self.values)
        values, others = self.numbers.read_plain(cells)
        self.values.fromlist(values)
        for i in others:
            place, cell = start + i, cells[i]
            value = self.numbers.read(cell, self.lines[place // self.width])
            if value is None:
                if not self.categories:
                    raise self._not_a_number(place, cell)
                value = self.words.setdefault(normalize("NFC", cell), len(self.words))
                self.word_places.append(place)
            self.values[place] = value

    def _not_a_number(self, place: int, cell: str) -> ValueError:
        row, column = divmod(place, self.width)
        return ValueError(
            f"line {self.lines[row]}: {cell[:60]!r} in column {column + 1} is not a number. "
            "Correct it, write NaN for a failed run, or put notes behind a #."
        )

    def finish(self, rows: int | None) -> tuple[np.ndarray, np.ndarray, dict[int, list[str]]]:
        """The values, their lines and the text columns' labels; see `read_table` for `rows`."""
        if not self.lines:
            raise ValueError("the file has a header but no values.")
        values = np.frombuffer(self.values).reshape(-1, self.width)
        labels = self._label_columns(values)
        lines, empty = np.asarray(self.lines), np.asarray(self.empty_lines)
        inner = empty[(lines[0] < empty) & (empty < lines[-1])]
        if rows is None and self.width == 1 and len(inner):
            raise ValueError(
                f"line {inner[0]} is empty, which could be a failed run. Write NaN or remove it."
            )
        for failed in (inner, empty):
            if len(failed) and len(lines) + len(failed) == rows:
                places = np.searchsorted(lines, failed)
                values = np.insert(values, places, np.nan, axis=0)
                lines = np.insert(lines, places, failed)
        return values, lines, labels

    def _label_columns(self, values: np.ndarray) -> dict[int, list[str]]:
        """Recode the text columns in place by their sorted labels, and return those."""
        labels, words = {}, list(self.words)
        word_rows, word_columns = np.divmod(np.asarray(self.word_places), self.width)
        for i in np.unique(word_columns).tolist():
            column, rows = values[:, i], word_rows[word_columns == i]
            texts = {row: words[int(column[row])] for row in rows.tolist()}
            others = np.setdiff1d(np.flatnonzero(~np.isnan(column)), rows).tolist()
            # Numbers may be labels too, but only as a minority among several words.
            if others and (len(others) >= len(rows) or len(set(texts.values())) == 1):
                raise self._not_a_number(rows[0] * self.width + i, texts[rows[0]])
            last = texts.get(len(column) - 1, "")
            if keyword(last) in _SUMMARIES and list(texts.values()).count(last) == 1:
                raise ValueError(f"line {self.lines[-1]}: {last!r} is not a run. Remove the row.")
            texts |= {row: f"{column[row]:.15g}" for row in others}
            codes = {text: code for code, text in enumerate(sorted(set(texts.values())))}
            spellings: dict[str, str] = {}
            for text in codes:
                first = spellings.setdefault(normalize("NFKC", text).casefold().strip(" ."), text)
                if first != text:
                    warn(f"{first!r} and {text!r} count as two categories in column {i + 1}.")
            column[list(texts)] = [codes[text] for text in texts.values()]
            labels[i] = [unescaped(text) for text in codes]
        return labels
