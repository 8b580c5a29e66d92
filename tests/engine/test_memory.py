"""A finished study gives its memory back at once."""

import gc

import pytest
import torch
from torch import nn

import torchsa as sa

PROBLEM = sa.Problem.uniform(40)
STUDIES = {
    "sobol": (sa.sobol, {}),
    "pairs": (sa.sobol, {"second_order": True, "pair_totals": True}),
    "subsets": (sa.sobol, {"subsets": [PROBLEM.names[:2]]}),
    "ranks": (sa.sobol, {"transform": "rank"}),
    "tolerance": (sa.sobol, {"tol": 1.0}),
    "fitted": (sa.sobol, {"estimator": "fitted"}),
    "indices": (lambda *args, n, **options: sa.indices(*args, **options), {"tol": 0.05}),
    "morris": (sa.morris, {}),
    "rbd": (sa.rbd, {}),
    "efast": (sa.efast, {"n": 4096}),
    "dgsm": (sa.dgsm, {}),
    "components": (sa.anova_components, {"factors": PROBLEM.names[:1]}),
    "distribution": (sa.output_distribution, {}),
    "fixing": (sa.factor_fixing, {"budget": 0.1}),
    "mapping": (sa.factor_mapping, {"region": lambda y: y > 0}),
    "cutting": (sa.variance_cutting, {"target": 0.5}),
}


@pytest.mark.parametrize("study", STUDIES)
def test_no_tensor_waits_for_the_garbage_collector(study):
    method, options = STUDIES[study]
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(40, 8), nn.Tanh(), nn.Linear(8, 1, bias=False), nn.Flatten(0))

    def run():
        method(net, PROBLEM, seed=0, **{"n": 256} | options)

    run()  # lazy imports leave cycles of their own
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        run()
        gc.collect()
        assert not [each.shape for each in gc.garbage if type(each) is torch.Tensor]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
