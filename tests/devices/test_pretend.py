"""The pretend devices compute as the CPU does, and enforce each of their rules."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.functional import scaled_dot_product_attention
from torch.testing import assert_close

HOST = torch.arange(9.0).view(3, 3).sin()
INDEX = torch.tensor([2, 0, 1])
NUMBER = torch.tensor(2.0)


@pytest.fixture
def cuda(pretend):
    return pretend["cuda"]


@pytest.fixture
def x(cuda):
    return HOST.to(cuda.device)


def cases(**functions):
    return pytest.mark.parametrize("use", functions.values(), ids=functions)


@cases(
    arithmetic=lambda x: (x @ x.T + 2).sqrt().sum(0),
    factories=lambda x: torch.eye(3, device=x.device) + torch.arange(3, device=x.device),
    writing_to_a_view=lambda x: x.T[1:, ::2].mul_(2)._base,
    growing_out=lambda x: torch.add(x, 1, out=x.new_empty(0)),
    conjugate=lambda x: torch.fft.rfft(x).conj().imag,
    forward_mode=lambda x: torch.func.jvp(lambda x: x.tanh() @ x, (x,), (x + 1,))[1],
    batched_gradients=lambda x: torch.func.vmap(torch.func.jacrev(torch.cos))(x),
    attention=lambda x: scaled_dot_product_attention(*[x[None, None]] * 3),
    host_number=lambda x: torch.where(x > NUMBER / 4, NUMBER, NUMBER * x).masked_fill(
        x < 0, NUMBER
    ),
    host_index=lambda x: x[INDEX, INDEX],
)
def test_values_are_those_of_the_cpu(pretend, use):
    for gpu in pretend.values():
        found = use(HOST.to(gpu.device))
        assert found.device == gpu.device
        assert_close(found.cpu(), use(HOST.clone()))


def test_a_module_moves_and_has_gradients(pretend):
    net = nn.Sequential(nn.Conv1d(3, 2, 2), nn.LayerNorm(2), nn.Tanh(), nn.Linear(2, 1))
    moved = [copy.deepcopy(net).to(gpu.device) for gpu in pretend.values()]
    for each in [net, *moved]:
        each(HOST.to(each[0].weight.device)).sum().backward()
    for each in moved:
        assert_close(each[0].weight.grad.cpu(), net[0].weight.grad)


@cases(
    add=lambda x: x + HOST,
    one_element=lambda x: x + NUMBER[None],
    writing_to_a_host_number=lambda x: NUMBER.clone().add_(x.sum()),
    matmul=lambda x: x @ HOST,
    cat=lambda x: torch.cat([x, HOST]),
    stacked_number=lambda x: torch.stack([x.sum(), NUMBER]),
    gather=lambda x: x.gather(0, INDEX[None]),
    scatter=lambda x: x.scatter_(0, INDEX[None], x),
    index_select=lambda x: x.index_select(0, INDEX),
    searchsorted=lambda x: torch.searchsorted(HOST[0], x),
    values_by_index=lambda x: x.index_put_((INDEX,), HOST),
    host_by_device_index=lambda x: HOST[INDEX.to(x.device)],
    other_device=lambda x: x + HOST.to("pretend:1"),
)
def test_devices_do_not_mix(x, use):
    with pytest.raises(RuntimeError, match="same device"):
        use(x)


def test_numpy_needs_a_copy(x):
    with pytest.raises(TypeError, match="to host memory first"):
        x.numpy()
    assert (x.numpy(force=True) == HOST.numpy()).all()


def test_a_host_generator_is_refused(cuda):
    with pytest.raises(RuntimeError, match="generator"):
        torch.rand(3, generator=torch.Generator(), device=cuda.device)


def test_cuda_multiplies_no_integer_matrices(x):
    with pytest.raises(RuntimeError, match="not implemented"):
        x.long() @ x.long()


@cases(
    probe=lambda x: torch.empty(0, dtype=torch.float64, device=x.device),
    cast=lambda x: x.double(),
    copy=lambda x: HOST.double().to(x.device),
    sum=lambda x: x.sum(dtype=torch.float64),
    cast_on_the_way_out=lambda x: x.to("cpu", torch.float64),
)
def test_only_mps_lacks_float64(pretend, x, use):
    assert use(x).dtype == torch.float64
    with pytest.raises(TypeError, match="float64"):
        use(HOST.to(pretend["mps"].device))


@cases(
    median=lambda x: x.median(0),
    nanmedian=lambda x: x.nanmedian(0),
    kthvalue=lambda x: x.kthvalue(1),
    cumsum=lambda x: x.cumsum(0),
    cumsum_in_place=lambda x: x.cumsum_(0),
    histc=lambda x: x.histc(),
    bincount=lambda x: INDEX.to(x.device).bincount(x[0]),
    product=lambda x: x.scatter_reduce(0, x.long(), x, "prod"),
)
def test_deterministic_mode_refuses_what_cuda_refuses(request, x, use):
    use(x.clone())
    request.getfixturevalue("deterministic")
    with pytest.raises(RuntimeError, match="deterministic"):
        use(x)


def test_deterministic_mode_allows_the_rest(deterministic, x):
    assert x.median() == HOST.median()
    assert (x > 0).cumsum(0).tolist() == (HOST > 0).cumsum(0).tolist()
    assert INDEX.to(x.device).bincount().tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("flavour", "error", "words"),
    [("cuda", torch.OutOfMemoryError, "CUDA out of"), ("mps", RuntimeError, "MPS backend out of")],
)
def test_memory_runs_out_and_comes_back(pretend, flavour, error, words):
    gpu = pretend[flavour]
    with gpu.memory_budget(6000):
        view = torch.zeros(1000, device=gpu.device)[:1]
        with pytest.raises(error, match=words) as caught:
            torch.zeros(1000, device=gpu.device)
        assert caught.type is error
        del view
        assert torch.ones(1000, device=gpu.device).sum() == 1000


def test_attention_has_a_most_rows(cuda):
    rows = torch.ones(65_536, 1, 1, 2, device=cuda.device)
    assert len(scaled_dot_product_attention(*[rows[1:]] * 3)) == 65_535
    layer = nn.TransformerEncoderLayer(2, 2, 2, batch_first=True).eval().to(cuda.device)
    with pytest.raises(RuntimeError, match="invalid configuration"):
        scaled_dot_product_attention(rows, rows, rows)
    with torch.no_grad(), pytest.raises(RuntimeError, match="invalid configuration"):
        layer(rows[:, 0])


@cases(
    item=lambda x: x[0, 0].item(),
    bool=lambda x: bool(x.any()),
    equal=lambda x: x.equal(x),
    nonzero=lambda x: x.nonzero(),
    mask=lambda x: x[x > 0],
    host_index=lambda x: x[INDEX],
    list_index=lambda x: x[[0, 2]],
    unique=lambda x: x.unique(),
    to_host=lambda x: x.cpu(),
    tolist=lambda x: x.tolist(),
    from_host=lambda x: HOST.to(x.device),
    from_list=lambda x: x.new_tensor([1, 2]),
    from_number=lambda x: x.new_tensor(1.0),
)
def test_each_wait_is_counted_at_its_line(cuda, x, use):
    with cuda.counting_syncs() as syncs:
        use(x)
    assert syncs.total() == 1
    assert f"test_pretend.py:{use.__code__.co_firstlineno}:" in next(iter(syncs))


def test_queued_work_is_no_wait(cuda, x):
    with cuda.counting_syncs() as syncs:
        x[0] = 1
        x[x < 0] = 0
        (x * NUMBER)[x.argmax(0)].sort()
        HOST.to(cuda.device, non_blocking=True)
    assert not syncs


def test_violations_can_be_listed_instead_of_raised(cuda, x):
    cuda.raises = False
    assert_close((x @ HOST + HOST).cpu(), HOST @ HOST + HOST)
    assert [each.split(": ")[1] for each in cuda.violations] == ["mm", "add"]
