"""Keeps reduced precision out of a solve."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off autocast and TF32 or bfloat16 products, whose rounding would pass for convergence."""
    backends: Any = torch.backends
    switches = [backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul, backends.mkldnn.conv]
    reduced = [(switch, switch.fp32_precision) for switch in switches if switch.fp32_precision in ("tf32", "bf16")]
    with contextlib.ExitStack() as stack:
        for switch, setting in reduced:
            stack.callback(setattr, switch, "fp32_precision", setting)
            switch.fp32_precision = "ieee"
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        yield
