"""What goes wrong for real users, tried on every method. L is y = x1 + 2·x2 on three factors."""

import math
import re

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchsa as sa
from tests.helpers import line

UNIT = sa.Problem.uniform(3)
SHARES = [0.2, 0.8, 0]


def given_data(model, problem, n, seed=0, dtype=None, **options):
    x = sa.SobolDesign(problem, n, seed=seed).samples(dtype=dtype)[:: len(problem) + 2]
    return sa.from_data(x, model(x), seed=seed, **options)


def fixing(model, problem, n, **options):
    return sa.fixing_error(model, problem, {problem.names[1]: 0.5}, n, **options)


# Each method's n, its main quantity, that quantity's values for L, and its degree in y.
METHODS = {
    sa.sobol: (1024, "total_order", SHARES, 0),
    sa.rbd: (2048, "first_order", SHARES, 0),
    sa.fast: (None, "first_order", SHARES, 0),
    sa.efast: (None, "total_order", SHARES, 0),
    sa.morris: (64, "mu_star", [1, 2, 0], 1),
    sa.dgsm: (1024, "upper_bound", [0.2 * 12 / math.pi**2, 0.8 * 12 / math.pi**2, 0], 0),
    given_data: (4096, "first_order", SHARES, 0),
    fixing: (1024, "error", 0.8, 0),
    sa.output_distribution: (1024, "kurtosis", -1.2 * (0.2**2 + 0.8**2), 0),
}
RUN_A_MODEL = [method for method in METHODS if method is not given_data]
PER_FACTOR = list(METHODS)[:7]
every_method = pytest.mark.parametrize("method", METHODS)


def run(method, model, problem=UNIT, **options):
    n, name, *_ = METHODS[method]
    result = method(model, problem, n, **{"seed": 0} | options)
    assert name in str(result)
    return getattr(result, name), result


def assert_is_of_line(method, values, scale=1):
    *_, exact, degree = METHODS[method]
    assert_close(values / scale**degree, torch.tensor(exact).double(), atol=0.03, rtol=0)


@every_method
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_one_failed_run_is_an_error_or_is_dropped(method, bad):
    seen = []
    run(method, lambda x: seen.append(x.detach().clone()) or line(x))
    rows = max(seen, key=len)
    row = rows[-1]
    count = int((rows == row).all(1).sum())

    def failing(x):
        return line(x).masked_fill((x == row).all(1), bad)

    with pytest.raises(ValueError, match=rf"^{count} of .*x1=.*on_invalid='drop'") as error:
        run(method, failing)
    assert float(re.search(r"x1=([\d.e-]+)", str(error.value))[1]) == pytest.approx(
        float(row[0]), rel=1e-4
    )
    with pytest.warns(UserWarning, match="biased"):
        values, result = run(method, failing, on_invalid="drop")
    assert result.dropped > 0
    assert_is_of_line(method, values)


@every_method
def test_a_model_that_always_fails_is_an_error_even_when_dropping(method):
    with pytest.raises(ValueError, match=r"(?i)too few|failed"):
        run(method, lambda x: line(x) * math.nan, on_invalid="drop")


@every_method
@pytest.mark.parametrize("copies", [1, 20])
@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [
        (torch.float64, 1, 1e10),
        (torch.float64, 1e-170, 0),
        (torch.float64, 1e170, 0),
        (torch.float32, 1, 1e4),
        (torch.float32, 1e-30, 0),
        (torch.float32, 1e30, 0),
    ],
)
def test_offset_and_scale_change_nothing(method, dtype, scale, offset, copies):
    values, result = run(
        method, lambda x: (line(x) * scale + offset)[:, None].expand(-1, copies), dtype=dtype
    )
    assert_is_of_line(method, values[..., -1], scale)
    assert result.std_error(METHODS[method][1]).isfinite().all()


@pytest.mark.parametrize(("dtype", "scale"), [(torch.float64, 1e-170), (torch.float32, 1e30)])
def test_a_rare_event_of_any_size_has_its_indices(dtype, scale):
    def rare(x):
        return (x[:, :1] * x[:, 1:2] > 0.8).expand(-1, 20).to(dtype)

    expected = sa.sobol(rare, UNIT, seed=0, dtype=dtype).total_order
    assert_close(
        sa.sobol(lambda x: rare(x) * scale, UNIT, seed=0, dtype=dtype, batch_size=100).total_order,
        expected,
        atol=1e-5,
        rtol=0,
    )


@every_method
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_constant_output_is_nan_alone(method, dtype):
    def model(x):
        return torch.stack([line(x), 0 * x[:, 0] + 3, x[:, 0].sin() ** 2 + x[:, 0].cos() ** 2], 1)

    with pytest.warns(UserWarning, match="Outputs 1, 2 are constant"):
        values, _ = run(method, model, dtype=dtype)
    assert values[..., 1:].isnan().all()
    assert_is_of_line(method, values[..., 0])


@pytest.mark.parametrize("transform", [None, "log", "rank"])
def test_round_off_stays_constant_when_widened_or_transformed(transform):
    with pytest.warns(UserWarning, match="constant"):
        result = sa.sobol(
            lambda x: (x.sin() ** 2 + x.cos() ** 2)[:, 0].double(), UNIT, transform=transform
        )
    assert result.total_order.isnan().all()


@every_method
@pytest.mark.parametrize("shape", [(1,), (2, 3)])
def test_output_shape_is_never_squeezed(method, shape):
    values, result = run(method, lambda x: line(x).view(-1, *[1] * len(shape)).expand(-1, *shape))
    assert result.mean.shape == shape == values.shape[-len(shape) :]
    assert_is_of_line(method, values.flatten(-len(shape))[..., -1])


@pytest.mark.parametrize("method", [method for method in METHODS if method is not sa.dgsm])
@pytest.mark.parametrize(
    ("convert", "scale"),
    [
        (lambda y: (1000 * y).round().long(), 1000),
        (torch.Tensor.half, 1),
        (torch.Tensor.tolist, 1),
        (lambda y: y.numpy()[::-1].astype(">f8")[::-1], 1),
    ],
)
def test_outputs_of_other_types_are_accepted(method, convert, scale):
    assert_is_of_line(method, run(method, lambda x: convert(line(x)))[0], scale)


def test_boolean_outputs_and_numpy_models_are_accepted():
    result = sa.sobol(sa.numpy_model(lambda x: np.all(x[:, :2] > 0.5, axis=1)), UNIT, seed=0)
    assert_close(result.first_order, torch.tensor([1 / 3, 1 / 3, 0]).double(), atol=0.01, rtol=0)


@pytest.mark.parametrize("method", RUN_A_MODEL)
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda x: line(x)[:-1], "a row for each row"),
        (lambda x: x.T, "a row for each row"),
        (lambda x: x.sum(), "a row for each row"),
        (lambda x: line(x) * 1j, "view_as_real"),
        (lambda x: (line(x), line(x)), "torch.stack"),
        (lambda x: {"y": {"z": line(x)}}, "a flat dict"),
        (lambda x: None, "return one tensor"),
        (lambda x: ["a"] * len(x), "does not hold numbers"),
        (lambda x: x @ x.T, "same trailing shape"),
        ("model", "callable"),
    ],
)
def test_other_outputs_get_a_message_that_says_what_to_return(method, model, message):
    with pytest.raises(ValueError, match=message):
        run(method, model)


@pytest.mark.parametrize("method", RUN_A_MODEL)
def test_a_network_runs_in_eval_mode_and_its_own_dtype_and_is_left_as_found(method):
    linear = nn.Linear(3, 1, bias=False)
    linear.weight.data = torch.tensor([[1.0, 2, 0]])
    net = nn.Sequential(nn.BatchNorm1d(3), nn.Dropout(), linear).double()
    assert_is_of_line(method, run(method, net)[0][..., 0])
    assert all(part.training for part in net.modules())
    assert net[0].num_batches_tracked == 0
    assert linear.weight.grad is None


@pytest.mark.parametrize("method", RUN_A_MODEL)
def test_a_noisy_model_gets_a_warning(method):
    generator = torch.Generator().manual_seed(0)
    with pytest.warns(UserWarning, match="noise inflates total"):
        run(method, lambda x: line(x) + 0.01 * torch.randn(len(x), generator=generator))


@pytest.mark.parametrize("method", PER_FACTOR)
def test_a_constant_factor_has_exactly_zero(method):
    problem = sa.Problem({"x1": (0, 1), "x2": (0, 1), "x3": sa.Constant(4)})
    values, _ = run(method, lambda x: line(x) + x[:, 2], problem)
    assert values[2] == 0
    assert_is_of_line(method, values)


@pytest.mark.parametrize("estimator", ["saltelli2010", "sobol1993", "martinez"])
def test_one_factor_or_one_group_has_index_one(estimator):
    for problem in (
        sa.Problem.uniform(1),
        sa.Problem(dict.fromkeys("ab", (0, 1)), {"all": ["a", "b"]}),
    ):
        result = sa.sobol(lambda x: x.sum(1).exp(), problem, 64, estimator=estimator)
        assert result.first_order.tolist() == result.total_order.tolist() == [1]


@pytest.mark.parametrize("method", RUN_A_MODEL)
def test_a_normal_factor_gives_no_infinite_input(method):
    def model(x):
        assert x.abs().max() < 6.5
        return line(x)

    problem = sa.Problem(dict.fromkeys("abc", sa.Normal(0, 1)))
    options = {"scramble": False} if method is sa.sobol else {}
    assert run(method, model, problem, **options)[1].variance.isfinite()


@pytest.mark.parametrize("method", RUN_A_MODEL)
def test_a_factor_too_narrow_for_float32_points_to_float64(method):
    problem = sa.Problem({"far": (1e9, 1e9 + 1), "b": (0, 1), "c": (0, 1)})
    with pytest.raises(ValueError, match=r"far.*float64"):
        run(method, line, problem)
    assert_is_of_line(method, run(method, line, problem, dtype=torch.float64)[0])


@every_method
def test_zero_and_numpy_integers_are_seeds(method):
    (one, result), (other, _) = (
        run(method, lambda x: line(x) ** 2, seed=seed) for seed in (0, np.int64(0))
    )
    assert result.seed == 0
    assert torch.equal(one, other)


def test_n_not_a_power_of_two_works_with_one_note():
    with pytest.warns(UserWarning, match="power of two") as caught:
        result = sa.sobol(line, UNIT, 1000, seed=0)
    assert [warning.filename for warning in caught] == [__file__]
    assert result.evaluations == 5000
    assert_is_of_line(sa.sobol, result.total_order)


def test_a_single_curve_prints_without_intervals():
    assert "no intervals" in str(sa.rbd(line, UNIT, replicates=1))


def test_what_is_left_of_a_cancellation_is_constant():
    with pytest.warns(UserWarning, match="constant"):
        result = sa.sobol(lambda x: (x.sin() ** 2 + x.cos() ** 2 - 1)[:, 0], UNIT, seed=0)
    assert result.total_order.isnan().all()


@pytest.mark.filterwarnings("ignore:Rounding")
@pytest.mark.parametrize(
    "coarse", [lambda y: (y + 25).bfloat16(), lambda y: (8 * y).round().double() + 1.6e7]
)
def test_coarse_outputs_with_an_offset_are_not_constant(coarse):
    assert_is_of_line(sa.sobol, sa.sobol(lambda x: coarse(line(x)), UNIT, seed=0).total_order)


def test_an_offset_changes_nothing_when_nearly_all_runs_fail():
    def model(x):
        return (line(x) + 1e9).where(x[:, 2] > 0.97, math.nan)

    with pytest.warns(UserWarning, match="Dropped"):
        result = sa.sobol(model, UNIT, 2**20, seed=3, on_invalid="drop", dtype=torch.float64)
    assert_close(result.total_order, torch.tensor(SHARES).double(), atol=0.08, rtol=0)
