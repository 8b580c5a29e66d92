"""Where a convolutional network looks to tell a handwritten 3 from an 8."""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn import functional

import torchsa as sa

digits = load_digits()
is_used = (digits.target == 3) | (digits.target == 8)
images = torch.tensor(digits.images[is_used] / 16, dtype=torch.float32)[:, None]
is_eight = torch.tensor(digits.target[is_used] == 8, dtype=torch.float32)

torch.manual_seed(0)
network = nn.Sequential(nn.Conv2d(1, 4, 3, padding=1), nn.ReLU(), nn.Flatten(), nn.Linear(256, 1))
optimizer = torch.optim.Adam(network.parameters(), lr=0.02, weight_decay=0.01)
for _ in range(100):
    optimizer.zero_grad()
    functional.binary_cross_entropy_with_logits(network(images)[:, 0], is_eight).backward()
    optimizer.step()

# Noise on one image, with an index for each patch of 2 by 2 pixels.
problem = sa.Problem({"noise": sa.Field(sa.Normal(0, 0.1), shape=(1, 8, 8), patch=2)})
model = sa.named_model(lambda noise: network(images[0] + noise))
result = sa.indices(model, problem, seed=0)
print(result)
result.plot().figure.savefig("patches.png")
