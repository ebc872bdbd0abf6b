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
_BLURRED = 200  # times eps and the point's size: a smaller unknown may be all rounding, even if it was never larger
_WIDEST_STAIR = 1e4  # likewise: F's rounding is sought up to this move
_PRESS = 100  # times the lift. With the zeros held, the few other entries may each take so much more
_RUNG = 1.4  # the ratio of two successive moves in that search. Its square is under 2, so the first stair stands alone
_RUNGS = 100
_STAIRS = 4  # a row that is no larger than so many of its jumps is at its rounding
_ALONE = 0.02  # of a jump, that its two sides may differ by. It is also a jump's least share of the change since x

Test: TypeAlias = Callable[[Tensor, Tensor], np.ndarray]  # whether a point, with that value of F, is accurate


class Rescue(NamedTuple):
    x: Tensor
    fx: Tensor
    is_accurate: np.ndarray


def rescued(
    vi: VI,
    x: Tensor,
    fx: Tensor,
    history: History,
    wanted: np.ndarray,
    passes: Test,
    may_search: np.ndarray | bool = True,
) -> Rescue:
    """For the wanted items, which have failed the test as they are. The others keep their points.

    `may_search` names the items that are worth a search for F's rounding, which takes some hundred values of F.
    """
    floors = least_sizes(history.trail.peak, LIMITS[x.dtype])
    is_small = x.abs() < floors
    rounding = torch.finfo(x.dtype).eps * history.trail.peak.clip(0, 1).maximum(vi.norm(x))
    is_blurred = x.abs() < _BLURRED * rounding
    reach = _WIDEST_STAIR * rounding * (is_small | is_blurred)
    found = Rescue(x, fx, wanted & False)
    if not (wanted := wanted & _is_any(vi, reach > 0)).any():
        return found

    # A regular root at zero is met to many digits. Only a singular one is still near the floor.
    is_vanishing = is_small & (x != 0) & ~_is_settled(x, history)
    is_negligible = is_vanishing & (x.abs() < torch.finfo(x.dtype).eps ** 0.5 * floors)
    for zeros, new_zeros in (is_negligible, is_negligible), (is_vanishing, is_vanishing & ~is_negligible):
        items = wanted & ~found.is_accurate & _is_any(vi, new_zeros)
        if items.any():
            found = _with_zeros(vi, found, zeros, items, passes)

    stairs = [torch.zeros_like(x)]  # a search may miss one that the last has found, a rounding error away

    def passes_but_for_rounding(x: Tensor, fx: Tensor) -> np.ndarray:
        direction = probe_vectors(x, 2)[int(history.refused_x is not None)]  # along one, two stairs may coincide
        stairs.append(_stairs(vi, x, fx, reach * direction * on_device(wanted & ~found.is_accurate, x)))
        is_rounding = (fx != 0) & (fx.abs() <= _STAIRS * torch.maximum(*stairs[-2:]))
        items = wanted & _is_any(vi, is_rounding)
        return items & passes(x, fx.where(~is_rounding, 0)) if items.any() else items

    wanted = wanted & may_search
    if (wanted & ~found.is_accurate).any():
        found = found._replace(is_accurate=found.is_accurate | passes_but_for_rounding(x, fx))
    items = wanted & ~found.is_accurate & _is_any(vi, is_blurred & (x != 0))
    return _with_zeros(vi, found, is_blurred, items, passes_but_for_rounding) if items.any() else found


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
    return read(vi._any(flags))[0] > 0


def _with_zeros(vi: VI, known: Rescue, zeros: Tensor, items: np.ndarray, passes: Test) -> Rescue:
    x = _projected_with_zeros(vi, known.x.where(~zeros, 0), zeros)
    fx = vi.operator(x)
    items = items & np.isfinite(read(vi.norm(fx))[0]) & passes(x, fx)
    is_taken = on_device(items, x)
    return Rescue(x.where(is_taken, known.x), fx.where(is_taken, known.fx), known.is_accurate | items)


def _projected_with_zeros(vi: VI, x: Tensor, zeros: Tensor) -> Tensor:
    """A simplex shares out the rounding error of its sum, which lifts zeros off their bound unless they are pressed."""
    lifted = vi.project(x)
    if not vi._any(lifted * zeros).any():
        return lifted
    pressed = vi.project(x - _PRESS * lifted * zeros)
    return torch.where(vi._any(pressed * zeros), lifted, pressed)


def _stairs(vi: VI, x: Tensor, fx: Tensor, move: Tensor) -> Tensor:
    """The jump of each row that changes its sign within this move by one of about its size, as no smooth F does."""
    ahead, behind = (vi.project(x + side * move) for side in (1, -1))
    is_open = (fx != 0) & ((vi.operator(ahead).sign() != fx.sign()) | (vi.operator(behind).sign() != fx.sign()))
    stairs = torch.zeros_like(fx)
    if not _is_any(vi, is_open).any():
        return stairs
    move = vi.project(torch.where((ahead - x).abs() >= (behind - x).abs(), ahead, behind)) - x
    values: list[Tensor] = []
    for rung in range(_RUNGS):
        values = [*values[-3:], vi.operator(x + move / _RUNG**rung)]
        if len(values) < 4:
            continue
        outer, middle, inner = (_RUNG ** (k - 1) * (values[k] - values[k + 1]) for k in range(3))
        jump = (middle - inner).abs()
        is_stair = ((outer - inner).abs() <= _ALONE * jump) & (jump >= _ALONE * (values[1] - fx).abs())
        stairs = jump.where(is_open & is_stair & (_STAIRS * jump >= fx.abs()), stairs)
        is_open = is_open & (stairs == 0) & (_STAIRS * (values[2] - fx).abs() >= fx.abs())
        if not _is_any(vi, is_open).any():
            break
    return stairs
