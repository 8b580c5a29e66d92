"""Which pixels does a network look at? A study of 1,024 factors, then of the few that matter."""

import torch
from torch import nn

import torchsa as sa

torch.manual_seed(0)
network = nn.Sequential(nn.Linear(32 * 32, 64), nn.Tanh(), nn.Linear(64, 1))
row, column = torch.meshgrid(torch.arange(32), torch.arange(32), indexing="ij")
spot = torch.exp(-((row - 10) ** 2 + (column - 20) ** 2) / 18)
with torch.no_grad():
    network[0].weight *= 10 * spot.flatten() + 0.02

problem = sa.Problem.uniform(32 * 32)
result = sa.indices(network, problem, tol=0.005, seed=0)
print(result)

fixing = sa.factor_fixing(network, problem, n=512, budget=0.02, seed=0)
print(f"\n{fixing}")

result.plot("map", shape=(32, 32)).figure.savefig("pixels.png")
