"""Chapter 4 of the Primer (Saltelli et al. 2008) against exact values."""

import pytest

import torchsa as sa
from benchmarks.papers import primer

# First-order and total indices of γ and k, and P(Y < 0).
INFECTION = {
    (2, 7): ([0.41666, 0.43749], [0.56249, 0.58332], 0.008),
    (0.5, 10): ([0.12567, 0.65567], [0.34422, 0.87422], 0.199),
    (0.2, 15): ([0.05120, 0.71115], [0.28825, 0.94821], 0.562),
}


def assert_answers(answers):
    for name, (estimate, exact) in answers.items():
        assert estimate.item() == pytest.approx(exact, rel=0.005, abs=0.003 * (exact == 0)), name


@pytest.mark.parametrize("shape", INFECTION)
def test_infection_indices(shape):
    f, (first, total, _) = sa.functions.infection(*shape), INFECTION[shape]
    result = sa.sobol(f, f.problem, primer.N, **primer.RUN)
    assert result.first_order[:2].tolist() == pytest.approx(first, abs=0.01)
    assert result.total_order[:2].tolist() == pytest.approx(total, abs=0.01)
    assert result.total_order[2:].max() < 1e-3


@pytest.mark.parametrize("shape", INFECTION)
def test_chance_that_the_infection_recedes(shape):
    exact = primer.exact_chance_of_receding(*shape)
    assert exact == pytest.approx(INFECTION[shape][2], abs=5e-4)
    estimate = primer.chance_of_receding(sa.functions.infection(*shape))
    assert estimate == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize(
    ("shape", "expected"),
    [((2, 7), [0.42, 0.43]), ((0.5, 10), [0.13, 0.61]), ((0.2, 15), [0.06, 0.58])],
)
def test_plain_rbd_has_its_known_bias(shape, expected):
    mean = primer.plain_rbd(sa.functions.infection(*shape), seeds=40).mean(0)
    assert mean[:2].tolist() == pytest.approx(expected, abs=0.025)
    # Six harmonics hold 12 of the 1,279 sines and cosines over which the noise spreads.
    assert mean[2:].tolist() == pytest.approx([12 / 1279] * 2, abs=0.003)


@pytest.mark.parametrize("number", [1, 2, 3, 5])
def test_exercise(number):
    assert_answers(getattr(primer, f"exercise_{number}")())


def test_exercise_4():
    dropped, cut, answers = primer.exercise_4()
    assert dropped == ("x1", "x5", "x6")
    assert cut == ("x4", "x8")
    assert_answers(answers)
