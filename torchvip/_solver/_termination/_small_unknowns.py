"""Unknowns that tend to zero. Each is judged by its own size, so one that only approaches zero never passes.

The point with those entries set to zero may pass, and is then the answer. Or F's own rounding may hide the rest of the
way, as that of exp(x) - 1 does.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..._lcp import LIMITS, least_sizes
from ..._linalg import probe_vectors
from ...methods import VI
from ._history import History, on_device, read

_SETTLED = 1e-3  # of its size: an unknown that has moved less since it was last refused does not tend to zero
_WIDEST_STAIR = 1e4  # times eps and the size that an unknown has had: F's rounding is sought up to this move
_RUNG = 8  # the ratio of two successive moves in that search
_RUNGS = 16
_STAIRS = 4  # a row that is no larger than so many of its least changes is at its rounding

Test: TypeAlias = Callable[[Tensor, Tensor], np.ndarray]  # whether a point, with that value of F, is accurate


class Rescue(NamedTuple):
    x: Tensor
    fx: Tensor
    is_accurate: np.ndarray


def rescued(vi: VI, x: Tensor, fx: Tensor, history: History, wanted: np.ndarray, passes: Test) -> Rescue:
    """For the wanted items, which have failed the test as they are. The others keep their points."""
    floors = least_sizes(history.trail.peak, LIMITS[x.dtype])
    is_small = x.abs() < floors
    found = Rescue(x, fx, wanted & False)
    if not (wanted := wanted & _is_any(vi, is_small)).any():
        return found

    # A regular root at zero is met to many digits. Only a singular one is still near the floor.
    is_vanishing = is_small & (x != 0) & ~_is_settled(x, history)
    is_negligible = is_vanishing & (x.abs() < torch.finfo(x.dtype).eps ** 0.5 * floors)
    for zeros, new_zeros in (is_negligible, is_negligible), (is_vanishing, is_vanishing & ~is_negligible):
        items = wanted & ~found.is_accurate & _is_any(vi, new_zeros)
        if items.any():
            found = _with_zeros(vi, found, zeros, items, passes)

    items = wanted & ~found.is_accurate
    if items.any():
        is_rounding = _is_at_rounding(vi, x, fx, is_small * history.trail.peak.clip(0, 1))
        if (items := items & _is_any(vi, is_rounding)).any():
            found = found._replace(is_accurate=found.is_accurate | (items & passes(x, fx.where(~is_rounding, 0))))
    return found


def has_moved(vi: VI, x: Tensor, history: History) -> np.ndarray:
    """Per item: whether any unknown has, since the last point that was refused."""
    return _is_any(vi, ~_is_settled(x, history))


def _is_settled(x: Tensor, history: History) -> Tensor:
    if history.refused_x is None:
        return torch.zeros_like(x, dtype=torch.bool)
    return (x - history.refused_x).abs() <= _SETTLED * x.abs()


def with_refusal(history: History, x: Tensor, items: np.ndarray) -> History:
    if not items.any():
        return history
    before = torch.nan if history.refused_x is None else history.refused_x
    return history._replace(refused_x=torch.where(on_device(items, x), x, before))


def _is_any(vi: VI, flags: Tensor) -> np.ndarray:
    return read(vi.norm(flags.float()))[0] > 0


def _with_zeros(vi: VI, known: Rescue, zeros: Tensor, items: np.ndarray, passes: Test) -> Rescue:
    x = vi.project(known.x.where(~zeros, 0))
    fx = vi.operator(x)
    items = items & np.isfinite(read(vi.norm(fx))[0]) & passes(x, fx)
    is_taken = on_device(items, x)
    return Rescue(x.where(is_taken, known.x), fx.where(is_taken, known.fx), known.is_accurate | items)


def _is_at_rounding(vi: VI, x: Tensor, fx: Tensor, sizes: Tensor) -> Tensor:
    """The rows that change their sign close to x, in stairs of about their own size: short moves change nothing."""
    move = _WIDEST_STAIR * torch.finfo(x.dtype).eps * sizes * probe_vectors(x, 1)[0]
    ahead, behind = (vi.operator(vi.project(x + side * move)) for side in (1, -1))
    is_open = (fx != 0) & ((ahead.sign() != fx.sign()) | (behind.sign() != fx.sign()))
    is_rounding = torch.zeros_like(is_open)
    for rung in range(1, _RUNGS):
        if not _is_any(vi, is_open).any():
            break
        values = torch.stack([vi.operator(vi.project(x + side * move / _RUNG**rung)) for side in (1, -1)])
        change = (values - fx).abs().amax(0)
        is_rounding = is_rounding | (is_open & (change == 0))
        is_open = is_open & (_STAIRS * change >= fx.abs())
    return is_rounding
