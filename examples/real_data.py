"""What a network learns of disease progression, beside what the data alone show.

The data are 442 diabetes patients from Efron, Hastie, Johnstone and Tibshirani (2004), "Least
angle regression", as scikit-learn ships them.
"""

import warnings

import torch
from sklearn.datasets import load_diabetes
from torch import nn

import torchsa as sa

data = load_diabetes()
x, y = (torch.tensor(values, dtype=torch.float32) for values in (data.data, data.target))
x, y = (x - x.mean(0)) / x.std(0), (y - y.mean()) / y.std()

torch.manual_seed(0)
network = nn.Sequential(nn.Linear(10, 16), nn.Tanh(), nn.Linear(16, 1), nn.Flatten(0))
optimizer = torch.optim.Adam(network.parameters(), lr=0.01, weight_decay=0.02)
for _ in range(400):
    optimizer.zero_grad()
    (network(x) - y).square().mean().backward()
    optimizer.step()

# Some blood measures are strongly correlated, so the network's inputs are drawn with a copula. In
# both tables a first-order index then includes what a measure tells of the others.
problem = sa.Problem.from_data(x, names=data.feature_names, dependence="copula")
of_network = sa.indices(network, problem, tol=0.02, seed=0)
with warnings.catch_warnings(action="ignore"):  # the one on correlation is also under the table
    of_data = sa.from_data(x, y, names=data.feature_names, seed=0)

print(f"THE NETWORK\n{of_network}\n\n{of_network.ranking()}\n\nTHE DATA\n{of_data}")

# The network predicts only part of the data's variance, so its shares are of a smaller whole.
rescaled = of_network.first_order * of_network.variance / of_data.variance
gap = (rescaled - of_data.first_order).abs().max()
print(f"\nAs shares of the data's variance, the two differ by at most {gap:.2f}.")
