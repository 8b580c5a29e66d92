"""torchsa beside SciPy, SALib, jaxgsa and the model alone: `python -m benchmarks.peers`."""

import argparse
import sys

import numpy as np

from benchmarks.harness import Entry, Measurement, measure, side_by_side, stolen_percent
from benchmarks.report import IMAGES, print_table
from benchmarks.workloads import Workload

# Each workload's target: how many times faster than the fastest peer, or than the model alone.
TARGETS = {
    Workload((8,), 2**14): ("peer", 3),
    Workload((100,), 2**14): ("peer", 12),
    Workload((32, 128, 128, 1), 2**14): ("model", 1.15),
    Workload((1000, 128, 128, 1), 2**9): ("model", 0.3),
    Workload((20, 64, 1000), 2**12): ("peer", 5),
    Workload((50,), 2**12, second_order=True): ("peer", 12),
}
PEERS = {"SciPy": "scipy", "jaxgsa": "jaxgsa", "SALib": "salib"}
Findings = dict[Workload, dict[str, Measurement]]


def main() -> None:
    titles = "; ".join(f"{number}: {work.title}" for number, work in enumerate(TARGETS, 1))
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add, numbers = parser.add_argument, list(range(1, len(TARGETS) + 1))
    add("--device", default="cpu", help="such as cuda")
    add("--jax-python", help="a Python that has jaxgsa and psutil installed")
    add("--peers", nargs="*", choices=PEERS, default=list(PEERS), help="the libraries to time")
    add("--workloads", nargs="+", type=int, choices=numbers, default=numbers, help=titles)
    add("--cap-seconds", type=float, default=120, help="for one run of a job")
    add("--cap-gigabytes", type=float, default=16, help="for a contender's process")
    add("--chart", action="store_true", help="redraw the chart in docs/images")
    arguments = parser.parse_args()
    chosen = [list(TARGETS)[number - 1] for number in arguments.workloads]
    findings, stolen = {}, {}
    for work in chosen:
        stolen_percent()
        findings[work], stolen[work] = contend(work, arguments), f"{stolen_percent():.0f}%"
    print_table(
        ["Workload", "Contender", "Warm, s", "Cold, s", "Over torchsa", "Peak, MB", "Worst error"],
        [
            [work.title * (name == "model alone"), name, *cells(work, found, contenders["torchsa"])]
            for work, contenders in findings.items()
            for name, found in contenders.items()
        ],
    )
    print_table(
        ["Workload", "Target", "Typical", "Fastest rounds", "Met", "CPU stolen"],
        [[work.title, *verdict(work, found), stolen[work]] for work, found in findings.items()],
    )
    print("Typical: the median of the ratios within each round, and their quartiles.")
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


def cells(work: Workload, found: Measurement, ours: Measurement) -> list[str]:
    if found.cap:
        return [f"stopped: {found.cap}", "", "", "", ""]
    error = ""
    if work.is_g and found.answer:
        error = f"{np.abs(work.torch_model().total_order.numpy() - found.answer).max():.1e}"
    ratio = f"{found.warm / ours.warm:.3g}×"
    return [f"{found.warm:.3g}", f"{found.cold:.3g}", ratio, f"{found.megabytes:,.0f}", error]


def verdict(work: Workload, found: dict[str, Measurement]) -> list[str]:
    """The target's ratio in a typical round, and between the two contenders' best rounds."""
    kind, target = TARGETS[work]
    if kind == "peer":
        over, under = found.get(fastest_peer(found), Measurement()), found["torchsa"]
        aim = f"at least {target}× faster than the fastest peer"
    else:
        over, under = found["torchsa"], found["model alone"]
        aim = f"at most {target}× the model's time"
    ratios, best = over.over(under), over.best / under.best
    low, median, high = np.quantile(ratios, [0.25, 0.5, 0.75])
    is_met, is_met_at_best = (
        x >= target if kind == "peer" else x <= target for x in (median, best)
    )
    typical = f"{median:.3g}×" + f" ({low:.3g}–{high:.3g})" * (len(ratios) > 3)
    met = "yes" if is_met else "**only in the fastest rounds**" if is_met_at_best else "**no**"
    return [aim, typical, f"{best:.3g}×", met]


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
