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
    if device is not None and device.type != "cpu":
        torch.accelerator.synchronize(device)
