"""Each library's whole job: sample, evaluate, indices and intervals. It returns the totals.

The model and the problem are ready beforehand. Every peer gets the float32 model in batches of
the size that the model runs fastest at.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.harness import seconds
from benchmarks.workloads import Workload

Job = Callable[[], Any]
RESAMPLES = 100  # as in torchsa, and SALib's default


def torchsa(spec: list[Any], device: str, options: dict[str, Any] | None = None) -> Job:
    import torchsa as sa

    work, options = Workload(*spec), options or {}
    model, problem = work.torch_model(device), sa.Problem.uniform(work.k)

    def job() -> Any:
        result = sa.sobol(
            model, problem, work.n, second_order=work.second_order, seed=0, device=device, **options
        )
        for name in ["first_order", "total_order", *["second_order"] * work.second_order]:
            result.interval(name)[0].cpu()
        return result.total_order.reshape(work.k, -1)[:, 0].tolist()

    return job


def model_alone(spec: list[Any], device: str, batch: int) -> Job:
    import torch

    work = Workload(*spec)
    model, x = work.torch_model(device), torch.rand(batch, work.k, device=device)

    def job() -> None:
        for start in range(0, work.rows, batch):
            y = model(x[: work.rows - start])
        y[:1].cpu()

    return job


def best_batch(spec: list[Any], device: str) -> Job:
    """The batch size at which the model alone is fastest."""
    work = Workload(*spec)
    work = work._replace(n=min(work.n, work.n * 2**17 // work.rows))
    sizes = [2**bits for bits in range(8, 19) if 2**bits * max(work.widths) <= 2**26]

    jobs = {size: model_alone(list(work), device, size) for size in sizes if size < 2 * work.rows}
    times = [{size: seconds(job) for size, job in jobs.items()} for _ in range(5)]
    return lambda: min(jobs, key=lambda size: min(one[size] for one in times))


def numpy_form(work: Workload, device: str, batch: int) -> Callable[[np.ndarray], np.ndarray]:
    import torch

    model = work.torch_model(device)

    def run(x: np.ndarray) -> np.ndarray:
        y = torch.empty(len(x), 1 if work.is_g else work.widths[-1])
        for part, out in zip(torch.from_numpy(x).split(batch), y.split(batch), strict=True):
            out.copy_(model(part.to(device, torch.float32)).view_as(out))
        return y.numpy()

    return run


def scipy(spec: list[Any], device: str, batch: int) -> Job:
    """Without intervals, which would take SciPy many times longer."""
    from scipy import stats

    work = Workload(*spec)
    model, dists = numpy_form(work, device, batch), [stats.uniform()] * work.k

    def job() -> Any:
        result = stats.sobol_indices(func=lambda x: model(x.T).T, n=work.n, dists=dists, rng=0)
        return result.total_order.reshape(-1, work.k)[0].tolist()

    return job


def salib(spec: list[Any], device: str, batch: int) -> Job:
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    work = Workload(*spec)
    model, problem = numpy_form(work, device, batch), work.salib_problem()
    options = {"calc_second_order": work.second_order, "seed": 1}

    def job() -> Any:
        y = model(sample(problem, work.n, **options))
        results = [analyze(problem, output, num_resamples=RESAMPLES, **options) for output in y.T]
        return results[0]["ST"].tolist()

    return job


def jaxgsa(spec: list[Any], device: str, batch: int) -> Job:
    """With the model compiled by JAX, on whatever device JAX was installed for."""
    import jax
    import jax.numpy as jnp
    import jaxgsa

    work = Workload(*spec)
    a, layers = work.g_coefficients(), [] if work.is_g else work.layers()
    problem = jaxgsa.Problem.from_dict({f"x{i}": (0.0, 1.0) for i in range(work.k)})

    @jax.jit
    def model(x: Any) -> Any:
        if work.is_g:
            return ((jnp.abs(4 * x - 2) + a) / (1 + a)).prod(1)
        for weight, bias in layers[:-1]:
            x = jax.nn.relu(x @ weight.T + bias)
        return x @ layers[-1][0].T + layers[-1][1]

    def job() -> Any:
        design = jaxgsa.sobol.sample(
            problem, base_n=work.n, calc_second_order=work.second_order, seed=0, verbose=False
        )
        x = design.samples
        y = jnp.concatenate([model(x[i : i + batch]) for i in range(0, len(x), batch)])
        result = jaxgsa.sobol.analyze(design, y, n_bootstrap=RESAMPLES, key=0, verbose=False)
        jax.block_until_ready(result.ST_conf)
        return np.asarray(result.ST).reshape(-1, work.k)[0].tolist()

    return job
