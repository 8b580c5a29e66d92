"""An epidemic over time: the infection equations of Saltelli et al. (2008), section 4.8.

dI/dt = (γkS − r − δ) I and dS/dt = −γkIS + bS + m, for a village of 1,000 with one case.
"""

import torch
from torch import Tensor

import torchsa as sa

problem = sa.Problem(
    {
        "gamma": (0, 1),  # the chance that a contact infects
        "k": sa.Beta(2, 7),  # contacts
        "r": (0, 1),  # recoveries
        "delta": (0, 1),  # deaths
        "b": (0, 0.05),  # births
        "m": (0, 20),  # migration
    }
)
times = torch.logspace(-3, 0.7, 401)


def infected(x: Tensor) -> Tensor:
    """The number of cases at every tenth time. Exponential steps keep I and S positive."""
    gamma, k, r, delta, b, m = x.T
    cases, susceptible, curve = torch.ones_like(k), torch.full_like(k, 1000), []
    for step in times.diff(prepend=times.new_zeros(1)):
        new = -susceptible * torch.expm1(-gamma * k * cases * step)
        cases = (cases + new) * torch.exp(-(r + delta) * step)
        susceptible = (susceptible - new) * torch.exp(b * step) + m * step
        curve.append(cases)
    return torch.stack(curve[::10], dim=1)


result = sa.sobol(infected, problem, n=2**15, seed=0)
print(result)

axes = result.plot("time", times=times[::10])
axes.set_xscale("log")
axes.figure.savefig("infection.png")
