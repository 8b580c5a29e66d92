"""Train a small network on the borehole simulator, and check that both have the same indices."""

import torch
from torch import Tensor, nn

import torchsa as sa


class Surrogate(nn.Module):
    def __init__(self, x: Tensor, y: Tensor) -> None:
        super().__init__()
        self.x_mean, self.x_std, self.y_mean, self.y_std = x.mean(0), x.std(0), y.mean(), y.std()
        self.layers = nn.Sequential(
            nn.Linear(x.shape[1], 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 1)
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.layers((x - self.x_mean) / self.x_std)[:, 0] * self.y_std + self.y_mean


simulator = sa.functions.borehole()
problem = simulator.problem

# The first row of each block of a design is a plain Sobol' sample.
x = sa.SobolDesign(problem, n=512, seed=1).samples()[:: len(problem) + 2]
y = simulator(x)

torch.manual_seed(0)
network = Surrogate(x, y)
optimizer = torch.optim.Adam(network.parameters(), lr=0.01)
for _ in range(500):
    optimizer.zero_grad()
    ((network(x) - y) / y.std()).square().mean().backward()
    optimizer.step()

# Say how accurate the indices must be, and the study finds its own size.
of_simulator = sa.indices(simulator, problem, tol=0.002, seed=0)
of_network = sa.indices(network, problem, tol=0.002, seed=0)
gap = (of_network.total_order - of_simulator.total_order).abs().max()

print(f"THE SIMULATOR: water flow through a borehole\n{of_simulator}\n")
print(f"THE NETWORK, trained on {len(x)} of its runs\n{of_network}\n")
print(f"The total indices differ by at most {gap:.4f}.")
