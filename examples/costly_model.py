"""The indices of a simulator that is too slow for a million runs: first rough, then certified."""

import torchsa as sa

simulator = sa.functions.borehole()
problem = simulator.problem

# The first row of each block of a design is a plain Sobol' sample.
x = sa.SobolDesign(problem, n=256, seed=0, pairing=False).samples()[:: len(problem) + 2]
fit = sa.chaos(x, simulator(x), problem, seed=0)
print(f"FROM {len(x)} RUNS, as far as the fit can be trusted\n{fit}\n")

# These intervals hold whether or not the fit is good. Run it again, and the checkpoint answers.
certified = sa.indices(
    simulator, problem, tol=0.001, surrogate="chaos", seed=0, checkpoint="borehole.safetensors"
)
print(f"CERTIFIED by {certified.evaluations:,} runs\n{certified}")
