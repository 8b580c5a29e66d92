import numpy as np
import pytest
import torch

import torchsa as sa

L = sa.functions.linear([1, 2, 0], sa.Problem.uniform(3))
DESIGNS = {
    "sobol": lambda problem, seed: sa.SobolDesign(problem, 256, seed),
    "morris": lambda problem, seed: sa.MorrisDesign(problem, 128, seed),
    "rbd": lambda problem, seed: sa.RBDDesign(problem, 512, seed),
    "fast": lambda problem, seed: sa.FASTDesign(problem, 1024, seed),
    "efast": lambda problem, seed: sa.EFASTDesign(problem, 257, seed),
}


def outputs(design, f=L):
    return f(design.samples(dtype=torch.float64))


def finishing_order(runs, seed):
    return (np.arange(runs) + 4 * np.random.default_rng(seed).random(runs)).argsort()


@pytest.mark.parametrize("method", DESIGNS)
def test_common_faults_are_refused_and_ids_mend_them(method):
    design = DESIGNS[method](L.problem, 0)
    y, runs = outputs(design), design.evaluations
    expected = design.analyze(y, run_ids=range(runs))
    assert expected.notes == ()
    for order, how in [
        (np.random.default_rng(0).permutation(runs), "shuffled"),
        (np.arange(1, runs + 1).astype(str).argsort(), "sorted by file name"),
        (np.arange(runs).astype(str).argsort(), "sorted by file name"),
        (y.argsort().numpy(), "sorted by size"),
        (np.arange(runs)[::-1].copy(), "reversed"),
    ]:
        with pytest.raises(ValueError, match=f"do not follow.*look {how}"):
            design.analyze(y[order])
        assert str(design.analyze(y[order], run_ids=order + 1001)) == str(expected)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("n", [128, 256, 2048])
@pytest.mark.parametrize("kind", [sa.SobolDesign, sa.MorrisDesign, sa.RBDDesign])
def test_outputs_in_finishing_order_are_refused(kind, n, seed):
    design = kind(L.problem, n, seed)
    with pytest.raises(ValueError, match="do not follow"):
        design.analyze(outputs(design)[finishing_order(design.evaluations, seed)])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", DESIGNS)
@pytest.mark.parametrize(
    "f",
    [
        lambda x: x.sum(1) > 2.7,
        lambda x: (x - 0.5).prod(1),
        lambda x: x[:, 0].sin() ** 2 + x[:, 0].cos() ** 2,
        lambda x: (40 * x[:, 0]).sin(),
        lambda x: torch.stack([x.amax(1), torch.arange(len(x)).double().square().sin()], 1),
    ],
    ids=["rare", "interaction", "round-off", "waves", "beside noise"],
)
def test_outputs_in_order_pass_with_a_note(method, f):
    for seed in range(3):
        design = DESIGNS[method](L.problem, seed)
        assert "order is unchecked" in design.analyze(outputs(design, f)).notes[-1]


@pytest.mark.parametrize(
    ("ids", "message"),
    [
        ([0, 1, 2, 3, 4, 4], "run id 4 at position 5 is repeated. Missing run ids: 5"),
        ([1, 2, 3, 4, 5, 6.5], "6.5 at position 5 is not a whole number"),
        ([0, 1, 2], "one whole number for each of the 6 outputs"),
        (list("abcdef"), "one whole number"),
    ],
)
def test_faulty_run_ids(ids, message):
    design = sa.MorrisDesign(sa.Problem.uniform(2), 2, 0)
    with pytest.raises(ValueError, match=message):
        design.analyze(torch.arange(6.0), run_ids=ids)


def test_run_ids_may_be_file_names():
    design = sa.MorrisDesign(sa.Problem.uniform(2), 10, seed=0)
    order = np.random.default_rng(0).permutation(design.evaluations)
    y = design.samples().numpy()[order] @ [1, 2]
    result = design.analyze(y, run_ids=[f"v2_{i + 1}.h5" for i in order])
    assert result.mu_star.tolist() == pytest.approx([1, 2], abs=1e-4)
    with pytest.raises(ValueError, match="texts that differ only in one"):
        design.analyze(y, run_ids=[f"v{i % 2}_{i}.h5" for i in order])


@pytest.mark.parametrize("first", [0, 1001])
def test_shuffled_ids_among_the_outputs_are_refused(first):
    design = sa.MorrisDesign(sa.Problem.uniform(3), 10, seed=0)  # too small to show a shuffle
    order = np.random.default_rng(0).permutation(design.evaluations)
    table = np.column_stack([design.samples().numpy()[order] @ [1, 2, 0], first + order])
    with pytest.raises(ValueError, match=r"Column 1 .* numbers the runs.*run_ids"):
        design.analyze(table)
    for result in design.analyze(table, run_ids=order), design.analyze(table[order.argsort()]):
        assert result.mu_star[:, 0].tolist() == pytest.approx([1, 2, 0], abs=1e-4)
