"""A second device with real values, which refuses to mix with the CPU and counts the reads from it.

Importing this file registers the device, which changes the whole process.
"""

import sys

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("second")
DEVICE = torch.device("second", 0)
HAS_FLOAT64 = "--no-float64" not in sys.argv
aten = torch.ops.aten
reads = []


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        if host.dtype in (torch.float64, torch.complex128) and not HAS_FLOAT64:
            raise TypeError("this device has no float64")
        form = {"strides": host.stride(), "storage_offset": host.storage_offset(), "dtype": host.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, host.shape, device=DEVICE, **form)
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return run(op, args, kwargs or {})

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("a tensor on a device has no NumPy form")
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.detach().cpu().tolist()


def run(op, args, kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    is_from_device = any(isinstance(tensor, OnDevice) for tensor in tensors)
    target = kwargs.get("device") or (DEVICE if is_from_device else None)
    is_to_device = target is not None and target.type == DEVICE.type
    if not (is_from_device or is_to_device):
        return op(*args, **kwargs)
    may_mix = op in (aten._to_copy.default, aten.copy_.default)
    if not may_mix and any(tensor.ndim and not isinstance(tensor, OnDevice) for tensor in tensors):
        raise RuntimeError(f"{op} mixes the device with the CPU")
    if op is aten._local_scalar_dense.default or not is_to_device:
        reads.append(op)
    if "device" in kwargs:
        kwargs = kwargs | {"device": torch.device("cpu")}
    host_args, host_kwargs = tree_map(lambda leaf: leaf.host if isinstance(leaf, OnDevice) else leaf, (args, kwargs))
    result = op(*host_args, **host_kwargs)
    if args and result is host_args[0] and op._schema.is_mutable:
        return args[0]
    return tree_map(lambda leaf: OnDevice(leaf) if is_to_device and isinstance(leaf, torch.Tensor) else leaf, result)


class Operations(TorchDispatchMode):
    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        return run(op, args, kwargs or {})


class Constructors(TorchFunctionMode):
    """These copy to the device without passing through the dispatcher."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor:
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(args[0].device)
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") is not None:
            return function(*args, **kwargs | {"device": None}).to(kwargs["device"])
        if function is torch.Tensor.__setitem__ and isinstance(args[0], OnDevice) and isinstance(args[2], int | float):
            return function(*args[:2], args[0].new_full((), args[2]))
        return function(*args, **kwargs)
