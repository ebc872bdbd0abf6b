"""Weak rows that a constraint ties to strong ones, or to each other. No step of one length shows them."""

import torch
from torch import Tensor

from ..._conic import run_at
from ..._core import is_late
from ..._lcp import LIMITS
from ..._linalg import Array, quotient, total, typical_size
from ...methods import VI
from ._history import on_device

_LEAST_WORK = 1e-2  # of the mean of terms times sizes: it gives an unknown at zero a size
_SIZED = 1e-2  # of the typical size: a larger unknown is not at zero
_CARRIED = 10  # times the imbalance: how far the errors of the others may carry an unknown that is tied to them
_FAINT = {torch.float32: 1e-5, torch.float64: 1e-11}  # of that mean: a row with less is lost in the others' errors


def faint_rows(x: Array, work: Array, dtype: torch.dtype) -> Array:
    """`work` is each row's terms times its unknown's size, which no unit changes."""
    is_faint = (work > 0) & (work < _FAINT[dtype] * total(work) / x.shape[-1])
    return is_faint & (abs(x) > _SIZED * typical_size(x))


def moves_in_own_metric(vi: VI, x: Tensor, fx: Tensor, sizes: Tensor, terms: Tensor, suspects: Tensor) -> Tensor:
    """Per item: whether x moves when each row takes its own step, and the projection weighs the unknowns accordingly.

    It is asked of any item with a faint row, and of the suspects if the set has a slanted boundary.
    """
    structure = vi._structure
    suspects = suspects & structure.has_slanted_boundary
    if structure.is_sharded:
        return suspects
    is_faint = faint_rows(x, terms * sizes, x.dtype)
    if not (suspects := suspects | vi._any(is_faint)).any():
        return suspects
    if structure.has_bare_projection():  # it knows one metric only, so `Probe.moves` balances its strong rows instead
        return suspects & False

    work = vi.dot(terms, sizes)
    stiffness = terms / (sizes + quotient(_LEAST_WORK * work / structure.size, terms) * ~is_faint)
    run = run_at(structure.form(), *(part.reshape(-1, x.shape[-1]) for part in (x, fx, stiffness)))
    if is_late():  # the time limit may have cut the move short
        return suspects
    move = run.point.program.tensor(run.x).reshape(x.shape) - x
    imbalance = LIMITS[x.dtype].imbalance
    has_moved = (vi.dot(stiffness * move, move) > imbalance**2 * work) & on_device(run.holds[:, 0], x)
    # Nothing else judges a faint row, so for it even an unfinished move counts.
    return (suspects & has_moved) | vi._any(is_faint & (move.abs() > _CARRIED * imbalance * sizes))
