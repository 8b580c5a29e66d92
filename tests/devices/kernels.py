"""A torch backend whose memory is the host's and whose kernels are the CPU's.

Its tensors are plain `torch.Tensor`s and composite operations break down as they do on a GPU, so
modules, autograd, `torch.func` and tensor subclasses need nothing of their own. A backend cannot
be removed again, and torch takes it for the process's accelerator.
"""

import ctypes
from functools import partial
from numbers import Number

import torch
from torch import Tensor
from torch.utils import backend_registration
from torch.utils.dlpack import from_dlpack, to_dlpack

NAME = "pretend"
IS_SUPPORTED = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
HOST = torch.device("cpu")

aten = torch.ops.aten
_CPU_KEYS = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_DLPACK_TYPES = {"cpu": 1, NAME: 12}
_capsule_address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
# Operations that every backend must bring, though they have no kernel listed for the CPU.
_UNLISTED = ["aten::copy_", "aten::convolution", "aten::convolution_backward"]
_libraries = []  # kernels last as long as their library


def install(watcher_of):
    """Register the backend. `watcher_of(device)` hears of each operation and each allocation."""
    backend_registration._setup_privateuseone_for_python_backend(NAME)
    # Autograd would want a thread for each device index, and a Python backend declares only one.
    in_this_thread = torch.autograd.set_multithreading_enabled(False)
    torch.autograd._engine_run_backward = in_this_thread(torch.autograd._engine_run_backward)
    library = torch.library.Library("aten", "IMPL")
    _libraries.append(library)
    for name in [*torch._C._dispatch_get_registrations_for_dispatch_key("CPU"), *_UNLISTED]:
        if name.startswith("aten::"):
            packet, _, overload = name.removeprefix("aten::").partition(".")
            op = getattr(getattr(aten, packet), overload or "default")
            is_metadata = op.is_view or packet in ("set_", "is_set_to")
            kernel = partial(op.redispatch, _CPU_KEYS) if is_metadata else None
            library.impl(op, kernel or partial(_run, watcher_of, op), "PrivateUse1")
    # A GPU has a kernel of its own for attention, which torch breaks down for other devices.
    attention = aten.scaled_dot_product_attention.default
    library.impl(attention, partial(_run_in_parts, watcher_of, attention), "AutogradPrivateUse1")


def relabelled(tensor, device):
    """The same memory as a tensor of another device, by way of an edited DLPack header."""
    capsule = to_dlpack(tensor)
    after_data_pointer = _capsule_address(capsule, b"dltensor") + ctypes.sizeof(ctypes.c_void_p)
    header = (ctypes.c_int32 * 2).from_address(after_data_pointer)
    header[:] = _DLPACK_TYPES[device.type], device.index or 0
    other = from_dlpack(capsule)
    torch._C._set_conj(other, tensor.is_conj())
    torch._C._set_neg(other, tensor.is_neg())
    return other


def tensors_in(value):
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in tensors_in(item)]
    return [value] if isinstance(value, Tensor) else []


def _run(watcher_of, op, *args, **kwargs):
    with torch._C.DisableTorchFunction():
        operands = [each for each in tensors_in([*args, *kwargs.values()]) if not each.is_cpu]
        device = torch.device(
            NAME, (operands[0].device if operands else kwargs["device"]).index or 0
        )
        watcher = watcher_of(device)
        watcher.before(op, _by_name(op, args, kwargs))
        twins = {id(each): _on_host(each) for each in operands}
        originals = {id(twins[id(each)]): each for each in operands}

        def to_host(value):
            return HOST if isinstance(value, torch.device) else twins.get(id(value), value)

        def to_device(value):
            if not isinstance(value, Tensor) or any(value is each for each in args):
                return value
            original = originals.get(id(value))
            if original is not None and value.shape == original.shape:
                return original
            made = relabelled(value, device)
            watcher.allocated(op, made)
            return made if original is None else original.set_(made)  # an `out` that has grown

        keywords = {key: _mapped(to_host, value) for key, value in kwargs.items()}
        return _mapped(to_device, _cpu_kernel(op, args)(*_mapped(to_host, args), **keywords))


def _mapped(change, value):
    if isinstance(value, list | tuple):
        return type(value)([_mapped(change, item) for item in value])
    return change(value)


def _cpu_kernel(op, args):
    if op is aten._efficientzerotensor.default:  # it would have no memory to relabel
        return aten.zeros.default
    for value, argument in zip(args, op._schema.arguments, strict=False):
        if isinstance(value, Number) and isinstance(argument.type, torch.TensorType):
            return op.overloadpacket  # to find the overload for a number, as in `x % 2`
    return op


def _run_in_parts(watcher_of, op, *args, **kwargs):
    watcher_of(args[0].device).before(op, _by_name(op, args, kwargs))
    return op.decompose(*args, **kwargs)


def _by_name(op, args, kwargs):
    names = (argument.name for argument in op._schema.arguments)
    return dict(zip(names, args, strict=False)) | kwargs


def _on_host(tensor):
    if tensor.numel() == 0:  # borrowed memory cannot grow, as an empty `out` must
        return torch.empty(tensor.shape, dtype=tensor.dtype, device=HOST)
    return relabelled(tensor, HOST)
