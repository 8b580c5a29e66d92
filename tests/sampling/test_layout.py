"""A block's rows are the same however they lie in memory."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsa as sa
from torchsa._sampling.layout import Layout, Part

INTEGERS = {2: torch.int16, 4: torch.int32, 8: torch.int64}
PARTS = [
    [Part(0), Part(0, 1)],
    [Part(0), Part(0, 1), Part(1)],
    [Part(0), Part(0, 1), Part(1, 0), Part(1, copies=2)],
]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@settings(max_examples=40, deadline=None, derandomize=True)
@given(seed=st.integers(0, 2**32), k=st.integers(1, 8), parts=st.sampled_from(PARTS))
def test_rows_have_the_same_bits_however_they_lie_in_memory(dtype, seed, k, parts):
    random = np.random.default_rng(seed)
    groups = {}
    group_of = [groups.setdefault(label, len(groups)) for label in random.integers(2 * k, size=k)]
    layout = Layout(parts, group_of, sets=random.random((random.integers(3), len(groups))) < 0.5)
    rows = range(*sorted(random.choice(layout.rows + 1, 2, replace=False)))
    largest = torch.finfo(dtype).max
    values = torch.tensor([-largest, -1, -0.0, 0, 1e-7, 0.1, 3, largest], dtype=dtype)
    points = values[random.integers(len(values), size=(64, 2, k))]

    by_matrix = torch.empty(len(rows), 64, k, dtype=dtype).transpose(0, 1)
    by_block = torch.empty(64, len(rows) + 1, k, dtype=dtype)[:, 1:]
    layout.filler(rows, by_matrix)(points)
    layout.filler(rows, by_block)(points)
    integer = INTEGERS[dtype.itemsize]
    assert torch.equal(by_matrix.view(integer), by_block.view(integer))


@pytest.mark.parametrize("n", [64, 50])
def test_radial_steps_reach_the_model_as_the_design_has_them(n):
    problem, seen = sa.Problem.uniform(5), []
    sa.morris(lambda x: seen.append(x.clone()) or x.sum(1), problem, n, seed=1, scheme="radial")
    rows = sa.MorrisDesign(problem, n, seed=1, scheme="radial").samples()
    assert torch.equal(seen[-1].unique(dim=0), rows.unique(dim=0))
