"""The device tests and a short benchmark on this machine's GPU: `make gpu-check`.

It prints a report to paste into a bug report, and fails if a test or a workload does.
"""

import argparse
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from xml.etree import ElementTree

import numpy
import scipy
import torch

import torchsa as sa
from benchmarks.report import print_table
from benchmarks.workloads import Workload

ROOT = Path(__file__).parents[1]
WORKLOADS = [
    Workload((8,), 2**16),
    Workload((20, 256, 256, 1), 2**12),
    Workload((200, 256, 256, 1), 2**9),
    Workload((20, 256, 1000), 2**10),
]
PRETEND_N = 16  # a pretend device is slow, and its times mean nothing
WARM_RUNS = 3
MESSAGE_LENGTH = 250
MOST_DIFFERENCE = 1e-3  # in an index, far above what float32 explains
NO_GPU = (
    "No GPU was found, so nothing was checked: torch {version} sees neither CUDA nor MPS.\n"
    "If this machine has one, install a build of torch that supports it.\n"
    "To try the check on a pretend device: make gpu-check ARGS=--pretend"
)


def found_gpu() -> str | None:
    if torch.cuda.is_available():
        return "cuda"
    return "mps" if torch.backends.mps.is_available() else None


def described(device: torch.device) -> str:
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        runtime = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
        return f"{device}, {card.name}, {card.total_memory / 2**30:.0f} GiB, {runtime}"
    return f"{device}, {torch.mps.recommended_max_memory() / 2**30:.0f} GiB"


def print_setting(device: str) -> None:
    versions = [f"{each.__name__} {each.__version__}" for each in (sa, torch, numpy, scipy)]
    rows = [
        ["Device", device],
        ["System", f"{platform.platform()}, Python {platform.python_version()}"],
        ["Versions", ", ".join(versions)],
        ["CPU threads", torch.get_num_threads()],
    ]
    print_table(["Setting", "Value"], rows)


def failures_by_cause(record: Path) -> dict[str, list[str]]:
    """From pytest's XML, each error with its innermost line of torchsa, and the tests it ended."""
    causes = defaultdict(list)
    for test in ElementTree.parse(record).iter("testcase"):
        for failure in [*test.iter("failure"), *test.iter("error")]:
            places = re.findall(r"^(torchsa\S+:\d+): in ", failure.text or "", re.MULTILINE)
            message = " ".join(failure.get("message", "").split())[:MESSAGE_LENGTH]
            causes[": ".join([*places[-1:], message])].append(test.get("name"))
    return causes


def tests_pass(real_device: str | None) -> bool:
    """Run the device tests in a process of their own, and print each cause of failure once."""
    with tempfile.TemporaryDirectory() as folder:
        record = Path(folder) / "tests.xml"
        options = ["-q", "--tb=short", "--color=no", f"--junitxml={record}"]
        finished = subprocess.run(
            [sys.executable, "-m", "pytest", "tests/devices", *options],
            cwd=ROOT,
            env=os.environ | {"TORCHSA_TEST_DEVICE": real_device or ""},
            capture_output=True,
            text=True,
        )
        has_ended = record.exists()
        causes = failures_by_cause(record) if has_ended else {}
    if has_ended:
        lines = [finished.stdout.splitlines()[-1]]
    else:  # as when a driver crashes
        lines = [f"pytest stopped with code {finished.returncode}:", finished.stderr[:3000]]
    for cause, tests in causes.items():
        others = f" and {len(tests) - 1} more" if tests[1:] else ""
        lines += ["", cause, f"    in {tests[0]}{others}"]
    print("```text", *lines, "```\n", sep="\n", flush=True)
    return finished.returncode == 0


def timed(work: Workload, device: torch.device) -> tuple[list[float], torch.Tensor]:
    """The seconds of each run of a study, and its total indices."""
    model, problem = work.torch_model(str(device)), sa.Problem.uniform(work.k)
    times = []
    for _ in range(1 + WARM_RUNS):
        began = time.perf_counter()
        # The copy waits for the device to finish.
        totals = sa.sobol(model, problem, work.n, seed=0, device=device).total_order.cpu()
        times.append(time.perf_counter() - began)
    return times, totals


def benchmark_passes(workloads: list[Workload], device: torch.device) -> bool:
    rows, failures = [], []
    for work in workloads:
        cpu_times, expected = timed(work, torch.device("cpu"))
        try:
            times, totals = timed(work, device)
        except Exception as error:  # the rest of the report is still wanted
            failures.append(f"{work.title} failed: {type(error).__name__}: {error}\n")
            continue
        figures = times[0], min(times[1:]), min(cpu_times[1:]), (totals - expected).abs().max()
        rows.append([work.title, *(f"{figure:.3g}" for figure in figures)])
        if not torch.allclose(totals, expected, rtol=0, atol=MOST_DIFFERENCE):
            failures.append(f"{work.title} failed: its total indices are not the CPU's.\n")
    header = ["Workload", "First run, s", "Warm, s", "CPU warm, s", "Largest difference in a total"]
    print_table(header, rows)
    for failure in failures:
        print(failure)
    return not failures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--device", help="such as cuda:1; by default the first GPU")
    choice.add_argument("--pretend", action="store_true", help="use the tests' pretend devices")
    args = parser.parse_args()
    if args.pretend:
        from tests.devices import kernels, pretend

        if not kernels.IS_SUPPORTED:
            sys.exit(f"torch {torch.__version__} is too old for a pretend device.")
        name, device = None, pretend.pretend_gpus()["cuda"].device
        workloads = [work._replace(n=PRETEND_N) for work in WORKLOADS]
        description = "pretend CUDA and MPS, run by the CPU: the times say nothing of a GPU"
    else:
        name = args.device or found_gpu() or sys.exit(NO_GPU.format(version=torch.__version__))
        try:
            device = torch.empty(0, device=name).device
        except (RuntimeError, AssertionError, ImportError) as error:
            sys.exit(f"--device {name} cannot be used here: {str(error).splitlines()[0]}")
        if device.type not in ("cuda", "mps"):
            sys.exit(f"--device must be a CUDA or MPS device, not {name}.")
        workloads, description = WORKLOADS, described(device)

    print("## torchsa GPU check\n")
    print_setting(description)
    verdicts = [tests_pass(name), benchmark_passes(workloads, device)]
    print("Passed." if all(verdicts) else "FAILED. Please paste all of this into a bug report.")
    sys.exit(not all(verdicts))


if __name__ == "__main__":
    main()
