"""A study shared among real processes, over gloo on the loopback interface."""

import os
import subprocess
import sys

import pytest
import torch

import torchsa as sa
from tests.helpers import ROOT, STREAMING, assert_same_study

FAILURES = {
    "error": "ZeroDivisionError",
    "interrupt": "KeyboardInterrupt",
    "nan": "NaN or infinite",
    "other seed": "seed=0, not 1",
    "other n": "same n",
    "other tol": "same n, tol",
    "other model": "another model",
    "bad option": "n must be at least 2",
}


def launch(size, folder, *scenarios):
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    worker = [sys.executable, "-m", "tests.engine.rank_worker"]
    ranks = [
        subprocess.Popen(
            [*worker, str(rank), str(size), folder, *scenarios], env=environment, cwd=ROOT
        )
        for rank in range(size)
    ]
    try:
        for process in ranks:
            process.wait(240)
    finally:
        for process in ranks:
            process.kill()


def outcomes(folder, scenario):
    return [torch.load(path, weights_only=False) for path in sorted(folder.glob(f"{scenario}.?"))]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    studies = "plain", "unseeded", "tol", "dropping", "indices", "surrogate"
    launch(2, folder, *studies, *STREAMING, *FAILURES, "death")
    launch(3, folder, "tiny", "resume")
    return folder


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        ("plain", {"second_order": True}),
        ("tiny", {"n": 2}),
        ("unseeded", {}),
        ("tol", {"n": 128, "tol": 0.02}),
        ("dropping", {"on_invalid": "drop"}),
    ],
)
def test_every_rank_gets_the_single_process_result(folder, ishigami, scenario, options):
    results, rows = zip(*outcomes(folder, scenario), strict=True)
    model = (lambda x: ishigami(x) / (x[:, 0] < 3)) if scenario == "dropping" else ishigami
    expected = sa.sobol(model, ishigami.problem, **{"n": 1024, "seed": results[0].seed} | options)
    assert sum(rows) == expected.evaluations
    assert max(rows) == expected.evaluations // 2
    for result in results:
        assert_same_study(result, expected)


@pytest.mark.parametrize("name", STREAMING)
def test_other_methods_share_a_study_too(folder, ishigami, name):
    results, rows = zip(*outcomes(folder, name), strict=True)
    expected = STREAMING[name](ishigami, ishigami.problem, n=1024, seed=0, dtype=torch.float64)
    assert rows == (expected.evaluations // 2,) * 2
    assert [str(result) for result in results] == [str(expected)] * 2


def test_ranks_share_a_study_with_a_surrogate(folder):
    f = sa.functions.ishigami()
    (first, _), (second, _) = outcomes(folder, "surrogate")
    assert str(first) == str(second)
    assert "It was corrected" in first.notes[-1]
    assert (first.total_order - f.total_order).abs().max() < 0.001


def test_ranks_go_through_the_stages_of_indices_together(folder):
    network = sa.functions.relu_network(70, decay=1, seed=1).double()
    expected = sa.indices(network, network.problem, tol=0.02, seed=0)
    assert expected.gradient_evaluations
    assert expected.blocks.min() < expected.n
    assert [str(result) for result, _ in outcomes(folder, "indices")] == [str(expected)] * 2


@pytest.mark.parametrize("scenario", FAILURES)
def test_an_error_on_one_rank_ends_all_with_its_message(folder, scenario):
    assert [FAILURES[scenario] in message for message, _ in outcomes(folder, scenario)] == [
        True,
        True,
    ]


def test_a_rank_that_dies_does_not_hang_the_others(folder):
    [(message, _)] = outcomes(folder, "death")
    assert "Error" in message


def test_a_study_resumes_on_another_number_of_ranks(folder, ishigami, counted):
    expected = sa.sobol(ishigami, ishigami.problem, 1024, seed=0)
    results, rows = zip(*outcomes(folder, "resume"), strict=True)
    assert len(results) == 3
    assert 0 < sum(rows) < expected.evaluations
    model = counted(ishigami)
    alone = sa.sobol(model, ishigami.problem, 1024, checkpoint=folder / "interrupt")
    assert sum(model.calls) < expected.evaluations
    for result in (*results, alone):
        assert_same_study(result, expected)
