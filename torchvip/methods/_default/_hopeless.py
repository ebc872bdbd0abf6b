"""Whether a monotone problem has no solution, so that further stages would be wasted.

Its residual has one least value, which every stage reaches from every start, and there -F points along a ray of C.
"""

import torch
from torch import Tensor

from ..._linalg import quotient
from .._parts import VI, natural_residuals
from ._newton import Iterate

_ROUNDING = 100  # times eps, and the sizes of the points and of F
_FAR = 1e6  # times the point's size: a bound within this distance may yet hold a solution
_AT_REST = 1e-4  # of the way from the start: a shorter one between two reviews may be chatter at a jump of F
_BOUNDED = 1e3  # times F's size here: one that is no larger at that distance has saturated


def is_monotone_between(vi: VI, a: Iterate, b: Iterate, step: Tensor) -> Tensor:
    """`step` is about 1 / L. Far out along a ray, F is small beside the terms that cancel in it."""
    sizes = a.x.abs() + b.x.abs()
    rounding = _ROUNDING * torch.finfo(a.x.dtype).eps * vi.dot(sizes, a.fx.abs() + b.fx.abs() + sizes / step)
    return ~(vi.dot(a.fx - b.fx, a.x - b.x) < -rounding)


def has_way_out(vi: VI, point: Iterate) -> Tensor:
    """Whether C goes on without end where a projected step leads."""
    step = -natural_residuals(vi, *point)
    distance = _FAR * (vi.norm(point.x) + vi.norm(step))
    return vi.norm(vi.project(point.x + distance / vi.norm(step) * step) - point.x) > distance / 2


def is_crossing_plateau(vi: VI, start: Tensor, before: Tensor, point: Iterate) -> Tensor:
    """Whether F is bounded, and points back far along the way from `before`. Its residual is flat until a solution."""
    drift = point.x - before
    far = vi.project(point.x + _FAR * quotient(vi.norm(point.x) + vi.norm(drift), vi.norm(drift)) * drift)
    value = vi.operator(far)
    is_moving = vi.norm(drift) > _AT_REST * vi.norm(point.x - start)
    return is_moving & (vi.norm(value) < _BOUNDED * vi.norm(point.fx)) & (vi.dot(value, far - point.x) > 0)
