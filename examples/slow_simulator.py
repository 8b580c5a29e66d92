"""A stochastic simulator, a run at a time on two processes, in a study that survives a kill."""

import random

import torchsa as sa


def mean_wait(arrivals, service, counters, seed):
    """Of 200 customers who queue for the first free counter."""
    generator = random.Random(seed)
    now, waited, free_at = 0.0, 0.0, [0.0] * counters
    for _ in range(200):
        now += generator.expovariate(arrivals)
        start = max(now, min(free_at))
        free_at[free_at.index(min(free_at))] = start + generator.expovariate(1 / service)
        waited += start - now
    return waited / 200


problem = sa.Problem(
    {"arrivals": (2, 3), "service": (1, 1.5), "counters": sa.Integer(2, 4), "seed": sa.Seed()}
)
model = sa.simulator(mean_wait, workers=2)
budget = {"tol": None, "max_evaluations": 2000}
result = sa.indices(model, problem, noisy=True, **budget, seed=0, checkpoint="queue.safetensors")
print(result)
