"""Blur kernels. Each is symmetric about its centre, and has sum one."""

import math

import torch
from torch import Tensor

from .._core import check_number, check_whole

__all__ = ["box", "disk", "gaussian", "motion"]


def _offsets(reach: int) -> Tensor:
    return torch.arange(-reach, reach + 1, dtype=torch.float64, device="cpu")


def _finished(weights: Tensor, dtype: torch.dtype | None, device: torch.device | str | None) -> Tensor:
    return (weights / weights.sum()).to(dtype or torch.get_default_dtype()).to(device or torch.get_default_device())


def gaussian(sigma: float, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None) -> Tensor:
    """exp(-r^2 / (2 sigma^2)), cut off at four sigma as in SciPy.

    >>> gaussian(1.5).shape
    torch.Size([13, 13])
    """
    check_number("sigma", sigma, "(0, inf)")
    line = torch.exp(-((_offsets(int(4 * sigma + 0.5)) / sigma) ** 2) / 2)
    return _finished(torch.outer(line, line), dtype, device)


def box(size: int, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None) -> Tensor:
    """The mean over a square. An even square is centred too, and so covers half of its outermost pixels.

    >>> (16 * box(2)).tolist()
    [[1.0, 2.0, 1.0], [2.0, 4.0, 2.0], [1.0, 2.0, 1.0]]
    """
    check_whole("size", size, 1)
    line = ((size + 1) / 2 - _offsets(size // 2).abs()).clamp_max(1)
    return _finished(torch.outer(line, line), dtype, device)


def disk(radius: float, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None) -> Tensor:
    """The mean over a disk with a one-pixel soft rim: a lens out of focus.

    >>> disk(3).shape
    torch.Size([7, 7])
    """
    check_number("radius", radius, "(0, inf)")
    line = _offsets(math.ceil(radius - 0.5))
    return _finished((radius + 0.5 - torch.hypot(line[:, None], line)).clamp(0, 1), dtype, device)


def motion(
    length: float, angle: float = 0, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None
) -> Tensor:
    """The mean along a straight path of `length` pixels, at `angle` degrees counter-clockwise from the horizontal.

    >>> (3 * motion(3)).round().tolist()
    [[0.0, 0.0, 0.0], [1.0, 1.0, 1.0], [0.0, 0.0, 0.0]]
    """
    check_number("length", length, "(0, inf)")
    check_number("angle", angle, "(-inf, inf)")
    half = max(length - 1, 0) / 2
    cosine = math.cos(math.radians(angle))
    sine = math.sin(math.radians(angle))
    line = _offsets(math.ceil(half * max(abs(cosine), abs(sine)) - 1e-9))
    right = line
    up = -line[:, None]
    beyond = ((right * cosine + up * sine).abs() - half).relu()
    across = up * cosine - right * sine
    return _finished((1 - torch.hypot(beyond, across)).relu(), dtype, device)
