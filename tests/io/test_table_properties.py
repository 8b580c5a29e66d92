"""A table in any supported dialect reads back the same, or the reader says on which line not."""

import csv
import io
import random
import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from torchsa import Problem
from torchsa._io.output_files import read_outputs
from torchsa._io.tables import read_table

LABELS = ["#1", "#2", "#A", "# 3", "mix #A", "mix #B", "mix # C", "spare", "clay", "run", "m", "kg"]
LABELS += ["1.0", "01", "1", "a,b", "a;b", "a|b", "a b", '5" pipe', "löss", "True", "5%", "x#y"]
LABELS += ["2024-01-05", "05.01.2024", "#ff0000", "r1", "[a]", "C#", "1e3", "e", "D"]
NAMES = ["a", "flow", "#cores", "mix #", "m", "t", "Höhe", "x 1", "a,b", "cost ($)", "95%", "y"]
TABLES = 400


class Dialect:
    """One way of writing tables, drawn at random, with quotes as Python's csv module sets them."""

    def __init__(self, rng):
        self.delimiter = rng.choice(",;\t| ")
        self.decimal = rng.choice(".,")
        self.format = rng.choice(["{!r}", "{:.17g}", "{:.16E}"])
        self.quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        self.newline = rng.choice(["\n", "\r\n"])
        self.encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
        self.above = rng.choice(["", "", "# made by the solver on a Monday\n", "\n"])
        self.trailing = [""] * (rng.random() < 0.2 and self.delimiter != " ")

    def write(self, path, rows):
        text = io.StringIO(self.above)
        text.seek(0, io.SEEK_END)
        writer = csv.writer(
            text, delimiter=self.delimiter, quoting=self.quoting, lineterminator="\n"
        )
        writer.writerows([*map(self._cell, row), *self.trailing] for row in rows)
        path.write_bytes(text.getvalue().replace("\n", self.newline).encode(self.encoding))
        return path

    def _cell(self, value):
        if isinstance(value, float):
            return self.format.format(value).replace(".", self.decimal)
        return str(value)


def outcome(read, path, expected):
    """Whether the file reads back the same. If not, a refusal or warning must name a line."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if read(path) == expected:
                return True
            said = " ".join(str(warning.message) for warning in caught)
        except ValueError as error:
            said = str(error)
    assert re.search(r"line \d+", said), (said, path.read_bytes()[:600])
    return False


def numbers(rng, count):
    scale = 10.0 ** rng.randint(-6, 6)
    return [rng.gauss(0, scale) for _ in range(count)]


def read_runs(path):
    table = read_table(path, categories=True)
    columns = [
        table.decoded(i, table.labels[i], None) if i in table.labels else table.values[:, i]
        for i in range(table.values.shape[1])
    ]
    return [name.lstrip("#") for name in table.names or []], [column.tolist() for column in columns]


@pytest.mark.parametrize("seed", range(2))
def test_existing_runs_with_any_labels(tmp_path, seed):
    rng, outcomes = random.Random(seed), []
    for _ in range(TABLES):
        count, names = rng.choice([8, 30, 90]), rng.sample(NAMES, rng.randint(2, 4))
        columns = [numbers(rng, count) for _ in names]
        for place in rng.sample(range(len(names)), rng.randint(1, len(names) - 1)):
            columns[place] = ["clay", *rng.choices(rng.sample(LABELS, 4), k=count - 1)]
            rng.shuffle(columns[place])
        path = Dialect(rng).write(tmp_path / "t.csv", [names, *zip(*columns, strict=True)])
        bare = [name.lstrip("#") for name in names]  # a header may be read as a commented one
        outcomes.append(outcome(read_runs, path, (bare, columns)))
    assert np.mean(outcomes) > 0.7


@pytest.mark.parametrize("seed", range(2))
def test_shuffled_outputs_with_ids_of_any_name_and_start(tmp_path, seed):
    rng = random.Random(seed)
    for _ in range(TABLES):
        count, names = rng.choice([8, 30, 90]), rng.sample(["f", "flow", "x 1", "y"], 2)
        y = np.array([numbers(rng, count) for _ in names]).T
        first, form = rng.choice([0, 1, 1001]), rng.choice(["{}", "{:05}", "job_{}.out"])
        rows = [[*row, form.format(first + i)] for i, row in enumerate(y.tolist())]
        rng.shuffle(rows)
        rows.insert(0, [*names, rng.choice(["run", "Run ID", "job", "case", "n"])])
        if rng.random() < 0.5:
            rows = [[row[-1], *row[:-1]] for row in rows]
        outputs = read_outputs(Dialect(rng).write(tmp_path / "y.csv", rows), count)
        assert (outputs.names, outputs.has_ids) == (names, True)
        assert_array_equal(outputs.values, y)


@pytest.mark.parametrize("seed", range(2))
def test_problems_with_any_names(tmp_path, seed):
    rng, outcomes = random.Random(seed), []
    for _ in range(TABLES):
        names = rng.sample(LABELS, rng.randint(1, 5))
        factors = {name: tuple(sorted(numbers(rng, 2))) for name in names}
        header = rng.choice([[], [["name", "low", "high"]], [["name", 0, 1]], [["", "min", "max"]]])
        rows = [[name, *bounds] for name, bounds in factors.items()]
        path = Dialect(rng).write(tmp_path / "p.csv", header + rows)
        if all(name.startswith("#") for name in names):  # such a file holds no factors
            continue
        outcomes.append(outcome(Problem.from_file, path, Problem(factors)))
    assert np.mean(outcomes) > 0.6
