"""Where a tensor lives, and in which dtype."""

import os

import torch
from torch import Tensor

from ._transforms import are_transforms_active

_WITH_FLOAT64 = ("cuda", "meta")


def widest(like: Tensor) -> torch.dtype:
    """The most precise dtype that this tensor's device has."""
    if like.is_cpu or like.device.type in _WITH_FLOAT64:
        return torch.float64
    try:
        torch.empty(0, dtype=torch.float64, device=like.device)
    except (TypeError, RuntimeError):
        return torch.float32
    return torch.float64


def cast(tensor: Tensor, like: Tensor) -> Tensor:
    """In the dtype and on the device of `like`. The dtype changes on the host, since a device may lack float64."""
    if tensor.is_cpu and like.is_cpu:
        return tensor if tensor.dtype is like.dtype else tensor.to(like.dtype)
    if tensor.is_cpu:
        return _uploaded(tensor.to(like.dtype), like.device)
    return tensor.to(like.device).to(like.dtype)


def _uploaded(tensor: Tensor, device: torch.device) -> Tensor:
    """CUDA copies unpinned memory to a buffer of its own at once, so there is no need to wait. MPS does not."""
    return tensor.to(device, non_blocking=tensor.is_cpu and device.type != "mps" and not _is_pinned(tensor))


def _is_pinned(tensor: Tensor) -> bool:
    return torch.cuda.is_initialized() and not are_transforms_active() and tensor.is_pinned()


def is_out_of_memory(error: RuntimeError) -> bool:
    return isinstance(error, torch.cuda.OutOfMemoryError) or "out of memory" in str(error)


def on_one_device(*tensors: Tensor) -> list[Tensor]:
    """Parameters that may have been given partly as lists, together on the device of those that were not."""
    on_device = [tensor for tensor in tensors if not tensor.is_cpu]
    if not on_device:
        return list(tensors)
    like = on_device[0].new_empty(0, dtype=widest(on_device[0]))
    return [cast(tensor, like) if tensor.is_cpu and tensor.ndim else tensor for tensor in tensors]


def is_sharded(tensor: Tensor) -> bool:
    """Whether this is a DTensor, without the cost of importing the class."""
    return type(tensor) is not Tensor and hasattr(tensor, "device_mesh")


def is_on_host(tensor: Tensor) -> bool:
    """Whether this is a plain tensor in main memory, outside any compiler, so that reading it costs nothing."""
    if torch.compiler.is_compiling():
        return False
    return type(tensor) is Tensor and tensor.is_cpu and not are_transforms_active()


def possibly_any(flags: Tensor) -> bool:
    """False only if no flag is set and reading is free, as on the CPU. It skips work whose result would go unused."""
    return not is_on_host(flags) or bool(flags.numpy().any())


def chosen_device(name: str) -> torch.device:
    """Under `torchrun`, a device without a number is that of the local rank."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() and _works(chosen_device("cuda")) else "cpu"
    kind, _, number = name.partition(":")
    if kind == "cpu":
        return torch.device("cpu")
    backend = torch.get_device_module(kind)
    count = backend.device_count() if backend.is_available() else 0
    if int(number or 0) >= count:
        raise ValueError(f"the device {name} is not available: torch finds {count} of its kind; try --device cpu")
    return torch.device(kind, int(number or int(os.environ.get("LOCAL_RANK", 0)) % count))


def _works(device: torch.device) -> bool:
    """`is_available` is true also for a card that this build of torch has no code for."""
    try:
        return bool(torch.ones(1, device=device).add(1).item() == 2)
    except RuntimeError:
        return False
