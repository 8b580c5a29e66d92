import csv
import errno
import io
import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchsa as sa
from tests.helpers import ROOT
from torchsa._cli import samples
from torchsa._cli.main import main
from torchsa._cli.samples import read_design
from torchsa._inputs.discrete import MAX_RECORDED_VALUES
from torchsa._methods.registry import designs

DESIGNS = designs()
RECORDS = ROOT / "tests/fixtures/records"
EXACT = [0.2, 0.8, 0]  # of a + 2b
SAMPLE = "sample sobol p.txt -n 256 --seed 1 -o x.csv"
posix = pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs Linux")


class Terminal:
    def __init__(self, capsys):
        self.capsys = capsys

    def __call__(self, command, status=0):
        code = main(shlex.split(command))
        self.out, self.err = self.capsys.readouterr()
        assert code == status, self.err
        return self.out

    def refuses(self, command, *words, status=1):
        """The command fails with one line that has the words, and changes no file."""
        before = files()
        self(command, status)
        assert self.err.startswith("torchsa: error: ")
        assert self.err.count("\n") == 1
        assert all(word in self.err for word in words), self.err
        assert files() == before


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def rows(path="x.csv"):
    return np.loadtxt(path, delimiter=",", skiprows=1)


def save(path, values, header="", fmt="%.17g"):
    np.savetxt(path, values, fmt, ",", header=header, comments="")


def simulate():
    y = rows() @ [1, 2, 0]
    save("y.txt", y)
    return y


def indices(name="first_order"):
    return getattr(sa.load("r.json"), name).numpy()


def assert_exact(method):
    name = {"morris": "mu_star", "shapley": "shapley"}.get(method, "first_order")
    assert indices(name) == pytest.approx([1, 2, 0] if method == "morris" else EXACT, abs=0.04)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("p.txt").write_text("a 0 1\nb 0 1\nc 0 1\n")
    Path("m.py").write_text("def f(x):\n    return x[:, 0] + 2 * x[:, 1]\n")
    return Terminal(capsys)


@pytest.fixture
def y(cli):
    cli(SAMPLE)
    return simulate()


@pytest.mark.parametrize("method", DESIGNS)
def test_sample_then_analyze_equals_the_library(cli, method):
    cli(f"sample {method} p.txt -n 512 --seed 3 -o x.csv")
    design = DESIGNS[method](sa.Problem.from_file("p.txt"), 512, seed=3)
    assert Path("x.csv").read_text().startswith("a,b,c\n")
    assert (rows() == design.samples(dtype=torch.float64).numpy()).all()
    expected = design.analyze(simulate())
    shown = cli("analyze x.csv y.txt -o r.json")
    assert (
        shown.split("Use `torchsa sample --run-ids`")[0] == str(expected).split("Pass run_ids")[0]
    )
    assert_exact(method)


def test_analyze_fits_main_effects(cli, y):
    cli("analyze x.csv y.txt --estimator fitted -o r.json")
    assert indices() == pytest.approx(EXACT, abs=1e-4)


def test_run_offers_indices(cli):
    run = "run p.txt m.py:f --method indices --seed 0"
    assert "converged" in cli(
        f"{run} --tol 0.001 --rtol 0.01 --no-gradients --checkpoint c -o r.json"
    )
    assert indices("total_order") == pytest.approx(EXACT, abs=1e-4)
    assert sa.load("r.json").settings.items() >= {"rtol": 0.01, "gradients": False}.items()
    assert "Raise --max-evaluations" in " ".join(cli(f"{run} --max-evaluations 500").split())
    cli.refuses(f"{run} -n 64", "In place of -n, give --tol")


@pytest.mark.parametrize("method", DESIGNS)
def test_version_1_records_give_the_same_rows(method):
    design = read_design(RECORDS / f"{method}-v1.csv.design.json")
    stored = rows(RECORDS / f"{method}-v1.csv")
    assert design.samples(dtype=torch.float64).numpy() == pytest.approx(stored, rel=1e-12)


def test_record_holds_a_drawn_seed_and_long_empirical_factors(cli):
    values = list(range(MAX_RECORDED_VALUES + 1))
    Path("p.toml").write_text(
        f"[factors]\na = {{dist = 'empirical', values = {values}}}\nb = [0, 1]"
    )
    cli("sample sobol p.toml -n 8 -o x.csv")
    assert (read_design("x.csv.design.json").samples(dtype=torch.float64).numpy() == rows()).all()


@pytest.mark.parametrize(
    ("change", "word"),
    [
        ({"version": 3}, "Upgrade"),
        ({"format": "other"}, "not a torchsa design file"),
        ({"seed": None}, "'seed'"),
        ({"seed": "2"}, "line 2"),
        ({"method": "sobel"}, "'sobol'"),
        ({"settings": {"colour": 1}}, "colour"),
        ({"problem": {}}, "damaged"),
        ({"n": 128}, "640"),
    ],
)
def test_changed_record(cli, y, change, word):
    record = Path("x.csv.design.json")
    record.write_text(json.dumps(json.loads(record.read_text()) | change))
    cli.refuses("analyze x.csv y.txt", word)


def test_samples_are_replaced_only_on_request(cli, y):
    cli(SAMPLE)
    other = SAMPLE.replace("--seed 1", "--seed 2")
    cli.refuses(other, "--force")
    cli.refuses("run p.txt m.py:f --csv x.csv", "samples")
    save("x.csv", np.c_[rows(), y], "a,b,c,y")
    cli.refuses(SAMPLE, "--force")
    Path("x.csv").unlink()
    cli.refuses(other, "x.csv.design.json", "--force")
    cli(f"{other} --force")
    assert read_design("x.csv.design.json").seed == 2


@pytest.mark.parametrize(
    ("error", "status"), [(OSError(errno.ENOSPC, "No space left"), 1), (KeyboardInterrupt(), 130)]
)
def test_failed_sampling_keeps_the_old_pair(cli, y, monkeypatch, error, status):
    def chunks(design):
        yield np.zeros((4, 3))
        raise error

    before = files()
    monkeypatch.setattr(samples, "_chunks", chunks)
    cli("sample rbd p.txt -o x.csv --force", status)
    assert files() == before
    assert cli.err == ("torchsa: error: x.csv: No space left.\n" if status == 1 else "")


@pytest.mark.parametrize("fmt", ["%.2f", "%.3g", "%.8e", "float32"])
def test_rounded_samples(cli, y, fmt):
    expected, x = cli("analyze x.csv y.txt"), rows()
    if fmt == "float32":
        x, fmt = x.astype(np.float32), "%.17g"
    save("copy.csv", np.c_[np.arange(len(x)), x[:, ::-1]], ",c,b,a", ["%d", fmt, fmt, fmt])
    assert cli("analyze copy.csv y.txt --record x.csv.design.json") == expected


def test_other_rows_are_refused(cli, y):
    x = rows()
    for wrong, word in [
        (x[[*range(9), 10, 9, *range(11, len(x))]], "line 11"),
        (x[:-1], "1,279 rows"),
        (x[:, :2], "2 columns"),
        (x * 1.001, "line 2"),
        (x.round(1), "rounded"),
        (np.where(x == x[7, 0], np.nan, x), "nan"),
    ]:
        save("x.csv", wrong, ",".join("abc"[: wrong.shape[1]]))
        cli.refuses("analyze x.csv y.txt", "x.csv", word)


def test_named_outputs_with_run_ids_and_failures(cli, y):
    lines = [f"{i + 1};{v:.8f};{'' if i == 7 else -v}".replace(".", ",") for i, v in enumerate(y)]
    Path("y.csv").write_text("\n".join(["run;=up;down", *reversed(lines)]))
    cli.refuses("analyze x.csv y.csv", "--on-invalid drop")
    cli("analyze x.csv y.csv --on-invalid drop --decimal , --delimiter ';' -o r.json --csv r.csv")
    assert cli.err.startswith("torchsa: warning: ")
    assert cli.err.count("\n") == 1
    assert sa.load("r.json").output_names == ("=up", "down")
    table = list(csv.DictReader(Path("r.csv").read_text().splitlines()))
    assert [row["output"] for row in table[:2]] == ["'=up", "down"]
    assert [float(row["total_order"]) for row in table[::2]] == pytest.approx(EXACT, abs=0.03)


def test_factors_beside_the_outputs_are_checked(cli, y):
    save("y.csv", np.c_[rows(), y], "a,b,c,y")
    cli("analyze x.csv y.csv -o r.json")
    assert sa.load("r.json").output_names == ("y",)
    save("y.csv", np.c_[rows(), y][::-1], "a,b,c,y")
    cli.refuses("analyze x.csv y.csv", "y.csv: run 1")


def test_analysis_flags(cli, y):
    cli("analyze x.csv y.txt --estimator jansen --transform rank -o r.json")
    settings = sa.load("r.json").settings
    assert (settings["estimator"], settings["transform"]) == (["jansen"], "rank")
    save("y.txt", np.random.default_rng(0).permutation(y))
    cli.refuses("analyze x.csv y.txt", "--no-check-order")
    assert "first_order" in cli("analyze x.csv y.txt --no-check-order")


def test_salib_files(cli):
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    problem = {"num_vars": 3, "names": list("abc"), "bounds": [[0, 1]] * 3}
    x = sample(problem, 128, seed=1)
    y = x[:, 0] * x[:, 1] + x[:, 2]
    np.savetxt("x.txt", x, "%.8e")
    np.savetxt("y.txt", y)
    cli.refuses("analyze x.txt y.txt", "--problem")
    cli("analyze x.txt y.txt --problem p.txt -o r.json")
    theirs = analyze(problem, y, num_resamples=2, seed=1)
    assert indices() == pytest.approx(theirs["S1"], abs=0.005)
    assert indices("total_order") == pytest.approx(theirs["ST"], abs=0.005)


def test_morris_rows_are_not_taken_for_sobol(cli):
    cli("sample morris p.txt --seed 1 -o x.csv")
    simulate()
    cli.refuses("analyze x.csv y.txt --transform log", "not morris", status=2)
    Path("x.csv.design.json").unlink()
    cli.refuses("analyze x.csv y.txt --problem p.txt", "Morris")


@pytest.mark.parametrize(
    ("command", "word", "status"),
    [
        ("", "command", 2),
        ("sample sobol p.txt", "-o", 2),
        ("sample sobol p.txt -o z.csv --second", "--second", 2),
        ("sample sobol p.txt -o z.csv -n many", "many", 2),
        ("sample sobol p.txt -o z.csv --levels 6", "--levels applies to morris", 2),
        ("sample rbd p.txt -o z.csv --second-order", "not rbd", 2),
        ("sample efast p.txt -o z.csv -n 8", "leaving out -n", 1),
        ("sample sobol none.txt -o z.csv", "none.txt: No such file", 1),
        ("sample sobol p.txt -o ./p.txt --force", "an input", 1),
        ("sample sobol p.txt -o z.xlsx", "text file", 1),
        ("analyze none.csv y.txt", "none.csv: No such file", 1),
        ("analyze y.txt x.csv", "no record", 1),
        ("analyze x.csv x.csv", "are the factors", 1),
        ("analyze x.csv y.txt --record y.txt", "not valid JSON", 1),
        ("analyze x.csv y.txt -o x.csv.design.json", "an input", 1),
        ("analyze x.csv y.txt -o r --csv r", "another of", 1),
        ("analyze x.csv y.txt --estimator owen", "`torchsa sample`", 1),
        ("run p.txt m.py", "model.py:f", 2),
        ("run p.txt m.py:g", "no 'g'", 1),
        ("run p.txt none.py:f", "none.py: No such file", 1),
        ("run p.txt m.py:f --device abacus", "--device abacus", 1),
        ("run p.txt m.py:f --batch-size 0", "--batch-size must", 1),
        ("run p.txt m.py:f --max-evaluations 10", "--max-evaluations=10", 1),
        ("run p.txt m.py:f --method rbd --tol 0.1", "--tol", 2),
        ("run p.txt m.pt2 --numpy", "--numpy", 2),
        ("data x.csv --output z", "no column 'z'", 1),
        ("data y.txt --output y", "header", 1),
    ],
)
def test_mistakes(cli, y, command, word, status):
    cli.refuses(command, word, status=status)


@pytest.mark.parametrize(
    ("flags", "word"),
    [
        ("-o none/r.json", "folder does not exist"),
        ("--csv .", "name of a file"),
        ("-o ''", "name of a file"),
        ("--checkpoint r -o r", "another of"),
        ("--plot r.doc", ".png"),
        ("--plot r.png", "pip install matplotlib"),
        pytest.param("-o /dev/full", "No space", marks=posix),
    ],
)
def test_destinations_are_checked_before_the_model_is_loaded(cli, monkeypatch, flags, word):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    Path("m.py").write_text("open('loaded', 'w')")
    cli.refuses(f"run p.txt m.py:f {flags}", word)


def test_files_that_leave_their_numbers_open(cli):
    Path("p.txt").write_text("a;0;1,500\nb;0;1\nc;0;1\n")
    cli.refuses(SAMPLE, "set --decimal")
    cli(f"{SAMPLE} --decimal ,")
    assert rows()[:, 0].max() == pytest.approx(1.5, abs=0.01)


@pytest.mark.parametrize("method", [*DESIGNS, "dgsm"])
def test_run_equals_the_library(cli, method):
    problem = sa.Problem.from_file("p.txt")
    expected = getattr(sa, method)(lambda x: x[:, 0] + 2 * x[:, 1], problem, n=512, seed=0)
    assert cli(f"run p.txt m.py:f --method {method} -n 512 --seed 0") == f"{expected}\n"


def test_run_with_numpy_siblings_and_pairs(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    Path("code").mkdir()
    Path("code/cli_sibling.py").write_text("def product(x):\n    return x.astype(x.dtype).prod(1)")
    Path("code/random.py").write_text(
        "def f(x):\n    import cli_sibling\n    assert len(x) <= 999 and x.itemsize == 8\n"
        "    return cli_sibling.product(x[:, :2])"
    )
    command = "run p.txt code/random.py:f --seed 0 --second-order --batch-size 999 --csv r.csv"
    cli.refuses(f"{command} --dtype float64", "cli_sibling.py, line 2", "--numpy")
    cli(f"{command} --numpy")
    pair = list(csv.DictReader(Path("r.csv").read_text().splitlines()))[3]
    assert (pair["factor"], pair["other_factor"], pair["first_order"]) == ("a", "b", "")
    assert float(pair["second_order"]) == pytest.approx(1 / 7, abs=0.01)


def test_run_to_a_tolerance_and_resume(cli):
    command = "run p.txt m.py:f -n 64 --replicates 8 --tol 0.01 --checkpoint c"
    assert "a --checkpoint keeps" in " ".join(
        cli(f"{command} --seed 5 --max-evaluations 400").split()
    )
    assert "seed=5, converged" in cli(f"{command} -o r.json")
    assert indices() == pytest.approx(EXACT, abs=0.02)


def test_factor_that_needs_doubles(cli):
    Path("p.txt").write_text("a 1e9 1000000001\nb 0 1\nc 0 1\n")
    cli.refuses("run p.txt m.py:f", "--dtype float64")
    cli("run p.txt m.py:f --dtype float64 --seed 0 -o r.json")
    assert indices() == pytest.approx(EXACT, abs=0.01)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("def f(x):\n    return 1 / 0", "m.py, line 2: ZeroDivisionError"),
        ("def f(x):\n    raise ValueError('two\\nbatch_size=3')", "two batch_size=3"),
        ("def f(x):\n    return x @ x", "m.py, line 2: RuntimeError"),
        ("\n\ndef f(x:", "m.py, line 3: SyntaxError"),
        ("import not_installed", "m.py, line 1: ModuleNotFoundError"),
        ("raise SystemExit(0)", "m.py, line 1: SystemExit"),
        ("def f(u, v, w): pass", "m.py: TypeError"),
        ("def f(a, b, c): pass", "named_model"),
        ("import torch\nf = torch.nn.Linear(2, 1)", "m.py: RuntimeError"),
        ("def f(x): pass", "NoneType"),
        ("class f: pass", "is a class"),
    ],
)
def test_faults_in_the_model(cli, source, words):
    Path("m.py").write_text(source)
    cli.refuses("run p.txt m.py:f -o r.json", words)


@pytest.mark.parametrize("adapter", ["named_model", "simulator"])
def test_a_model_of_factors_by_name(cli, adapter):
    Path("m.py").write_text(f"import torchsa\nf = torchsa.{adapter}(lambda c, b, a: a + 2 * b)")
    cli("run p.txt m.py:f -n 256 --seed 0 -o r.json")
    assert indices() == pytest.approx(EXACT, abs=0.01)


@pytest.mark.parametrize("limits", [None, {}, {"min": 16, "max": 100}])
def test_exported_model(cli, limits):
    layer = torch.nn.Linear(3, 1, dtype=torch.float64)
    layer.weight.data = layer.weight.new_tensor([[1, 2, 0]])
    shapes = None if limits is None else ({0: torch.export.Dim("rows", **limits)},)
    x = torch.zeros(50, 3, dtype=torch.float64)
    torch.export.save(torch.export.export(layer, (x,), dynamic_shapes=shapes), "m.pt2")
    cli("run p.txt m.pt2 -n 256 --seed 0 --device cpu -o r.json")
    assert ("dynamic_shapes" in cli.err) == (limits is None)
    assert indices()[:, 0] == pytest.approx(EXACT, abs=0.02)
    if limits is None:
        Path("p.txt").write_text("a 0 1\n")
        cli.refuses("run p.txt m.pt2", "[rows, 1]")
        Path("m.pt2").write_text("weights")
        cli.refuses("run p.txt m.pt2", "torch.export.save")


@pytest.mark.skipif(torch.cuda.is_available(), reason="the file would load")
def test_a_model_exported_on_a_gpu_gets_a_hint(cli, monkeypatch):
    def load(_):
        raise RuntimeError("Attempting to deserialize object on a CUDA device")

    Path("m.pt2").touch()
    monkeypatch.setattr(torch.export, "load", load)
    cli.refuses("run p.txt m.pt2", "model.cpu()")


def test_data(cli):
    random = np.random.default_rng(0)
    a, kind = random.random(2000), random.integers(2, size=2000)
    lines = ["run_id,a,soil,note,y,z"] + [
        f"r{i},{a[i]},{['clay', 'sand'][kind[i]]},{'odd' if i == 3 else i},{a[i] + kind[i]},{a[i]}"
        for i in range(2000)
    ]
    Path("runs.csv").write_text("\n".join(lines))
    cli("data runs.csv --output y --output z --ignore note --method easi --seed 0 -o r.json")
    result = sa.load("r.json")
    assert (result.names, result.output_names) == (("a", "soil"), ("y", "z"))
    assert result.settings["categories"] == {"soil": ["clay", "sand"]}
    assert indices() == pytest.approx(np.array([[0.25, 1], [0.75, 0]]), abs=0.05)
    cli.refuses("data runs.csv --output soil --ignore note", "holds text")
    cli.refuses("data runs.csv --output y --ignore nose", "Did you mean 'note'")


def test_plots(cli, y):
    cli("analyze x.csv y.txt --plot r.png")
    assert Path("r.png").read_bytes().startswith(b"\x89PNG")
    Path("m.py").write_text("def f(x):\n    return x[:, :2]")
    cli("run p.txt m.py:f --method morris --seed 0 --plot r.svg")
    assert "first output" in cli.err
    assert "<svg" in Path("r.svg").read_text()


def test_help_and_version(cli):
    assert cli("--version") == f"torchsa {sa.__version__}\n"
    manual = (ROOT / "docs/command-line.md").read_text(encoding="utf-8")
    for command in ("sample", "analyze", "data", "run"):
        flags = [line.split()[0] for line in cli(f"{command} -h").splitlines() if line[:3] == "  -"]
        assert [flag for flag in flags[1:] if f"`{flag}" not in manual] == []
    assert "executes code" in " ".join(cli.out.split())


def test_ascii_terminal(cli, y, monkeypatch):
    save("y.txt", y, "Δ")
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "ascii"))
    cli("analyze x.csv y.txt")
    assert b"Output \\u0394" in stream.buffer.getvalue()


@posix
def test_redirected_output_is_not_replaced(cli, y):
    kept = os.dup(1)
    with open("log", "a") as log:
        os.dup2(log.fileno(), 1)
        try:
            cli.refuses("analyze x.csv y.txt --csv log", "where the messages go")
        finally:
            os.dup2(kept, 1)
            os.close(kept)


@posix
def test_closed_pipe_is_quiet_and_loses_nothing(cli, y):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "torchsa", "analyze", "x.csv", "y.txt", "-o", "r.json"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")
    assert indices() == pytest.approx(EXACT, abs=0.02)


@posix
def test_outside_simulator_example(tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    script = ROOT / "examples/outside_simulator/run.sh"
    subprocess.run(["sh", script, tmp_path], check=True, env=os.environ | {"PATH": path})
    result = sa.load(tmp_path / "result.json")
    assert result.output_names == ("distance", "time")
    assert result.total_order.argmax(0).tolist() == [0, 1]


def test_a_destination_with_another_formats_ending_is_refused(cli, y):
    save("y.txt", y, "y")
    cli.refuses("analyze x.csv y.txt -o out.csv", "writes a .json file")
    cli.refuses("analyze x.csv y.txt --csv out.xlsx", "writes a .csv file")
