"""Wall times on any device."""

import time
from collections.abc import Callable
from typing import TypeVar

import torch

T = TypeVar("T")


def timed(work: Callable[[], T], repeats: int = 1, device: torch.device | None = None) -> tuple[T, float]:
    """The result, and the least wall time of some runs."""
    times = []
    for _ in range(repeats):
        _synchronise(device)
        began = time.perf_counter()
        result = work()
        _synchronise(device)
        times.append(time.perf_counter() - began)
    return result, min(times)


def _synchronise(device: torch.device | None) -> None:
    if device is None or device.type == "cpu":
        return
    if device.type == "mps":  # it has one device, and takes no argument
        torch.mps.synchronize()
    else:
        torch.get_device_module(device.type).synchronize(device)
