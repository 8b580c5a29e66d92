"""Small studies that between them use every method. Each is a function of the device."""

import torch
from scipy import stats
from torch import distributions, nn

import torchsa as sa

FACTORS = {"a": (0, 1), "b": sa.Normal(1, 0.5), "c": sa.LogNormal(0, 0.3), "d": sa.Beta(2, 5)}
SINGLES = sa.Problem(FACTORS)
GROUPED = sa.Problem(FACTORS | {"e": sa.Integer(0, 2)}, groups={"g": ["a", "e"]})
SMOOTH = [
    sa.Gamma(2, 0.5),
    sa.LogUniform(0.1, 2),
    sa.Triangular(0, 0.2, 1),
    sa.TruncatedNormal(0, 1, -1, 2),
    sa.Weibull(1.5),
    stats.logistic(0, 0.3),
    distributions.Laplace(0.0, 0.3),
    distributions.TransformedDistribution(
        distributions.Normal(0.0, 1.0), distributions.SigmoidTransform()
    ),
]
STEPPED = [
    sa.Constant(1),
    sa.Integer(0, 2),
    sa.Categorical([0, 1, 3], [0.2, 0.3, 0.5]),
    sa.Empirical([0.1, 0.4, 0.5, 1.7]),
    stats.poisson(2),
    distributions.Bernoulli(0.3),
]
EVERY_SMOOTH = sa.Problem(FACTORS | {f"x{i}": each for i, each in enumerate(SMOOTH)})
EVERY_KIND = sa.Problem(FACTORS | {f"x{i}": each for i, each in enumerate(SMOOTH + STEPPED)})


BY_NAME = sa.Problem({"u": sa.Field(sa.Normal(0, 1), (2, 2), patch=(1, 2)), "n": sa.Integer(1, 3)})
by_name = sa.named_model(lambda u, n: {"sum": u.sum((1, 2)) * n, "row": u[:, 0] + u[:, 1]})


def model(x):
    return torch.stack([x[:, 0] * x[:, 1] + x[:, 2] ** 2, (x.mean(1) * 1.5).exp()], 1)


def field(x):
    """Outputs `[rows, 8, 5]`."""
    times = torch.linspace(0.5, 2, 40, device=x.device, dtype=x.dtype)
    return ((x[:, :1] * times).sin() + x[:, 1:2] * x[:, 2:3] / times).view(-1, 8, 5)


def failing(x):
    return model(x).masked_fill(x[:, :1] > 0.97, torch.nan)


def seeded(module):
    generator = torch.Generator().manual_seed(0)
    for weights in module.parameters():
        nn.init.normal_(weights, std=weights.shape[-1] ** -0.5, generator=generator)
    return module


def network(device, k=4, width=16, outputs=2):
    layers = nn.Linear(k, width), nn.Tanh(), nn.Linear(width, outputs)
    return seeded(nn.Sequential(*layers)).to(device)


def of_function(method, function=model, problem=SINGLES, n=64, **options):
    def study(device):
        def placed(x):
            assert x.device == device
            return function(x)

        return method(placed, problem, n=n, seed=0, device=device, **options)

    return study


def of_network(method, problem=SINGLES, outputs=2, **options):
    """The device is not named: it is the module's."""
    k = len(problem)
    return lambda device: method(network(device, k, 16, outputs), problem, 64, seed=0, **options)


def of_design(kind, function=model, **options):
    def study(device):
        design = kind(SINGLES, seed=0)
        x = design.samples(device=device)
        assert x.device == device
        return design.analyze(function(x), **options)

    return study


def of_samples(device):
    x = sa.SobolDesign(SINGLES, 64, seed=0).samples().to(device)
    return sa.SobolDesign.from_samples(SINGLES, x).analyze(model(x))


def of_data(function=model, x_on_host=False, **options):
    def study(device):
        x = torch.rand(300, 4, generator=torch.Generator().manual_seed(0))
        x[:, 3] = (3 * x[:, 3]).floor()
        y = function(x).to(device)
        return sa.from_data(x if x_on_host else x.to(device), y, seed=0, **options)

    return study


def of_chaos(device):
    x = torch.rand(64, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    x[:, 2] = (3 * x[:, 2]).floor()
    y = torch.stack([x[:, 0] * x[:, 1] + x[:, 2] ** 2, x[:, 0] ** 3], 1)
    return sa.chaos(x.float().to(device), y.float().to(device), categorical=[2], seed=0)


def of_surrogate(surrogate):
    def study(device):
        options = {"tol": None, "max_evaluations": 600, "seed": 0, "device": device}
        cheap = surrogate or (lambda x: model(x) + x[:, 3:] / 100)
        return sa.indices(model, SINGLES, surrogate=cheap, **options)

    return study


def of_measure(method):
    def study(device):
        x = torch.rand(100, 4, generator=torch.Generator().manual_seed(0))
        x[:, 3] = (3 * x[:, 3]).floor()
        y = failing(x).to(device)
        return method(x.to(device), y, categorical=[3], seed=0, on_invalid="drop")

    return study


def of_factors_from_the_device(device):
    x = torch.rand(50, 2, generator=torch.Generator().manual_seed(0)).to(device)
    given = sa.Problem.from_data(x).distributions
    normal = distributions.Normal(x[0, 0], x[0, 1])
    problem = sa.Problem({"a": given[0], "b": given[1], "c": normal, "d": x[1].sort().values})
    return sa.sobol(model, problem, 64, seed=0, device=device)


def of_numpy_code(device):
    wrapped = sa.numpy_model(lambda x: x[:, 0] * x[:, 1] + x[:, 2])
    return sa.sobol(wrapped, SINGLES, 64, seed=0, device=device)


def of_ensemble(device):
    members = [network(device, width=width) for width in (8, 16)]
    return sa.sobol(sa.ensemble(members), SINGLES, 64, seed=0)


def of_simulator(device):
    wrapped = sa.simulator(lambda a, b, c, d: a * b + c)
    return sa.sobol(wrapped, SINGLES, 16, seed=0, device=device)


def by_default(device):
    with torch.device(device):
        return sa.sobol(model, SINGLES, 64, seed=0)


def sobol(**options):
    return of_function(sa.sobol, **options)


def of_indices(problem=SINGLES, **options):
    def study(device):
        net = network(device, len(problem))
        return sa.indices(net, problem, tol=None, seed=0, **{"max_evaluations": 3000} | options)

    return study


def of_noisy_model(device):
    problem = sa.Problem(FACTORS | {"seed": sa.Seed()})
    options = {"tol": None, "max_evaluations": 3000, "seed": 0, "device": device}
    return sa.indices(lambda x: model(x[:, :4]) + x[:, 4:] % 7 / 7, problem, noisy=True, **options)


def of_rows(device):
    x = torch.rand(50, 4, generator=torch.Generator().manual_seed(0)).to(device)
    problem = sa.Problem.from_data(x, groups={"g": ["x1", "x3"]}, dependence="rows")
    return sa.sobol(model, problem, 64, seed=0, device=device)


def correlated(*pairs, **options):
    copula = sa.GaussianCopula({tuple(pair): 0.4 for pair in pairs})
    return sa.Problem(FACTORS, dependence=copula, **options)


def above_two(y):
    return y[:, 0] > 2


DROP = {"function": failing, "on_invalid": "drop"}
STUDIES = {
    "sobol": sobol(),
    "sobol_groups": sobol(problem=GROUPED, subsets=[["g", "b"]]),
    "sobol_pairs": sobol(second_order=True, pair_totals=True),
    "sobol_totals_only": sobol(totals_only=True, replicates=4),
    "sobol_estimators": sobol(estimator=["owen", "martinez"], centered=False, triplet="BA"),
    "sobol_winding": sobol(scheme="winding", resamples=2, sampler="monte_carlo"),
    "sobol_log": sobol(function=lambda x: model(x).exp(), transform="log"),
    "sobol_latin_hypercube": sobol(sampler="latin_hypercube"),
    "sobol_rank": sobol(transform="rank", scramble=False, pairing=False),
    "sobol_small_calls": sobol(n=4, batch_size=4),
    "sobol_many_outputs": sobol(function=field),
    "sobol_boolean_outputs": sobol(function=lambda x: x[:, 0] > x[:, 3]),
    "sobol_every_distribution": sobol(problem=EVERY_KIND),
    "sobol_drop": sobol(**DROP),
    "sobol_tol": sobol(tol=0.15),
    "sobol_network": of_network(sa.sobol, shortcut=False),
    "sobol_shortcut": of_network(sa.sobol, GROUPED, shortcut=True, second_order=True),
    "sobol_shortcut_many_outputs": of_network(sa.sobol, outputs=300, shortcut=True),
    "sobol_factors_from_the_device": of_factors_from_the_device,
    "sobol_numpy_code": of_numpy_code,
    "sobol_by_name": lambda device: sa.sobol(by_name, BY_NAME, 64, seed=0, device=device),
    "sobol_selected": lambda device: sobol(function=field)(device).select(slice(2, 5)),
    "sobol_default_device": by_default,
    "sobol_design": of_design(sa.SobolDesign),
    "sobol_design_drop": of_design(sa.SobolDesign, **DROP),
    "sobol_from_samples": of_samples,
    "sobol_fitted": sobol(problem=EVERY_KIND, estimator="fitted", **DROP),
    "sobol_design_fitted": of_design(sa.SobolDesign, estimator="fitted"),
    "indices": of_indices(GROUPED),
    "indices_in_stages": of_indices(sa.Problem.uniform(70), rtol=0.9, max_evaluations=120_000),
    "indices_noisy": of_noisy_model,
    "sobol_ensemble": of_ensemble,
    "sobol_simulator": of_simulator,
    "indices_dependent": of_indices(correlated("ab", "bc", "cd")),
    "indices_dependent_groups": of_indices(correlated("ab", "bc", groups={"g": ["a", "b"]})),
    "sobol_dependent_groups": sobol(problem=correlated("ab", groups={"g": ["a", "b"]})),
    "sobol_dependent_rows": of_rows,
    "shapley": of_network(sa.shapley, GROUPED),
    "shapley_dependent": of_function(sa.shapley, problem=correlated("ab", "bc"), **DROP),
    "shapley_design": of_design(sa.ShapleyDesign),
    "indices_surrogate": of_surrogate(None),
    "indices_chaos": of_surrogate("chaos"),
    "morris": of_function(sa.morris, problem=GROUPED),
    "morris_every_distribution": of_function(sa.morris, problem=EVERY_KIND),
    "morris_radial": of_function(sa.morris, scheme="radial", **DROP),
    "morris_network": of_network(sa.morris),
    "morris_design": of_design(sa.MorrisDesign),
    "dgsm": of_network(sa.dgsm),
    "dgsm_forward": of_function(sa.dgsm, function=field, mode="forward"),
    "dgsm_reverse": of_function(sa.dgsm, problem=EVERY_SMOOTH, mode="reverse"),
    "dgsm_differences": of_function(sa.dgsm, mode="finite_differences"),
    "rbd": of_function(sa.rbd, n=256),
    "rbd_design": of_design(sa.RBDDesign),
    "fast": of_function(sa.fast, n=None),
    "fast_design": of_design(sa.FASTDesign),
    "efast": of_function(sa.efast, n=None),
    "efast_design": of_design(sa.EFASTDesign),
    "from_data": of_data(categorical=[3]),
    "from_data_easi": of_data(method="easi", x_on_host=True),
    "from_data_ranks": of_data(method="ranks", **DROP),
    "chaos": of_chaos,
    "delta": of_measure(sa.delta),
    "pawn": of_measure(sa.pawn),
    "hsic": of_measure(sa.hsic),
    "transport": of_measure(sa.transport),
    "factor_mapping": of_function(sa.factor_mapping, n=512, region=above_two),
    "fixing_error": of_function(sa.fixing_error, problem=GROUPED, values={"d": 0.25}),
    "factor_fixing": of_function(sa.factor_fixing, n=256, budget=0.1),
    "variance_cutting": of_function(sa.variance_cutting, problem=GROUPED, n=256, target=0.5),
    "anova_components": of_function(
        sa.anova_components, problem=GROUPED, pairs=[("a", "e")], points=4
    ),
    "output_distribution": of_function(sa.output_distribution, n=512, thresholds=[2]),
}
