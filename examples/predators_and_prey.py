"""The Lotka–Volterra equations, solved by torchdiffeq for many rates at once."""

import torch
from torch import Tensor
from torchdiffeq import odeint

import torchsa as sa

times = torch.linspace(0.1, 8, 80)


def populations(growth: Tensor, predation: Tensor, death: Tensor, gain: Tensor) -> Tensor:
    """`[rows, time, state]`, from 10 prey and 5 predators at time 0."""

    def rates(t: Tensor, state: Tensor) -> Tensor:
        prey, predators = state.unbind(1)
        return state * torch.stack([growth - predation * predators, gain * prey - death], 1)

    start = growth.new_tensor([10, 5]).expand(len(growth), 2)
    path = odeint(rates, start, torch.cat([times.new_zeros(1), times]), rtol=1e-5)
    return path[1:].movedim(1, 0)  # odeint puts time first


problem = sa.Problem(
    {"growth": (0.9, 1.1), "predation": (0.09, 0.11), "death": (1.3, 1.7), "gain": (0.07, 0.08)}
)
axes = {"time": times, "state": ["prey", "predators"]}
result = sa.sobol(sa.named_model(populations), problem, n=2048, seed=0, output_names=axes)
print(result)
print(result.select({"time": 0.1, "state": "prey"}).ranking())
result.plot().figure.savefig("populations.png")
