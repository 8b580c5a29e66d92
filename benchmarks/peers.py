"""torchsa beside SciPy, SALib, jaxgsa and the model alone: `python -m benchmarks.peers`."""

import argparse
import sys

import numpy as np

from benchmarks.harness import Entry, Measurement, measure, side_by_side, stolen_percent
from benchmarks.report import IMAGES, print_table, typical
from benchmarks.workloads import WORKLOADS, Workload

PEERS = {"SciPy": "scipy", "jaxgsa": "jaxgsa", "SALib": "salib"}
Findings = dict[Workload, dict[str, Measurement]]


def main() -> None:
    titles = "; ".join(f"{number}: {work.title}" for number, work in enumerate(WORKLOADS, 1))
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add, numbers = parser.add_argument, list(range(1, len(WORKLOADS) + 1))
    add("--device", default="cpu", help="such as cuda")
    add("--jax-python", help="a Python that has jaxgsa and psutil installed")
    add("--peers", nargs="*", choices=PEERS, default=list(PEERS), help="the libraries to time")
    add("--workloads", nargs="+", type=int, choices=numbers, default=numbers, help=titles)
    add("--cap-seconds", type=float, default=120, help="for one run of a job")
    add("--cap-gigabytes", type=float, default=16, help="for a contender's process")
    add("--chart", action="store_true", help="redraw the chart in docs/images")
    arguments = parser.parse_args()
    chosen = [WORKLOADS[number - 1] for number in arguments.workloads]
    findings, stolen = {}, {}
    for work in chosen:
        stolen_percent()
        findings[work], stolen[work] = contend(work, arguments), f"{stolen_percent():.0f}%"
    print_table(
        ["Workload", "Contender", "Warm, s", "Cold, s", "Peak, MB", "Worst error"],
        [
            [work.title * (name == "model alone"), name, *cells(work, found)]
            for work, contenders in findings.items()
            for name, found in contenders.items()
        ],
    )
    print_table(
        [
            "Workload",
            "Fastest peer",
            "Its time over ours",
            "Ours over the model alone",
            "CPU stolen",
        ],
        [[work.title, *ratios(found), stolen[work]] for work, found in findings.items()],
    )
    print("Each ratio is the median of those within each round, with their quartiles.")
    if arguments.chart:
        draw(findings)


def contend(work: Workload, arguments: argparse.Namespace) -> dict[str, Measurement]:
    def entry(job: str, *more: object) -> Entry:
        return Entry(
            f"benchmarks.contenders:{job}",
            [work, arguments.device, *more],
            arguments.jax_python if job == "jaxgsa" else sys.executable,
            arguments.cap_seconds,
            arguments.cap_gigabytes,
        )

    print(work.title, file=sys.stderr)
    batch = measure("benchmarks.contenders:best_batch", work, arguments.device).answer
    unable = ["SciPy"] * work.second_order + ["jaxgsa"] * (not arguments.jax_python)
    entries = {"model alone": entry("model_alone", batch), "torchsa": entry("torchsa")}
    if not work.is_g:
        entries["torchsa, shortcut=False"] = entry("torchsa", {"shortcut": False})
    entries |= {name: entry(PEERS[name], batch) for name in arguments.peers if name not in unable}
    return side_by_side(entries)


def cells(work: Workload, found: Measurement) -> list[str]:
    if found.cap:
        return [f"stopped: {found.cap}", "", "", ""]
    error = ""
    if work.is_g and found.answer:
        error = f"{np.abs(work.torch_model().total_order.numpy() - found.answer).max():.1e}"
    return [f"{found.warm:.3g}", f"{found.cold:.3g}", f"{found.megabytes:,.0f}", error]


def ratios(found: dict[str, Measurement]) -> list[str]:
    ours, peer = found["torchsa"], fastest_peer(found)
    lead = found.get(peer, Measurement()).over(ours)
    return [peer, typical(lead), typical(ours.over(found["model alone"]))]


def fastest_peer(found: dict[str, Measurement]) -> str:
    peers = {name: one.warm for name, one in found.items() if name in PEERS and not one.cap}
    return min(peers, key=peers.__getitem__, default="")


def draw(findings: Findings) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4), layout="constrained")
    axes = figure.subplots()
    for name, marker in zip(["torchsa", "model alone", *PEERS], "o|sD^", strict=True):
        seconds = [found.get(name, Measurement()).warm for found in findings.values()]
        axes.semilogx(seconds, range(len(findings)), marker, markersize=9, mew=2, label=name)
    axes.set_yticks(range(len(findings)), [work.title for work in findings])
    axes.set(xlabel="seconds for the whole job, warm", ylim=(len(findings) - 0.5, -0.5))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(IMAGES / "performance.png", dpi=100)


if __name__ == "__main__":
    main()
