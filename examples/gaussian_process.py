"""Indices from a Gaussian process that has seen 15 runs, with intervals that admit as much."""

import gpytorch
import torch

import torchsa as sa

torch.manual_seed(1)
problem = sa.Problem.uniform(3)


def truth(x):
    return torch.sin(5 * x[:, 0]) + 2 * x[:, 1] ** 2 + 2 * x[:, 0] * x[:, 2]


class GP(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        noise = torch.full_like(y, 1e-4)
        super().__init__(x, y, gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise))
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(ard_num_dims=3))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))


x = torch.rand(15, 3, dtype=torch.float64)
y = truth(x) - truth(x).mean()
gp = GP(x, y).double()
evidence = gpytorch.mlls.ExactMarginalLogLikelihood(gp.likelihood, gp)
optimizer = torch.optim.Adam(gp.parameters(), lr=0.1)
for _ in range(100):
    optimizer.zero_grad()
    (-evidence(gp(x), y)).backward()
    optimizer.step()
gp.eval().requires_grad_(False)

# Draw 64 functions from the posterior, once: each is the interpolant of a draw at the anchors.
anchors = torch.rand(256, 3, dtype=torch.float64)
weights = gp.kernel(anchors).add_jitter(1e-6).solve(gp(anchors).sample(torch.Size([64])).T)

draws = sa.ensemble(lambda x: gp.kernel(x, anchors) @ weights, axis=1)

options = {"n": 1024, "estimator": "fitted", "dtype": torch.float64, "seed": 0}
of_draws = sa.sobol(draws, problem, **options)
of_mean = sa.sobol(lambda x: gp(x).mean, problem, **options)
of_truth = sa.indices(truth, problem, tol=0.001, seed=0)
print(of_draws)
print("The posterior mean alone:", *of_mean.interval("total_order"), sep="\n")
print("The true total indices:", of_truth.total_order)
of_draws.plot().figure.savefig("gaussian_process.png")
