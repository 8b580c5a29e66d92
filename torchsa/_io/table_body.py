"""Turning the rows below a table's header into an array."""

import re
from array import array
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from itertools import count
from unicodedata import normalize

import numpy as np

from torchsa._checks import require_fits
from torchsa._io.cells import is_missing, is_word, look_alikes, unescaped
from torchsa._io.comments import settled_cells
from torchsa._io.header import Header, text_columns
from torchsa._io.rows import Sheet, filled_width
from torchsa._io.sources import Row
from torchsa._io.spellings import Spellings
from torchsa._io.summaries import is_summary_label
from torchsa._wording import option

_CHUNK_CELLS = 2000
_ACCOUNTING_NEGATIVE = re.compile(r"\([\d.,]+\)|[\d.,]+-")


class Body:
    """Collects the rows below the header, a few at a time, so that no text piles up."""

    def __init__(self, header: Header, sheet: Sheet, categories: bool, ignored: list[int]) -> None:
        self.header, self.width = header, header.width
        self.numbers, self.remarks, self.categories = sheet.numbers, sheet.remarks, categories
        self.ignored = ignored  # columns that are read as empty
        has_words = text_columns(header.first_runs, self.width) if categories else []
        self.text_columns = [i for i, has_word in enumerate(has_words) if has_word]
        self.values, self.lines, self.empty_lines = array("d"), array("q"), array("q")
        self.words: dict[str, int] = {}
        self.word_places = array("q")  # where `values` holds a code of `words`
        self.spellings = Spellings(self.width if categories else 0)

    @cached_property
    def may_hold_labels(self) -> list[bool]:
        """For each column. One that is empty so far may have lost its labels as comments."""
        return text_columns(self.header.first_runs, self.width, if_empty=self.categories)

    def read(self, rows: Iterator[Row]) -> None:
        """Take in every row."""
        chunk: list[str] = []
        for row in rows:
            line, cells, uncut = row
            if uncut:
                cells = settled_cells(row, self.may_hold_labels, self.remarks)
            if not any(cells):
                if not uncut:
                    self.empty_lines.append(line)
                continue
            if cells == self.header.names and any(map(is_word, cells)):
                self.remarks.add(line, "the header is repeated, and left out.")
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
        if thousands := self.numbers.take_thousands():
            values, places = np.frombuffer(self.values), np.asarray(thousands.places)
            values[places] = (values[places] * 1000).round()
            self.remarks.add(
                thousands.line,
                "{!r} is read as {:.0f}, since other numbers have the decimal mark {!r}.",
                *(thousands.cell, values[places[0]], self.numbers.mark),
            )
        self.numbers.finish()

    def _convert(self, cells: list[str]) -> None:
        require_fits("the table", 8 * len(self.values), "Leave out columns that are not needed.")
        blank, start = [""] * (len(cells) // self.width), len(self.values)
        texts = {}  # taken out first, so that labels such as 1.0 and 01 keep their spelling
        for column in self.ignored:
            cells[column :: self.width] = blank
        for column in self.text_columns:
            texts[column], cells[column :: self.width] = cells[column :: self.width], blank
        values, others = self.numbers.read_plain(cells)
        self.values.fromlist(values)
        for i in others:
            self._take_number(start + i, cells[i])
        self.spellings.add(cells, self.values[start:])
        for column, words in texts.items():
            for place, word in zip(count(start + column, self.width), words):
                if not is_missing(word):
                    self._take_word(place, word)

    def _take_number(self, place: int, cell: str) -> None:
        value = self.numbers.read(cell, self.lines[place // self.width], place)
        if value is not None:
            self.values[place] = value
        elif self.categories:
            self._take_word(place, cell)
        else:
            raise self._not_a_number(place, cell)

    def _take_word(self, place: int, cell: str) -> None:
        self.values[place] = self.words.setdefault(normalize("NFC", cell), len(self.words))
        self.word_places.append(place)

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
        if self.header.has_dashes_below and 1 < len(lines) != rows:  # else it is a failed run
            self.remarks.add(lines[0], "the row of dashes is taken for units, and left out.")
            values, lines = values[1:], lines[1:]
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
            numbers = np.setdiff1d(np.flatnonzero(~np.isnan(column)), rows).tolist()
            texts |= {row: f"{column[row]:.15g}" for row in numbers}
            self._check_labels(i, texts)
            codes = {text: code for code, text in enumerate(sorted(set(texts.values())))}
            column[list(texts)] = [codes[text] for text in texts.values()]
            labels[i] = [unescaped(text) for text in codes]
        return labels

    def _check_labels(self, column: int, texts: dict[int, str]) -> None:
        """Refuse stray words among numbers, and remark on labels that look like one another."""
        counts = Counter(texts.values())
        words = {text for text in counts if is_word(text)}
        # Numbers may be labels too, but only as a minority among several words.
        numbers = len(texts) - sum(counts[word] for word in words)
        are_strays = len(words) == 1 or all(map(_ACCOUNTING_NEGATIVE.fullmatch, words))
        if numbers and words and (2 * numbers >= len(texts) or are_strays):
            row = min(row for row, text in texts.items() if text in words)
            raise self._not_a_number(row * self.width + column, texts[row])
        last = texts.get(len(self.lines) - 1, "")
        if is_summary_label(last) and counts[last] == 1:
            raise ValueError(f"line {self.lines[-1]}: {last!r} is not a run. Remove the row.")
        for pair in look_alikes(counts):
            template = f"{{!r}} and {{!r}} count as two categories in column {column + 1}."
            self.remarks.add(None, template, *pair)
