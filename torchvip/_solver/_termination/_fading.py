"""Rows that vanish only because they die away toward infinity, like tanh(x) - 1. Such a point is no solution."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._linalg import quotient
from ._history import Trail
from ._probes import ROUNDING, Probe, values_near
from ._rays import bracket

_REACH = 2.0**-6  # of each unknown's size: far above rounding, and still local
_FURTHER = 15  # times the way from the start
_NEARER = 0.1  # of a move: neither a few stairs of rounding nor an exponential's decay are in proportion there
_BENT = 0.1  # of the change: what a straight row may be out of proportion
_LEVELS = (1 / 4, 2 / 4, 3 / 4)  # powers of eps, as shares of a row's first value
_RESOLVED = 1e-4  # of a place's distance from the start: a shorter stretch is a jump
_TAIL = 0.6  # of one stretch, for the next: 1 for an exponential, 0.77 for a Gaussian, 0.45 before a fifth power's root


def has_faded(probe: Probe, trail: Trail, is_balanced: Callable[[], Tensor]) -> Tensor:
    """Per item. `is_balanced` gives the rows that a normal of C takes up."""
    vi, x, *_ = probe
    faint = ROUNDING * torch.finfo(x.dtype).eps * trail.first_value.abs()
    is_flat = _REACH * probe.least_terms < faint
    if vi._any(is_flat).any():  # a weak term, such as a ridge, shows further out
        is_flat = is_flat & ~(vi.operator(vi.project(x + _FURTHER * (x - trail.start))).abs() > faint)
    if vi._any(is_flat).any():  # across a root the row changes its sign, and beyond a bound there is nothing
        is_root = _is_crossing(probe) & ~_falls_further(probe, trail)
        is_flat = is_flat & ~is_root & ~is_balanced() & (vi.project(2 * x - trail.start) != x)
    if not (suspects := vi._any(is_flat)).any():
        return suspects
    return suspects & _has_tail(probe, trail, is_flat)


def balanced_rows(probe: Probe, tol: Tensor) -> Tensor:
    """Those that a normal of C takes up: their step is far too long to pass, and the projection undoes it."""
    move, room, step = probe.moves(tol)
    return _REACH * step * probe.fx.abs() > room.maximum(move.abs())


def _is_crossing(probe: Probe) -> Tensor:
    """The rows that change their sign near x. Where C allows a move to one side only, a straight row would."""
    vi, x, fx, *_ = probe
    moves = _REACH * probe.directions * probe.sizes
    ends = torch.stack([vi.project(x + move) for move in (*moves, *-moves)])
    far, near = (values_near(vi, x, share * (ends - x)) for share in (1, _NEARER))
    change = far - fx
    is_straight = ((near - fx) / _NEARER - change).abs() < _BENT * change.abs()
    ahead, behind = far.sign().chunk(2)
    return ((ahead * behind < 0).sum(0) > len(moves) / 2) | (is_straight & (change.abs() > fx.abs())).any(0)


def _falls_further(probe: Probe, trail: Trail) -> Tensor:
    """The rows that do not grow beyond x. A sum of tails, as in a logistic loss, changes its sign only sideways."""
    vi, x, fx, *_ = probe
    move = _REACH * (x - trail.start)
    beyond = vi.project(x + move)
    return (vi.operator(beyond).abs() <= fx.abs()) & (vi.norm(beyond - x) > vi.norm(move) / 2)


def _has_tail(probe: Probe, trail: Trail, rows: Tensor) -> Tensor:
    """On the way from the start, a tail takes like stretches to fall by like factors. Before a root they shrink."""
    eps = torch.finfo(probe.x.dtype).eps
    first, second, third = (_place_of(probe, trail, rows, eps**power) for power in _LEVELS)
    return (second - first > _RESOLVED * second) & (third - second > _TAIL * (second - first))


def _place_of(probe: Probe, trail: Trail, rows: Tensor, level: float) -> Tensor:
    """The share of the way from the start to x, at which the rows fall to this share of their first values."""
    vi, x, *_ = probe

    def is_above(share: Tensor) -> Tensor:
        value = vi.operator(trail.start.lerp(x, share))
        return vi.norm(quotient(value.where(rows, 0), trail.first_value.abs())) > level

    return bracket(is_above, torch.full_like(x[..., :1], torch.finfo(x.dtype).tiny))[1]
