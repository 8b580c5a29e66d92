"""Tables as people and other programs write them, from the file to the indices."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchsa as sa
from tests.cli.test_cli import DESIGNS, EXACT, Terminal, assert_exact, indices, rows, save
from torchsa._io.existing_runs import read_runs
from torchsa._io.output_files import read_outputs

A, B = np.random.default_rng(0).random((2, 500))
DAYS = pd.Timestamp("2020-01-01") + pd.to_timedelta((600 * B).astype(int), "D")


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("p.txt").write_text("a 0 1\nb 0 1\nc 0 1\n")
    return Terminal(capsys)


def analysed(cli, text=None, flags=""):
    if text is not None:
        Path("runs.csv").write_text(text)
    cli(f"data runs.csv --output y --seed 0 -o r.json {flags}")
    result = sa.load("r.json")
    assert result.n == 500
    return dict(zip(result.names, result.first_order.tolist(), strict=True)), str(result.notes)


def lines(form, *columns):
    return "".join(form.format(*row) + "\n" for row in zip(*columns, strict=True))


@pytest.mark.parametrize("order", ["b a y", "a b y", "a y b"])
@pytest.mark.parametrize(
    "labels",
    [["#1", "#2", "spare"], ["#1", "#2", "#3"], ["mix #A", "mix #B", "mix #C"], ["#a", "#b", "c"]],
)
def test_labels_with_a_number_sign(cli, labels, order):
    kind = (3 * B).astype(int)
    frame = pd.DataFrame({"a": A, "b": np.array(labels)[kind], "y": A + kind})
    found, _ = analysed(cli, frame[order.split()].to_csv(index=False))
    assert found["b"] == pytest.approx(8 / 9, abs=0.02)
    assert sa.load("r.json").settings["categories"] == {"b": labels}


SPELLINGS = {
    form: list(DAYS.strftime(form))
    for form in ("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d-%b-%Y", "%Y-%m-%dT%H:%M:%SZ")
} | {form: [form.format(100 * b) for b in B] for form in ("{:.1f}%", "{:.2f} kg", "${:.2f}")}
SPELLINGS["12,3 %"] = [f"{100 * b:.1f} %".replace(".", ",") for b in B]
SPELLINGS["10:30"] = [f"{int(20 * b)}:{int(1200 * b) % 60:02}" for b in B]


@pytest.mark.parametrize("form", SPELLINGS)
def test_dates_and_units_are_numbers_in_files_and_frames(cli, form):
    frame = pd.DataFrame({"a": A, "b": SPELLINGS[form], "y": A + 2 * B})
    decimal = "," if "," in form else "."
    found, notes = analysed(cli, frame.to_csv(index=False, sep=";", decimal=decimal))
    assert found["b"] == pytest.approx(0.8, abs=0.03)
    assert "Column 'b' is read as" in notes
    with pytest.warns(UserWarning, match="Column 'b' is read as"):
        result = sa.from_data(frame[["a", "b"]], frame.y, seed=0)
    assert float(result.first_order[1]) == pytest.approx(found["b"])


def test_a_column_called_id_is_left_out_only_if_no_value_repeats(cli):
    text = lines("{},{},{},{}", range(7, 1507, 3), A, (20 + 60 * B).astype(int), A + 2 * B)
    found, notes = analysed(cli, "run,a,ID,y\n" + text)
    assert found == pytest.approx({"a": 0.2, "ID": 0.8}, abs=0.05)
    assert "Column 'run' numbers the runs, and is left out" in notes


NETLOGO = """"BehaviorSpace results (NetLogo 6.4.0)","Table version 2.0"
"Fire.nlogo"
"experiment"
"01/02/2024 10:00:00:000 +0100"
"min-pxcor","max-pxcor","min-pycor","max-pycor"
"-125","125","-125","125"
"[run number]","a","b","y"
"""


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("%eval_id interface   a   b   y\n", "{}  NO_ID  {}  {}  {}"),
        (NETLOGO, '"{}","{}","{}","{}"'),
        ('"a" "b" "y"\n', '"{}" {} {} {}'),
        ("a\tb\ty\n", "r{}\t{}\t{}\t{}"),
        ("# a b y\n", "{1:.18e} {2:.18e} {3:.18e}"),
        ("a b y\nm kg m/s\n", "{1} {2} {3}"),
        ("a,b,y\n[m],-,[USD]\n", "{1},{2},{3}"),
    ],
    ids=["Dakota", "NetLogo", "R", "R without quotes", "NumPy", "units", "units in brackets"],
)
def test_other_programs_tables(cli, header, row):
    found, _ = analysed(cli, header + lines(row, range(1, 501), A, B, A + 2 * B))
    assert found == pytest.approx({"a": 0.2, "b": 0.8}, abs=0.05)


def test_thousands_beside_decimals(cli):
    found, _ = analysed(cli, "a,b,y\n" + lines('{:.4f},"{:,.0f}",{}', A, 2e6 * B, A + 2 * B))
    assert found == pytest.approx({"a": 0.2, "b": 0.8}, abs=0.05)


def test_an_output_that_is_true_or_false(cli):
    found, notes = analysed(cli, "a,b,y\n" + lines("{},{},{}", A, B, B > 0.5))
    assert found == pytest.approx({"a": 0, "b": 1}, abs=0.05)
    assert "1 for true" in notes


def test_dates_that_leave_the_month_open_are_refused(cli):
    dates = [f"{1 + int(12 * b)}/{1 + int(12 * a)}/2024" for a, b in zip(A, B, strict=True)]
    Path("runs.csv").write_text("a,b,y\n" + lines("{},{},{}", A, dates, A + B))
    cli.refuses("data runs.csv --output y", "column 'b'", "day or the month")


@pytest.mark.parametrize("method", DESIGNS)
def test_run_ids_carry_outputs_in_any_order(cli, method):
    command = f"sample {method} p.txt -n 512 --seed 3 -o x.csv --run-ids"
    assert "'run'" in cli(command)
    cli(command)
    x = pd.read_csv("x.csv")
    assert list(x.columns) == ["run", "a", "b", "c"]
    assert x.run.tolist() == list(range(1, len(x) + 1))
    x.assign(y=x.a + 2 * x.b)[["y", "run"]].sample(frac=1, random_state=0).to_csv("y.csv")
    assert "unchecked" not in cli("analyze x.csv y.csv -o r.json")
    assert_exact(method)
    pd.read_csv("y.csv")[["y"]].to_csv("y.csv")
    cli.refuses("analyze x.csv y.csv", "do not follow", "--no-check-order")
    assert "unchecked" in cli("analyze x.csv y.csv --no-check-order")


@pytest.mark.parametrize("first", [0, 1, 1001])
def test_a_shuffled_counter_is_an_id_whatever_its_name(cli, first):
    cli("sample morris p.txt --seed 1 -o x.csv")
    y = rows() @ [1, 2, 0]
    save(
        "y.csv", np.random.default_rng(0).permutation(np.c_[y, first + np.arange(len(y))]), "y,job"
    )
    assert "'job' numbers the runs" in cli("analyze x.csv y.csv -o r.json")
    assert indices("mu_star") == pytest.approx([1, 2, 0])


@pytest.mark.parametrize("columns", [["run", "y"], ["run", "a", "b", "c", "y", "host"]])
def test_runs_that_wrote_nothing_are_failed_runs(cli, columns):
    cli("sample sobol p.txt -n 256 --seed 1 -o x.csv --run-ids")
    x = pd.read_csv("x.csv")
    x = x.assign(y=x.a + 2 * x.b, host=np.where(x.a > 0.5, "left", "right"))
    x[columns].drop(index=[0, 17]).to_csv("y.csv", index=False)
    command = "analyze x.csv y.csv -o r.json" + (" --ignore host" if "host" in columns else "")
    cli(command, status=1)
    assert "lacks the runs 1, 18" in cli.err
    assert "--on-invalid drop" in cli.err
    cli(f"{command} --on-invalid drop")
    assert sa.load("r.json").dropped == 2
    assert indices("total_order") == pytest.approx(EXACT, abs=0.03)


def test_a_factor_may_be_called_run(cli):
    Path("p.txt").write_text("run 0 1\nb 0 1\nc 0 1\n")
    cli("sample sobol p.txt -n 256 --seed 1 -o x.csv --run-ids")
    x = pd.read_csv("x.csv")
    x.assign(y=x.run + 2 * x.b)[::-1].to_csv("y.csv", index=False)
    assert x.columns[0] == "run_id"
    cli("analyze x.csv y.csv -o r.json")
    assert indices() == pytest.approx(EXACT, abs=0.03)


def test_samples_may_gain_a_column_of_text(cli):
    cli("sample sobol p.txt -n 256 --seed 1 -o x.csv --run-ids")
    x = pd.read_csv("x.csv")
    save("y.csv", x.a + 2 * x.b)
    x.assign(state="done").to_csv("x.csv", index=False)
    cli("analyze x.csv y.csv -o r.json")
    assert indices() == pytest.approx(EXACT, abs=0.03)


@pytest.mark.parametrize(
    "labels", [["007", "7", "8"], ["1.1", "1.10", "1.2"], [str(2**60 + i) for i in range(3)]]
)
def test_labels_that_are_the_same_number_merge_only_with_a_warning(cli, labels):
    kind = np.sort((3 * B).astype(int))  # so that the first rows show only one of them
    frame = pd.DataFrame({"a": A, "b": np.array(labels)[kind], "y": A + kind})
    frame.to_csv("runs.csv", index=False)
    with pytest.warns(UserWarning, match=f"'{labels[0]}' and .* column 'b' .* the same number"):
        read_runs("runs.csv", ["y"])
    found, _ = analysed(cli, frame.assign(b="'" + frame.b).to_csv(index=False))
    assert found["b"] == pytest.approx(8 / 9, abs=0.02)


@pytest.mark.filterwarnings("error")
def test_ordinary_spellings_of_one_number_get_no_warning(cli):
    cells = np.array(["1", "1.0", "+1", "0.0", "-0.0", "0", "NA", ""])[(8 * B).astype(int)]
    Path("runs.csv").write_text("a,b,y\n" + lines("{},{},{}", A, cells, ["0.5", "0.50"] * 250))
    assert np.nansum(read_runs("runs.csv", ["y"]).x[:, 1]) == (B < 3 / 8).sum()


@pytest.mark.parametrize("sep", [",", " ", "\t"])
def test_a_first_name_loses_its_number_sign_only_with_a_warning(cli, sep):
    def names(first):
        body = lines(sep.join(["{}"] * 3), A, B, A + B)
        Path("runs.csv").write_text(sep.join([first, "b", "y\n"]) + body)
        return read_runs("runs.csv", ["y"]).names

    with pytest.warns(UserWarning, match="line 1: the name '#cores' is read as 'cores'"):
        assert names("#cores") == ["cores", "b"]
    with warnings.catch_warnings(action="error"):
        assert names('"#cores"') == ["#cores", "b"]
        assert names("# cores") == ["cores", "b"]


@pytest.mark.parametrize("last", ["{:.1f},{:.1f},{:.1f}", ",{1:.6g},{2:.6g}"])
def test_a_last_row_of_sums_is_refused_without_a_label_too(cli, last):
    columns = A - 0.5, B, A + 2 * B
    text = "a,b,y\n" + lines("{},{},{}", *columns)
    Path("runs.csv").write_text(text + last.format(*map(sum, columns)))
    with pytest.raises(ValueError, match="line 502 holds the sums"):
        read_runs("runs.csv", ["y"])
    Path("runs.csv").write_text(text + "300,300,900")  # a run that is merely far out
    assert len(read_runs("runs.csv", ["y"]).y) == 501


def test_run_ids_may_stand_among_other_digits(cli):
    order = np.random.default_rng(0).permutation(50)
    Path("y.csv").write_text("file,y\n" + lines("v2_{:03}.h5,{}", order, A[order]))
    assert read_outputs("y.csv", 50).values[:, 0].tolist() == A[:50].tolist()
