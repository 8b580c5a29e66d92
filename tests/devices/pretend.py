"""Pretend GPUs: real values, under the rules by which CUDA and MPS differ from the CPU.

They show that code obeys these rules. They say nothing of speed, of a GPU's rounding, of kernels
that MPS lacks, or of branches that ask for a device's type by name.
"""

import functools
import traceback
import weakref
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import torch

from tests.devices import kernels
from tests.helpers import ROOT

FLAVOURS = ("cuda", "mps")
NO_FLOAT64 = (
    "Cannot convert a MPS Tensor to float64 dtype as the MPS framework doesn't support float64."
)
MOST_ATTENTION_ROWS = 65_535  # the height of a CUDA grid
ATTENTION = """
    scaled_dot_product_attention _native_multi_head_attention _transformer_encoder_layer_fwd
""".split()
MATRIX_PRODUCTS = "mm bmm mv dot addmm addmv baddbmm".split()
INDEXING = "index _index_put_impl".split()
# Besides most elementwise operations, these take a host tensor of no dimensions as a number.
SCALAR_ARGUMENTS = {
    "fill": "value",
    "masked_fill": "value",
    "index_fill": "value",
    "_index_put_impl": "values",
    "floor_divide": "other",
}
ELEMENTWISE_WITHOUT_SCALARS = "addcmul addcdiv clamp".split()
# The host needs a value, or a size that depends on values.
WAITING = """
    _local_scalar_dense equal nonzero masked_select bincount _unique _unique2 unique_dim
    unique_consecutive unique_dim_consecutive _linalg_eigh _linalg_svd
""".split()
# What `torch.use_deterministic_algorithms` says that CUDA refuses, by the name of the kernel.
# Older releases refuse `kthvalue` too, and newer ones may run `cumsum` though they still list it.
NONDETERMINISTIC = """
    put histc kthvalue nll_loss2d_forward max_unpool2d max_unpool3d avg_pool3d_backward
    _adaptive_avg_pool2d_backward _adaptive_avg_pool3d_backward adaptive_max_pool2d_backward
    fractional_max_pool2d_backward fractional_max_pool3d_backward upsample_linear1d_backward
    upsample_bilinear2d_backward upsample_bicubic2d_backward upsample_trilinear3d_backward
    reflection_pad1d_backward reflection_pad2d_backward reflection_pad3d_backward
    _ctc_loss_backward grid_sampler_2d_backward grid_sampler_3d_backward
""".split()


class PretendGPU:
    """One device, with its rules and its accounts.

    Every broken rule is kept in `violations`, since the code under test may catch the error. With
    `raises` off the operation goes on, so that one run shows every fault.
    """

    def __init__(self, flavour, index):
        self.flavour, self.device = flavour, torch.device(kernels.NAME, index)
        self.has_float64 = flavour != "mps"
        self.raises = True
        self.violations = []
        self._syncs = self._budget = None

    @contextmanager
    def counting_syncs(self):
        """Count the host's waits for the device, by the line that waits."""
        self._syncs = Counter()
        try:
            yield self._syncs
        finally:
            self._syncs = None

    @contextmanager
    def memory_budget(self, free_bytes):
        """Let what is allocated from now on hold no more than this at once."""
        self._budget = _Budget(free_bytes)
        try:
            yield
        finally:
            self._budget = None

    def before(self, op, arguments):
        name = _name_of(op)
        if self._syncs is not None and _waits(name, arguments):
            self._syncs[f"{_caller()}: {name}"] += 1
        if _mixes_devices(op, arguments, self.device):
            self._refuse(name, RuntimeError, "Expected all tensors to be on the same device")
        if arguments.get("generator") is not None:
            self._refuse(name, RuntimeError, "Expected a generator of this device, found 'cpu'")
        if self.flavour == "cuda":
            self._check_cuda(name, arguments)
        elif name == "copy" and arguments["self"].dtype == torch.float64:
            # The device would do the cast, even on the way to the host.
            self._refuse(name, TypeError, NO_FLOAT64)

    def allocated(self, op, tensor):
        if not self.has_float64 and tensor.dtype in (torch.float64, torch.complex128):
            if tensor.numel() == 0:  # a fair way to ask whether there is float64
                raise TypeError(NO_FLOAT64)
            self._refuse(_name_of(op), TypeError, NO_FLOAT64)
        if self._budget is not None and not self._budget.admits(tensor.untyped_storage()):
            tried = f"Tried to allocate {tensor.untyped_storage().nbytes() / 2**20:.2f} MiB"
            if self.flavour == "cuda":
                raise torch.OutOfMemoryError(f"CUDA out of memory. {tried}.")
            used = f"MPS allocated: {self._budget.used / 2**20:.2f} MiB"
            raise RuntimeError(f"MPS backend out of memory ({used}). {tried} on private pool.")

    def _check_cuda(self, name, arguments):
        first = next(iter(arguments.values()), None)
        if name in ATTENTION and len(first) > MOST_ATTENTION_ROWS:
            self._refuse(name, RuntimeError, "CUDA error: invalid configuration argument")
        if name in MATRIX_PRODUCTS and not (first.is_floating_point() or first.is_complex()):
            self._refuse(name, RuntimeError, f"{name}_cuda not implemented for {first.dtype}")
        is_strict = not torch.is_deterministic_algorithms_warn_only_enabled()
        if torch.are_deterministic_algorithms_enabled() and is_strict and _varies(name, arguments):
            self._refuse(name, RuntimeError, f"{name} does not have a deterministic implementation")

    def _refuse(self, name, error, message):
        self.violations.append(f"{_caller()}: {name}: {message}")
        if self.raises:
            raise error(message)


class _Budget:
    def __init__(self, most):
        self.used, self._most = 0, most

    def admits(self, storage):
        """Whether there is room. If so, it is taken for as long as the storage lives."""
        if self.used + storage.nbytes() > self._most:
            return False
        self.used += storage.nbytes()
        weakref.finalize(storage, self._free, storage.nbytes())
        return True

    def _free(self, size):
        self.used -= size


@functools.cache
def pretend_gpus():
    """A device of each flavour, by name. The first call registers the backend for good."""
    kernels.install(lambda device: gpus[device.index])
    gpus = [PretendGPU(flavour, index) for index, flavour in enumerate(FLAVOURS)]
    return {gpu.flavour: gpu for gpu in gpus}


def _name_of(op):
    return op.overloadpacket.__name__.rstrip("_")


def _mixes_devices(op, arguments, device):
    name = _name_of(op)
    if name == "copy":
        return False
    is_elementwise = torch.Tag.pointwise in op.tags and name not in ELEMENTWISE_WITHOUT_SCALARS
    written = [each.name for each in op._schema.arguments if each.is_write]
    for key, value in arguments.items():
        may_be_scalar = key not in written and (is_elementwise or SCALAR_ARGUMENTS.get(name) == key)
        for tensor in kernels.tensors_in(value):
            may_be_host = (name in INDEXING and key == "indices") or (
                may_be_scalar and tensor.ndim == 0
            )
            if tensor.device != device and not (tensor.is_cpu and may_be_host):
                return True
    return False


def _waits(name, arguments):
    if name == "copy":
        crosses = arguments["src"].is_cpu != arguments["self"].is_cpu
        return crosses and not arguments.get("non_blocking")
    if name in INDEXING:
        indices, values = kernels.tensors_in(arguments["indices"]), arguments.get("values")
        is_fill = values is not None and values.numel() == len(indices) == 1  # `x[mask] = 1`
        return any(each.is_cpu or (each.dtype == torch.bool and not is_fill) for each in indices)
    if name == "repeat_interleave":
        return arguments.get("output_size") is None
    return name in WAITING


def _varies(name, arguments):
    """Whether CUDA's kernel may give another answer next time."""
    match name:
        case "median" | "nanmedian":
            return "dim" in arguments
        case "cumsum":
            dtype = arguments.get("dtype") or arguments["self"].dtype
            return dtype.is_floating_point or dtype.is_complex
        case "bincount":
            return arguments.get("weights") is not None
        case "scatter_reduce":
            return arguments["reduce"] == "prod"
    return name in NONDETERMINISTIC


def _caller():
    """The innermost line of this project, outside the device itself, that is being run."""
    for frame, line in traceback.walk_stack(None):
        path = frame.f_code.co_filename
        is_ours = path.startswith((str(ROOT / "torchsa"), str(ROOT / "tests")))
        if is_ours and path not in (__file__, kernels.__file__):
            return f"{Path(path).relative_to(ROOT)}:{line}"
    return "unknown"
