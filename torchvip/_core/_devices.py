"""Where a tensor lives, and in which dtype."""

import torch
from torch import Tensor

from ._transforms import are_transforms_active


def widest(like: Tensor) -> torch.dtype:
    """The most precise dtype that this tensor's device has."""
    return torch.float32 if like.device.type == "mps" else torch.float64


def cast(tensor: Tensor, like: Tensor) -> Tensor:
    # The dtype changes first, because a float64 tensor cannot be moved to MPS.
    return tensor.to(like.dtype).to(like.device)


def is_sharded(tensor: Tensor) -> bool:
    """Whether this is a DTensor, without the cost of importing the class."""
    return hasattr(tensor, "device_mesh")


def is_on_host(tensor: Tensor) -> bool:
    """Whether this is a plain tensor in main memory, outside any compiler, so that looking at it costs nothing."""
    return (
        not torch.compiler.is_compiling() and type(tensor) is Tensor and tensor.is_cpu and not are_transforms_active()
    )


def possibly_any(flags: Tensor) -> bool:
    """False only if no flag is set and looking is free, as on the CPU. It skips work whose result would go unused."""
    return not is_on_host(flags) or bool(flags.numpy().any())
