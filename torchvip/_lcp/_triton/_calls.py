"""Launches the kernel, and refines its answer in float64."""

import functools
import importlib
import importlib.util
import logging
import os
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._linalg import stack_times
from .._problem import Lcp

LARGEST = {torch.float32: 128, torch.float64: 64}  # unknowns and rows: a larger tableau would leave the registers
_BYTES_PER_WARP = 4096  # of the tableau: 32 registers of each thread
_MOST_REGISTERS = 128  # of a thread. Unasked, Triton takes up to twice as many, and fewer items run at once
_EXCHANGES_PER_ENTRY = 10  # about one is usual, so more show a cycle
_ROUNDING = 0.7  # eps to this power: what some hundred exchanges may leave of a zero
_unbuilt: set[tuple[torch.device, int, torch.dtype]] = set()  # a failed build takes seconds, so it is not tried again


class Proposal(NamedTuple):
    """Not yet judged. For an item that the kernel could not solve, it may hold anything."""

    w: Tensor
    inverse: Tensor  # (items, size, size): of K's rows for the free entries and the identity's for the others


def is_available(device: torch.device) -> bool:
    is_interpreted = os.environ.get("TRITON_INTERPRET") == "1" and device.type not in ("cpu", "meta")
    return (device.type == "cuda" or is_interpreted) and _is_installed()


@functools.cache
def _is_installed() -> bool:
    return importlib.util.find_spec("triton") is not None


def settings_for(size: int, dtype: torch.dtype) -> dict[str, Any]:
    """What the kernel is compiled for."""
    language = importlib.import_module("triton.language")
    padded = max(1 << (size - 1).bit_length(), 2)
    return {
        "PADDED": padded,
        "DTYPE": language.float32 if dtype is torch.float32 else language.float64,
        "ROUNDING": torch.finfo(dtype).eps ** _ROUNDING,
        "num_warps": max(padded**2 * dtype.itemsize // _BYTES_PER_WARP, 1),
        "maxnreg": _MOST_REGISTERS,
    }


def propose(problem: Lcp, dtype: torch.dtype) -> Proposal | None:
    """With a tableau in this dtype. None if Triton cannot build the kernel, as without a C compiler."""
    K, c, lower, upper = (part.contiguous() for part in (problem.K.dense().mT, *problem[1:]))
    items, size = c.shape
    kind = c.device, size, dtype
    if kind in _unbuilt:
        return None
    w = torch.empty_like(c)
    free = torch.empty_like(c, dtype=torch.bool)
    inverse = c.new_empty(items, size, size)
    counts = size**2 * (len(K) > 1), problem.K.border, size, _EXCHANGES_PER_ENTRY * size
    try:
        launch = importlib.import_module("._kernel", __package__).pivots[(items,)]
        with torch.cuda.device_of(c):
            launch(K, c, lower, upper, w, free, inverse, *counts, **settings_for(size, dtype))
    except Exception as error:  # Triton's errors, and those of the compilers that it runs, have no common type
        logging.getLogger("torchvip").info("Triton's kernel is not used: %s", error)
        _unbuilt.add(kind)
        return None
    return Proposal(problem.clipped(w - stack_times(inverse.mT, problem.value(w) * free)), inverse.mT)
