"""Train a network to fit its data while ignoring one factor, by penalising its total index."""

import torch
from torch import nn

import torchsa as sa

problem = sa.Problem(dict.fromkeys(["skill", "effort", "postcode"], (-1, 1)))
torch.manual_seed(0)
x = 2 * torch.rand(512, 3) - 1
y = x[:, 0] + x[:, 0] * x[:, 1] + 0.7 * x[:, 2]

postcode_total = {}
for penalty in (0, 5):
    network = nn.Sequential(nn.Linear(3, 32), nn.Tanh(), nn.Linear(32, 1), nn.Flatten(0))
    optimizer = torch.optim.Adam(network.parameters(), lr=0.03)
    for step in range(150):
        loss = (network(x) - y).square().mean()
        if penalty:
            indices = sa.sobol(network, problem, n=64, seed=step, differentiable=True)
            loss = loss + penalty * indices.total_order[2]
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    postcode_total[penalty] = float(sa.sobol(network, problem, seed=0).total_order[2])
    print(f"penalty {penalty}: the postcode's total index is {postcode_total[penalty]:.3f}")
