"""A small system in one call of a kernel: Cython's on the host, and Triton's on a GPU."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._linalg import Array, length
from . import _compiled, _triton
from ._accuracy import LIMITS, backward_error
from ._system import System

LARGEST_IN_ONE_CALL = max(_compiled.LARGEST_COMPILED, *_triton.LARGEST.values())  # unknowns and rows


class Exact(NamedTuple):
    """Every item's solution, with the point rounded as it will be returned."""

    w: Array
    value: Array  # K w + c
    residual: Array  # for each item, the norm of the natural one
    has_moved: Array
    inverse: Tensor | None = None  # of its face's equations, if the kernel has left that


def in_one_call(system: System, q: Array, start: Array, dtype: torch.dtype) -> Exact | None:
    """None if no kernel takes the system, or if it leaves an item with more than the usual backward error."""
    if system.is_compiled:
        return _on_host(system, q, start, dtype)
    return _on_device(system, q, start, dtype) if system.suits_triton(dtype) else None


def _on_host(system: System, q: np.ndarray, start: np.ndarray, dtype: torch.dtype) -> Exact | None:
    constraints = system.constraints
    limits = LIMITS[dtype]
    data = system.compiled_data()
    c = system.constant(q)
    w, value, summary = _compiled.solve(data, c, constraints.padded(start), False, limits)
    if not (summary[0, 0] if len(w) == 1 else summary[:, 0].max()) <= limits.aim:
        return None
    if dtype is torch.float64:
        return Exact(w, value, summary[:, 1], summary[:, 2])
    x = w[:, : constraints.n]
    x[:] = x.astype(np.float32)
    if not _compiled.backward_error(data, c, w, abs(w), limits).max() <= limits.accepted:
        return None
    value = constraints.kkt_value(w, system.times(x) + q)
    return Exact(w, value, length(constraints.residuals(w, value))[:, 0], summary[:, 2])


def _on_device(system: System, q: Tensor, start: Tensor, dtype: torch.dtype) -> Exact | None:
    limits = LIMITS[dtype]
    problem = system.problem(q)
    proposal = _triton.propose(problem, dtype)
    if proposal is None:
        return None
    w = proposal.w.to(dtype).double()
    value = problem.value(w)
    bound = limits.aim if dtype is torch.float64 else limits.accepted
    if not float(backward_error(problem, w, limits, value=value).max()) <= bound:
        return None
    x = w[:, : system.constraints.n]
    has_moved = (abs(x - start) > limits.aim * abs(x)).any(1)
    return Exact(w, value, length(system.constraints.residuals(w, value))[:, 0], has_moved, proposal.inverse)
