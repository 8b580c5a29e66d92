"""The other methods, with intervals, beside SALib: `python -m benchmarks.methods`."""

import importlib
import warnings
from functools import partial
from typing import Any

import numpy as np

from benchmarks.contenders import Job, numpy_form
from benchmarks.harness import Entry, measure, side_by_side
from benchmarks.report import print_table, typical
from benchmarks.workloads import Workload

K, REPLICATES, CAP_SECONDS = 50, 4, 20
# n here, then SALib's sampler, its n for the same number of runs, and its analysis.
METHODS = {
    "rbd": (1024, "latin", 1024 * REPLICATES, "rbd_fast"),
    "efast": (4096, "fast_sampler", 4096 * REPLICATES, "fast"),
    "morris": (256, "morris", 256, "morris"),
}
WIDE = Workload((1000, 128, 128, 1), 2**12)


def whole_job(method: str, widths: list[int], n: int) -> Job:
    import torchsa as sa

    model = Workload(tuple(widths), n).torch_model()

    def job() -> Any:
        result = getattr(sa, method)(model, sa.Problem.uniform(widths[0]), n, seed=0)
        for name in result.quantities:
            result.interval(name)
        measure = "total_order" if method == "sobol" else None
        return result.ranking(measure, output=0).names[:10]

    return job


def salib_job(method: str, widths: list[int], n: int) -> Job:
    _, sampler, _, analyser = METHODS[method]
    sample = importlib.import_module(f"SALib.sample.{sampler}").sample
    analyze = importlib.import_module(f"SALib.analyze.{analyser}").analyze
    work = Workload(tuple(widths), n)
    model, problem = numpy_form(work, "cpu", 8192), work.salib_problem()
    warnings.simplefilter("ignore")

    def job() -> None:
        x = sample(problem, n, seed=1)
        for y in model(x).T.astype(float):
            analyze(problem, *[x] * (method != "efast"), y, seed=1)

    return job


def data_job(rows: int) -> Job:
    import torchsa as sa

    x = np.random.default_rng(0).random((rows, K), dtype=np.float32)
    y = x[:, 0] + 2 * x[:, 1] * x[:, 2]
    return lambda: sa.from_data(x, y, seed=0).interval("first_order")[0].tolist()


def main() -> None:
    ours, theirs = (
        partial(Entry, f"benchmarks.methods:{job}") for job in ("whole_job", "salib_job")
    )
    rows = []
    for method, (n, _, their_n, _) in METHODS.items():
        for outputs in (1, 100):
            widths = K, 64, outputs
            jobs = {
                "ours": ours([method, widths, n]),
                "theirs": theirs([method, widths, their_n], cap_seconds=CAP_SECONDS),
            }
            one, other = side_by_side(jobs).values()
            ratio = f"over {CAP_SECONDS / one.warm:.0f}×" if other.cap else typical(other.over(one))
            rows.append(
                [
                    method,
                    outputs,
                    f"{one.warm:.3g}",
                    other.cap or f"{other.warm:.3g}",
                    ratio,
                    f"{one.megabytes:.0f}",
                ]
            )
    print_table(
        ["Method", "Outputs", "torchsa, s", "SALib, s", "Faster", "torchsa's peak, MB"], rows
    )

    found = side_by_side({name: ours([name, WIDE.widths, WIDE.n]) for name in ("sobol", "dgsm")})
    print_table(
        ["Method", "Seconds", "Top ten factors"],
        [[name, f"{one.warm:.3g}", " ".join(one.answer)] for name, one in found.items()],
    )
    sizes = {
        rows: measure("benchmarks.methods:data_job", rows, rounds=3)
        for rows in (250_000, 500_000, 1_000_000)
    }
    print_table(
        ["Rows", "Seconds", "Peak above the data, MB"],
        [[f"{rows:,}", f"{one.warm:.3g}", f"{one.megabytes:.0f}"] for rows, one in sizes.items()],
    )


if __name__ == "__main__":
    main()
