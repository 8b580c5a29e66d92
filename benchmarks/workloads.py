"""The models that are timed, as float32 arrays, so that torch and JAX run the same ones."""

import itertools
from typing import Any, NamedTuple

import numpy as np


class Workload(NamedTuple):
    """The G function if `widths` is only k, else a ReLU network. Factors are uniform on (0, 1)."""

    widths: tuple[int, ...]
    n: int
    second_order: bool = False

    @property
    def k(self) -> int:
        return self.widths[0]

    @property
    def is_g(self) -> bool:
        return len(self.widths) == 1

    @property
    def rows(self) -> int:
        return self.n * (self.k * (1 + self.second_order) + 2)

    @property
    def title(self) -> str:
        model = f"G, k={self.k}" if self.is_g else "Net " + "→".join(map(str, self.widths))
        return f"{model}{', second order' * self.second_order}, n=2^{self.n.bit_length() - 1}"

    def g_coefficients(self) -> np.ndarray:
        return np.array([0, 1, 4.5, 9, *[99] * self.k], dtype=np.float32)[: self.k]

    def layers(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Weights `[out, in]` and biases. A few inputs matter much more than the rest."""
        random = np.random.default_rng(0)
        layers = [
            (random.normal(size=(out, into)) / into**0.5, random.normal(size=out) / 10)
            for into, out in itertools.pairwise(self.widths)
        ]
        importance = random.permutation(1 / np.arange(1, self.k + 1) ** 0.75)
        layers[0] = layers[0][0] * importance / importance.std(), layers[0][1]
        return [(weight.astype(np.float32), bias.astype(np.float32)) for weight, bias in layers]

    def torch_model(self, device: str = "cpu") -> Any:
        import torch

        import torchsa as sa

        if self.is_g:
            return sa.functions.g(self.g_coefficients())
        modules: list[torch.nn.Module] = []
        for weight, bias in self.layers():
            linear = torch.nn.Linear(*weight.shape[::-1])
            linear.load_state_dict({"weight": torch.tensor(weight), "bias": torch.tensor(bias)})
            modules += [linear, torch.nn.ReLU()]
        return torch.nn.Sequential(*modules[:-1]).to(device).eval().requires_grad_(False)

    def salib_problem(self) -> dict[str, Any]:
        names = [f"x{i}" for i in range(self.k)]
        return {"num_vars": self.k, "names": names, "bounds": [[0, 1]] * self.k}


WORKLOADS = [
    Workload((8,), 2**14),
    Workload((100,), 2**14),
    Workload((32, 128, 128, 1), 2**14),
    Workload((1000, 128, 128, 1), 2**9),
    Workload((20, 64, 1000), 2**12),
    Workload((50,), 2**12, second_order=True),
]
