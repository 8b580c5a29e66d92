"""The commands' arguments, and which methods each flag applies to."""

import argparse
import inspect
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from torchsa._cli.terminal import show
from torchsa._methods.given.from_data import ESTIMATORS, FROM_DATA
from torchsa._methods.registry import Entry, designs, entries
from torchsa._results.measures import Flag
from torchsa._version import __version__


class UsageError(ValueError):
    """A mistake in the arguments themselves."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See `{self.prog} --help`.")

    def _print_message(self, message: str, file: Any = None) -> None:
        show(message.rstrip("\n"), sys.stdout)


def number(text: str) -> int | float:
    """An integer of any length, or else a float, since the library takes 1e6 for a count."""
    return int(text) if text.lstrip("-").isdecimal() else float(text)


def _flag(text: str, **options: Any) -> dict[str, Any]:
    return {"help": text, **options}


def _count(text: str) -> dict[str, Any]:
    return _flag(text, type=number, metavar="N")


def _switch(text: str) -> dict[str, Any]:
    return _flag(text, action="store_true", default=None)


_FLAGS = {
    "-n": _count("the size: base rows, points on a curve or trajectories"),
    "--seed": _count("the same seed gives the same study; by default one is drawn and shown"),
    "--force": _switch("replace the samples or the record of another design"),
    "--run-ids": _switch("number the rows in a first column, which the outputs then repeat"),
    "--no-check-order": _flag(
        "accept outputs that look shuffled", action="store_false", default=None, dest="check_order"
    ),
    "--ignore": _flag(
        "a column to leave out; may be repeated", action="append", default=[], metavar="COLUMN"
    ),
    "--numpy": _switch("the function takes a NumPy array, of float64 unless --dtype is given"),
    "--device": _flag("where the model runs, such as cpu or cuda"),
    "--dtype": _flag("the inputs' type", choices=("float64", "float32", "float16", "bfloat16")),
    "--batch-size": _count("the most rows in one call of the model"),
    "--on-invalid": _flag("stop at failed runs (the default) or not", choices=("raise", "drop")),
    "--decimal": _flag(
        "'.' or ',', for a file that leaves it open", choices=(".", ","), metavar="MARK"
    ),
    "--delimiter": _flag(
        "',', ';', '|', tab or space, for a file that leaves it open",
        type=lambda text: {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text),
        metavar="MARK",
    ),
    "-o": _flag("save the result as JSON", dest="result", metavar="FILE"),
    "--csv": _flag("save the indices and their intervals as CSV", metavar="FILE"),
    "--plot": _flag("save a plot as .png, .svg or .pdf (needs matplotlib)", metavar="FILE"),
}
_READING = "--decimal --delimiter"
_RESULTS = "-o --csv --plot --on-invalid"
_PROBLEM = "the factors: a .toml file, a table with a header, or SALib's parameter file"


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The arguments. A flag that is not given is None."""
    parser = _Parser(
        prog="torchsa",
        description="Variance-based global sensitivity analysis.",
        epilog="For a model outside Python: `torchsa sample sobol problem.txt --run-ids -o x.csv`, "
        "run the model on each row, write each run's id beside its outputs, then "
        "`torchsa analyze x.csv y.csv`.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torchsa {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, details: str) -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}. {details}"
        return commands.add_parser(name, help=summary, description=description, allow_abbrev=False)

    sample = command(
        "sample",
        "write the rows for a model that runs elsewhere",
        "The design's record goes beside them, as FILE.design.json: keep it for `analyze`.",
    )
    sample.add_argument("method", choices=list(designs()), help="the kind of design")
    sample.add_argument("problem", help=_PROBLEM)
    sample.add_argument("-o", dest="samples", required=True, metavar="FILE", help="the CSV file")
    _add(sample, f"--run-ids --force -n --seed {_READING}")

    analyze = command(
        "analyze",
        "analyse the outputs of those rows",
        "The samples are checked against the design's record, which is found beside them.",
    )
    analyze.add_argument("samples", help="the file that `sample` wrote")
    analyze.add_argument("outputs", help="a row for each run and a column for each output")
    source = analyze.add_mutually_exclusive_group()
    source.add_argument("--record", metavar="FILE", help="the record, if it is elsewhere")
    source.add_argument("--problem", metavar="FILE", help="for Sobol' samples without a record")
    _add(analyze, f"{_RESULTS} --ignore --no-check-order {_READING}")

    run = command(
        "run",
        "run and analyse a Python function or a .pt2 model",
        "Loading either kind of model executes code: use only files that you trust.",
    )
    run.add_argument("problem", help=_PROBLEM)
    run.add_argument("model", help="FILE.py:NAME or FILE.pt2, from [rows, factors] to [rows, ...]")
    offered = [name for name, entry in entries().items() if _runs_models(entry)]
    run.add_argument("--method", choices=offered, default="sobol", help="by default sobol")
    _add(run, f"{_RESULTS} --numpy --device --dtype --batch-size -n --seed {_READING}")

    data = command(
        "data",
        "analyse existing runs of any design",
        "Every column but the outputs, run ids and ignored ones is a factor; text is categorical.",
    )
    data.add_argument("runs", help="a table with a header and a row for each run")
    data.add_argument(
        "--output",
        required=True,
        action="append",
        metavar="COLUMN",
        help="an output; may be repeated",
    )
    data.add_argument(
        "--method", choices=list(data_methods()), default="slices", help="by default slices"
    )
    _add(data, f"--ignore {_RESULTS} --seed {_READING}")

    for flag, methods in _method_flags().items():
        for name in flag.commands.split():
            _add_method_flag(commands.choices[name], flag, methods)

    args, unknown = parser.parse_known_args(argv)
    if unknown:
        commands.choices[args.command].error(f"unrecognized arguments: {' '.join(unknown)}")
    return args


def data_methods() -> dict[str, tuple[str, dict[str, str]]]:
    """Each choice of `data --method`, as a method of the registry and its keywords."""
    estimators = {name: (FROM_DATA.name, {"method": name}) for name in ESTIMATORS}
    others = (name for name, entry in entries().items() if _reads_runs(entry))
    return estimators | {name: (name, {}) for name in others if name != FROM_DATA.name}


def _reads_runs(entry: Entry) -> bool:
    return list(inspect.signature(entry.function).parameters)[:2] == ["x", "y"]


def _runs_models(entry: Entry) -> bool:
    return entry.method.flags is not None and not _reads_runs(entry)


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of the named arguments that were given, so that the library's defaults hold."""
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def method_options(args: argparse.Namespace, method: str) -> dict[str, Any]:
    """The keywords for the flags that only some methods take. Those of others are refused."""
    options: dict[str, Any] = {}
    for flag, methods in _method_flags().items():
        option = given(args, flag.keyword)
        if option and method not in methods:
            raise UsageError(
                f"{_spelled(flag)} applies to {', '.join(methods)}, not {method}. Leave it out."
            )
        options |= option
    return options


def flags_by_keyword() -> dict[str, str]:
    """The flag that stands for each of the library's keywords."""
    shared = [flag for flag in (*_FLAGS, "--method") if flag.startswith("--")]
    flags = {flag[2:].removeprefix("no-").replace("-", "_"): flag for flag in shared}
    return flags | {flag.keyword: _spelled(flag) for flag in _method_flags()}


def _method_flags() -> dict[Flag, list[str]]:
    """The flags that only some methods take, and those methods."""
    methods: dict[Flag, list[str]] = {}
    for name, entry in entries().items():
        for flag in entry.method.flags or ():
            methods.setdefault(flag, []).append(name)
    return methods


def _spelled(flag: Flag) -> str:
    return ("--no-" if flag.takes is False else "--") + flag.keyword.replace("_", "-")


def _add_method_flag(parser: argparse.ArgumentParser, flag: Flag, methods: list[str]) -> None:
    options: dict[str, Any] = {"choices": flag.takes}
    if isinstance(flag.takes, bool):
        options = {"action": "store_const", "const": flag.takes}
    elif isinstance(flag.takes, str):
        options = {"metavar": flag.takes, "type": number if flag.takes == "N" else str}
    text = f"{flag.help.replace('%', '%%')} [{', '.join(methods)}]"
    parser.add_argument(_spelled(flag), dest=flag.keyword, help=text, **options)


def _add(parser: argparse.ArgumentParser, flags: str) -> None:
    for flag in flags.split():
        parser.add_argument(flag, **_FLAGS[flag])
