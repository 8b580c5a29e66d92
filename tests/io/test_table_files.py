import os
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tests.helpers import FIXTURES
from torchsa._io import rows, sources
from torchsa._io.csv_writer import write_numbers, write_rows
from torchsa._io.output_files import read_outputs
from torchsa._io.tables import read_table

TABLES = FIXTURES / "tables"
NAN = np.nan


@pytest.fixture
def file(tmp_path):
    def write(content, encoding="utf-8"):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode(encoding) if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def workbook(tmp_path):
    def write(*cells):
        book = openpyxl.Workbook()
        book.active["A1"] = "A cover sheet"
        sheet = book.create_sheet("data")
        for row in cells:
            sheet.append(row)
        book.save(tmp_path / "table.xlsx")
        return tmp_path / "table.xlsx"

    return write


@pytest.mark.parametrize("path", sorted(TABLES.iterdir()), ids=lambda path: path.name)
def test_stored_files_hold_the_same_outputs(path):
    values, names, *_ = read_outputs(path, 4)
    assert names == ["flow", "depth"]
    assert_array_equal(values, [[0.125, 2], [1500.25, -0.5], [NAN, 7.75], [3, 0.001]])


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(file, encoding, newline):
    table = read_table(file("Höhe,€\n\n1.5,2\n# note\n3,4\n".replace("\n", newline), encoding))
    assert table.names == ["Höhe", "€"]
    assert table.values.tolist() == [[1.5, 2], [3, 4]]
    assert table.lines.tolist() == [3, 5]


@pytest.mark.parametrize(
    "text",
    [
        "a b\n1.5 -2\n1000 4",
        "   a      b\n   1.5   -2 # first\n1.0D+03\t 4\n",
        "a\tb\t\n1,5\t-2\t\n1000\t4\t\n",
        "a, b,\n1.5, -2,\n1e3, +4,\n,,\n",
        "a;b\n1,5;−2\n1\xa0000;4;# note; more\n",
        "a|b\n1.5|-2\n1000|4\n\x1a",
        "a b\n1,5 -2\n1000 4\n",
        "a\xa0b\n1.5\xa0-2\n1000 4\n",
        '"a","b"\n"1,5","-2"\n"1000","4"\n',
        'a,b\n1.5,-2\n"1,000.0",4\n',
        "sep=;\na;b\n1.5;-2\n1'000;4\n",
        "Results of run 3\na b\n1.5 -2\n1000 4\n",
        "# a b\n1.5 -2\n1000 4\n",
        "# a b\n1.5,-2\n1000,4\n",
        "# made today\n# a,b\n1.5,-2\n1000,4\n",
        "# a b\n# m kg/s\n1.5 -2\n1000 4\n",
        "% a b\n1.5 -2\n1000 4\n",
        "a,b\n1.5,-2 #late, rerun\n1000,4,#odd\n## 7,8\n",
        "Results, final\n\na,b\n1.5,-2\n1000,4\n",
        "Results,,\n,a,b\n,1.5,-2\n,1000,4\n",
    ],
)
def test_spellings_of_one_table(file, text):
    table = read_table(file(text))
    assert table.names == ["a", "b"]
    assert table.values.tolist() == [[1.5, -2], [1000, 4]]


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        ("1,5\n2,25\n", {"decimal": ","}, [[1.5], [2.25]]),
        ("1,5\n2,25\n", {"delimiter": ","}, [[1, 5], [2, 25]]),
        ("1,5\n2,25\n", {"decimal": "."}, [[1, 5], [2, 25]]),
        ("y\n1,5\n2,25\n", {}, [[1.5], [2.25]]),
        ("a,b\n1,5\n2,25\n", {}, [[1, 5], [2, 25]]),
        ("1,5\n2,05\n", {}, [[1.5], [2.05]]),
        ("1,5\n2,2.5\n", {}, [[1, 5], [2, 2.5]]),
        ("1,234;2\n", {"decimal": ","}, [[1.234, 2]]),
        ("1,234;2\n", {"decimal": "."}, [[1234, 2]]),
        ("1.234;2,5\n", {"decimal": ","}, [[1234, 2.5]]),
        ("1,234;2,5\n", {}, [[1.234, 2.5]]),
        ("1.234;2.5\n", {}, [[1.234, 2.5]]),
        ("1.234 2\n", {}, [[1.234, 2]]),
        ("y\n1\xa0234,5\n2\xa0000,5\n", {}, [[1234.5], [2000.5]]),
        ("NA\n#N/A\n-nan(ind)\n#DIV/0!\n-inf\n", {}, [[NAN]] * 4 + [[-np.inf]]),
        (",2.5,\n1,,3\n", {}, [[NAN, 2.5, NAN], [1, NAN, 3]]),
        ("1 #N/A\n#N/A 2\n3 4\n", {}, [[1, NAN], [NAN, 2], [3, 4]]),
        ("y\n-\n2\n", {"rows": 2}, [[NAN], [2]]),
        ("1\n\n2\n\n", {"rows": 2}, [[1], [2]]),
        ("1\n\n2\n\n", {"rows": 3}, [[1], [NAN], [2]]),
        ("y\n\n1\n# note\n2\n\n", {"rows": 4}, [[NAN], [1], [2], [NAN]]),
        ("a,b\n1,2\n,\n3,4\n", {"rows": 3}, [[1, 2], [NAN, NAN], [3, 4]]),
    ],
)
def test_values(file, text, options, values):
    assert_array_equal(read_table(file(text), **options).values, values, strict=False)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,5\n2,25\n", "line 1: '1,5' could be one number or two"),
        ("a;b\n1;2\n1,234;2\n", "line 3: '1,234' could be 1234 or a decimal"),
        ('a,b\n5,"1,234"\n', "line 2: '1,234' could be"),
        ("a;b\n5;1.234\n", "line 2: '1.234' could be"),
        ("a,y\n1,0,5\n2,0,7\n", "line 1: 'a', 'y' does not name the 3 columns"),
        ("a\tb\n1.234\t0,5\n", "line 2: '0,5' has another decimal mark"),
        ("y\n" + "0,5\n" * 5000 + "1.234\n", "line 5002: '1.234' has another decimal mark"),
        ("a,b c d\n0,5 x y\n1,5 u v\n", "line 3: the columns could be set off by commas"),
        ("1\n\n2\n", "line 2 is empty"),
        ("1\xa0234,5\n", "one number or two"),
        ("flow, daily\n1,05\n", "one number or two"),
        ("a,b\n1.5,2\n3\n", "line 3 has 1 values"),
        ("a,b\n1,2\n3,4\n5,6\n7,8,9\n", "line 5 has 3 values"),
        ("a,b\n1,5,2,5\n", "line 1: 'a', 'b' does not name the 4 columns"),
        ("a,b\n1,2\n3,oops\n", "line 3: 'oops' in column 2"),
        ("oops,2\n3,4\n", "line 1: 'oops' in column 1"),
        ("a,b\nfailed,failed\n3,4\n", "line 2: 'failed'"),
        ("y\nfailed\n3\n4\n", "line 2: 'failed'"),
        ("y\n1_0\n2\n", "'1_0'"),
        ("y\n1\n50%\n", "line 3: '50%'"),
        ("a,a\n1,2\n", "two columns are called 'a'"),
        ('a,b\n1,"2\n3,4\n', "line 2: a quote is not closed"),
        ("# nothing\n\n", "no numbers"),
        ("a,b\n", "no values"),
        (b"\x93NUMPY\x01\x00v\x00{'descr'}", "line 1 is not text"),
        (b"a\x81\n1\n", "line 1 is not UTF-8 or cp1252"),
        ("расход\n1\n".encode("cp1251"), "line 1 is not UTF-8 or cp1252"),
        (b"PK\3\4 cut short", "not a readable workbook"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_refusals_name_the_file_and_cause(file, text, message):
    with pytest.raises(ValueError, match=rf"table\.csv: .*{message}"):
        read_table(file(text))


def test_limits(file, workbook, monkeypatch):
    with pytest.raises(ValueError, match="200,001 columns, past the limit"):
        read_table(file("1 " * (rows.MAX_COLUMNS + 1)))
    with pytest.raises(ValueError, match="line 1 is past the limit"):
        read_table(file("1" * sources.MAX_LINE_LENGTH))
    path = workbook([1])
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", " " * 2**21)
    monkeypatch.setattr(sources, "MAX_WORKBOOK_BYTES", 2**20)
    with pytest.raises(ValueError, match="unpacked workbook takes 2 MiB"):
        read_table(path)
    monkeypatch.setattr(sources, "MAX_FILE_BYTES", 2**20)
    with pytest.raises(ValueError, match="the file takes 2 MiB, past the limit of 1 MiB"):
        read_table(file("1\n" * 2**20))


def test_workbooks(workbook):
    path = workbook(["Title"], [], [None, "a", "b"], [None, 1.234, " 2 "], [], [None, None, 3])
    table = read_table(path, decimal=",")
    assert (table.names, table.lines.tolist()) == (["a", "b"], [4, 6])
    assert_array_equal(table.values, [[1.234, 2], [NAN, 3]])
    with pytest.raises(ValueError, match="line 2: the formula in column 1 has no stored value"):
        read_table(workbook(["y"], ["=1+1"], [2]))


def test_formulas_give_their_stored_values(workbook, tmp_path):
    saved = tmp_path / "saved.xlsx"
    with zipfile.ZipFile(workbook(["y"], ["=1+1"])) as old, zipfile.ZipFile(saved, "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>2</v>", old.read(name)))
    assert read_table(saved).values.tolist() == [[2]]


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs named pipes")
def test_a_pipe_is_read():
    reader, writer = os.pipe()
    with open(reader), open(writer, "w") as stream:
        stream.write("y\n1\n2\n")
        stream.close()
        assert read_table(f"/dev/fd/{reader}").values.tolist() == [[1], [2]]


def test_column_look_up(file):
    table = read_table(file("Flow,t,T\n1,2,3\n"))
    assert [table.column(name) for name in ("FLOW", "t", "T")] == [0, 1, 2]
    with pytest.raises(ValueError, match="Did you mean 'Flow'"):
        table.column("Flw")
    with pytest.raises(ValueError, match="add a header"):
        read_table(file("1 2\n")).column("y")


def test_categories(file):
    path = file("soil,doors,y\nsand,2,1\nclay,more,2\n,none,3\nsand,more,4\n")
    table = read_table(path, categories=True)
    assert table.labels == {0: ["clay", "sand"], 1: ["2", "more", "none"]}
    assert_array_equal(table.values, [[1, 0, 1], [0, 1, 2], [NAN, 2, 3], [1, 1, 4]])
    for stray in ("1\n2\noops\n3\n", "1\n2\noops\noops\noops\n"):
        with pytest.raises(ValueError, match="line 4: 'oops'"):
            read_table(file("y\n" + stray), categories=True)
    with pytest.raises(ValueError, match=r"line 2: '\(0.5\)' in column 1 is not a number"):
        read_table(file("y\n(0.5)\n(0.7)\n0.2\n"), categories=True)
    with pytest.raises(ValueError, match="line 4: 'Total' is not a run"):
        read_table(file("soil,y\nsand,1\nclay,2\nTotal,3\n"), categories=True)
    with pytest.warns(UserWarning, match="'Sand' and 'sand' count as two"):
        read_table(file("soil,y\nsand,1\nSand,2\n"), categories=True)
    accents = read_table(file("soil,y\nlo\u0308ss,1\nl\xf6ss,2\n"), categories=True)
    assert accents.labels == {0: ["löss"]}


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("run,y\n2,30\n0,10\n1,20\n", ["y"]),
        ("y,Run ID\n30,3\n10,1\n\n20,2\n", ["y"]),
        ("run #,y\n3,30\n1,10\n2,20\n", ["y"]),
        (",0\n2,30\n0,10\n1,20\n", ["0"]),
        ('"","x"\n"3",30\n"1",10\n"2",20\n', ["x"]),
        ("id 0.5\n3 30\n1 10\n2 20\n", ["0.5"]),
        ("# run y\n3 30\n1 10\n2 20\n", ["y"]),
        ("30 3\n10 1\n20 2\n", None),
        ("y,job\n30,1003\n10,1001\n20,1002\n", ["y"]),
        (",job,y\n0,3,30\n1,1,10\n2,2,20\n", ["y"]),
        ("file,y\nout_3.txt,30\nout_1.txt,10\nout_2.txt,20\n", ["y"]),
        ("job,y\n#3,30\n#1,10\n#2,20\n", ["y"]),
        ("%eval_id interface f\n2 NO_ID 20\n1 NO_ID 10\n3 NO_ID 30\n", ["f"]),
        ("10\n20\n30\n", None),
    ],
)
def test_outputs_are_put_in_order(file, text, names):
    values, found, *_ = read_outputs(file(text), 3)
    assert (values.tolist(), found) == ([[10], [20], [30]], names)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\n2\n", "has 2 rows of outputs, but the design has 3"),
        ("1\n2\n3\n4\n", "has 4 rows of outputs, but the design has 3"),
        ("run,y\n1,5\n2,5\n", "has 2 rows .* Missing run ids: 3"),
        ("job,case,y\n1,2,5\n3,1,5\n2,3,5\n", "'job' and 'case' number the rows in different"),
        ("y,status\n5,ok\n6,ok\n7,slow\n", "line 2: column 'status' holds text"),
        ("run,y\n1,5\n3,5\n3,5\n", "run id 3 on line 4 is repeated. Missing run ids: 2"),
        ("run,y\n0,5\n1,5\n3,5\n", "run id 3 on line 4 is not a whole number from 0 to 2"),
        ("run,y\n1,5\n2.5,5\n3,5\n", "run id 2.5 on line 3"),
        ("1 0.5\n2 0.7\n3 0.9\n3 0.9\n4 1\n", "has 5 rows"),
    ],
)
def test_outputs_that_do_not_match_the_design(file, text, message):
    with pytest.raises(ValueError, match=message):
        read_outputs(file(text), 3)


def test_a_repeated_id_without_a_header_is_not_taken_for_an_output(file):
    path = file("".join(f"{run} 0.5\n" for run in [*range(15), 3]))
    with pytest.raises(ValueError, match="run id 3 on line 16 is repeated"):
        read_outputs(path, 16)


AWKWARD = ["=1+1", "+x", "-x", "@a", "<b>", "$x_1", "#a", "1", "a,b", "a b", 'a"b', '"a"', "a;b"]
AWKWARD += ["NA", "inf", "'=a", "'a", " a ", "a\nb", "sep=;", "a #b", "1 2 3", "1,5", "μ", "#N/A"]


@pytest.mark.parametrize("name", AWKWARD)
def test_names_stay_text_and_read_back(tmp_path, name):
    path = tmp_path / "x.csv"
    for names in ([name], [name, "z"], ["z", name]):
        write_numbers(path, names, [np.ones((2, len(names)))])
        table = read_table(path)
        assert (table.names, table.values.shape) == (names, (2, len(names)))
    cell = pd.read_csv(path).columns[1]
    assert cell in (name, "'" + name)
    assert cell[0] not in "=+-@1"
    write_rows(path, ["factor", "index", "n"], [(name, np.float32(0.5), 3), (name, None, 4)])
    table = read_table(path, categories=True)
    assert table.labels == {0: [name]}
    assert_array_equal(table.values, [[0, 0.5, 3], [0, NAN, 4]])


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.text("ab1e.,;| \t\"'#=-", min_size=1), min_size=1, max_size=3, unique=True),
    st.lists(st.floats() | st.integers(-2000, 2000).map(float), min_size=6, max_size=6),
)
def test_any_table_reads_back(tmp_path_factory, names, numbers):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    values = np.reshape(numbers, (-1, len(names)))
    write_numbers(path, names, [values[:1], values[1:]])
    table = read_table(path)
    assert table.names == names
    assert_array_equal(table.values, values)


def test_long_files_agree_with_numpy_and_pandas(tmp_path):
    values = np.random.default_rng(0).standard_cauchy((20_000, 3))
    values[::7, 1] = NAN
    path = tmp_path / "x.csv"
    write_numbers(path, ["a", "b", "c"], [torch.from_numpy(values)])
    assert_array_equal(np.loadtxt(path, delimiter=",", skiprows=1), values)
    pd.DataFrame(values).sample(frac=1, random_state=0).to_csv(path, sep=";", decimal=",")
    assert_array_equal(read_outputs(path, len(values))[0], values)


def test_a_failed_write_keeps_the_old_file(file):
    path = file("old")
    with pytest.raises(ValueError, match="do not fit 2 names"):
        write_numbers(path, ["a", "b"], [np.ones((1, 2)), np.ones((1, 3))])
    with pytest.raises(ValueError, match="does not fit 2 names"):
        write_rows(path, ["a", "b"], [[1]])
    assert path.read_text() == "old"


def test_a_counter_under_any_name_is_no_output(tmp_path):
    path = tmp_path / "y.csv"
    path.write_text("Case,y\n1,0.5\n2,0.7\n3,0.1\n4,0.2\n")
    values, names, *_ = read_outputs(path, 4)
    assert (values.tolist(), names) == ([[0.5], [0.7], [0.1], [0.2]], ["y"])
    path.write_text("Case,y\n2,0.7\n1,0.5\n3,0.1\n4,0.2\n")
    outputs = read_outputs(path, 4)
    assert outputs.values.tolist() == [[0.5], [0.7], [0.1], [0.2]]
    assert outputs.notes == ["Column 'Case' numbers the runs, and is no output."]


def test_absent_run_ids_are_failed_runs_where_the_first_id_is_beyond_doubt(file):
    for text, first_id in [("3,6\n1,5\n", None), ("1,5\n\n3,6\n", None), ("1,5\n3,6\n", 1)]:
        with pytest.warns(UserWarning, match="lacks the runs 2 "):
            outputs = read_outputs(file("run,y\n" + text), 3, first_id=first_id)
        assert_array_equal(outputs.values, [[5], [NAN], [6]])
    with pytest.warns(UserWarning, match="lacks the runs 1, 3 "):
        outputs = read_outputs(file("run,y\n2,6\n"), 3, first_id=1)
    assert_array_equal(outputs.values, [[NAN], [6], [NAN]])


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("True\nFalse\nTrue\n", [[1], [0], [1]]),
        ("ok y\nTrue 2\nNA 5\nFalse 9\n", [[1, 2], [NAN, 5], [0, 9]]),
        ("y\n12,5%\n50%\n-1%\n", [[0.125], [0.5], [-0.01]]),
        ('cost,mass\n"$1,200.50",5 kg\n-$3,6 kg\n$4,7 kg\n', [[1200.5, 5], [-3, 6], [4, 7]]),
        ("5%,95%\n1,2\n3,4\n5,6\n", [[1, 2], [3, 4], [5, 6]]),
    ],
)
def test_outputs_spelled_as_text(file, text, values):
    assert_array_equal(read_outputs(file(text), 3).values, values)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("My results\na b\n1.5 -2\n1000 4\n", "line 1: 'My results' is taken for a title"),
        ("a b\nm kg\n1.5 -2\n1000 4\n", "line 2: 'm', 'kg' are taken for units"),
        ("a,b\n-,-\n1.5,-2\n1000,4\n", "line 2: the row of dashes"),
        ("a,b\n[-],widgets/day\n1.5,-2\n1000,4\n", "line 2: .* units"),
        ("Title\n\na;b\n°C;\n1,5;-2\n1000;4\n", "line 4: .* units"),
        ('a,b\n1.5,-2\n"1,000",4\n', "line 3: '1,000' is read as 1000"),
        ("a,b\n1.5,-2\n1000,4\n#7,8\n", "line 4: .*left out"),
        ("a b\n1.5 -2\n# 7 8\n# 9 9\n1000 4\n", "line 3 and 1 more: .* left out as a comment"),
        ("a,b\n1.5,-2\na,b\n1000,4\n", "line 3: the header is repeated"),
    ],
)
def test_what_is_left_out_or_decided_is_said(file, text, warning):
    with pytest.warns(UserWarning, match=rf"table\.csv: {warning}"):
        table = read_table(file(text))
    assert (table.names, table.values.tolist()) == (["a", "b"], [[1.5, -2], [1000, 4]])


def test_files_of_single_runs_may_be_joined(file):
    with pytest.warns(UserWarning, match="line 3 and 1 more: the header is repeated"):
        outputs = read_outputs(file("run y\n2 0.7\nrun y\n1 0.5\nrun y\n3 0.1\n"), 3)
    assert outputs.values.tolist() == [[0.5], [0.7], [0.1]]


@pytest.mark.parametrize("header", ["# run one", "index value"])
def test_a_name_alone_does_not_make_an_output_an_id(file, header):
    outputs = read_outputs(file(f"{header}\n0.5 7\n0.2 9\n"), 2)
    assert outputs.values.tolist() == [[0.5, 7], [0.2, 9]]


def test_labels_with_a_number_sign_do_not_decide_the_width(file):
    with pytest.warns(UserWarning, match="line 3: 'mix #A' is read as a label"):
        table = read_table(file("k,y\n#1,1.5\nmix #A,2.5\n#1,3.5\nclay,4.5\n"), categories=True)
    assert (table.names, table.values[:, 1].tolist()) == (["k", "y"], [1.5, 2.5, 3.5, 4.5])


def test_a_second_sheet_of_numbers_is_named(workbook):
    book = openpyxl.load_workbook(path := workbook(["y"], [1]))
    book.create_sheet("more").append([2])
    book.save(path)
    with pytest.warns(UserWarning, match="only the sheet 'data' is read, and not 'more'"):
        assert read_table(path).values.tolist() == [[1]]
