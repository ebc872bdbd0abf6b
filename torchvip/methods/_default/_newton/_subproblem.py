"""The affine problem that one Newton step solves, and what it shows if it has no solution."""

import enum

import torch
from torch import Tensor

from ...._lcp import Limits, Solution, System, by_active_set, by_interior_point, by_lemke, with_certificate
from ...._linalg import LARGEST_PIVOTED, TINY, Array, as_numpy, dot, length, norm, probe_vectors
from ..._parts import Recession
from ._kkt import Kkt, Point
from ._stage import Iterate

_LINEAR = 1e-5  # of the terms: a smaller deviation from the linear model is rounding
_FAR = (1e2, 1e5, 1e8, 1e12, 1e16)  # times the point's size


class Effort(enum.Enum):
    """What Newton's method may spend."""

    PIVOTS = "block pivoting, until the first setback. One run of the interior-point method may then do it all"
    FULL = "the watchdog, and the interior-point method for each subproblem"


def _is_small(system: System) -> bool:
    return system.constraints.size <= LARGEST_PIVOTED


def newton_point(
    system: System,
    point: Point,
    guess: Array | None,
    regularisation: Array,
    effort: Effort,
    is_first: bool,
    limits: Limits,
) -> Solution:
    """The solution for F(x) + (J + regularisation) (z - x). Only the first step seeks a certificate, which is slow."""
    x = point.w[:, : system.constraints.n]
    q = point.f - system.times(x)
    if regularisation.any():
        system = system.shifted(regularisation)
        q = q - regularisation * x
    found = by_active_set(system, q, point.w if guess is None else guess, limits, is_warm=guess is not None)
    if not found.is_open(limits.aim).any() or effort is Effort.PIVOTS:
        return found
    if _is_small(system):
        found = by_lemke(system, q, found, point.w, limits)
    if is_first or not _is_small(system):
        found = by_interior_point(system, q, found, limits)
    if is_first:
        found = with_certificate(system, q, found, limits)
    return found


def recession_along(kkt: Kkt, system: System, point: Point, certificate: Array) -> Recession:
    """Follows F along the certificate's direction. From the origin too, since far out a bounded F seems linear."""
    direction = certificate[:, : kkt.constraints.n]
    direction = direction / (length(direction) + TINY)
    here = kkt.iterate(point)
    exists, is_linear = _along_ray(kkt, system, here, direction)
    if exists.any():
        from_origin = _along_ray(kkt, system, Iterate(0 * here.x, None).evaluated(kkt.vi), direction)
        exists, is_linear = exists & from_origin[0], is_linear & from_origin[1]
    return Recession(as_numpy(exists).reshape(-1), as_numpy(is_linear).reshape(-1))


def _along_ray(kkt: Kkt, system: System, start: Iterate, direction: Array) -> tuple[Tensor, Tensor]:
    """Whether -F points along the ray as far out as rounding lets one see, and whether it is linear besides."""
    constraints = kkt.constraints
    x, fx = start
    d = constraints.points(direction, x)
    slope = constraints.points(system.times(direction), x)
    rounding = torch.finfo(x.dtype).eps ** 0.5 * constraints.points(system.magnitudes_times(abs(direction)), x)
    exists = norm(d) > 0
    is_linear = exists
    for factor in _FAR:
        if not exists.any():
            break
        distance = factor * norm(x).clamp_min(1)
        far_value = kkt.vi.operator(torch.where(exists, x + distance * d, x))
        exists = exists & (dot(far_value, d) < distance * dot(d.abs(), rounding))
        deviation = norm(far_value - fx - distance * slope)
        is_linear = is_linear & exists & (deviation <= distance * norm(rounding) + _LINEAR * norm(fx))
    if is_linear.any():  # a KKT system is linear along its multipliers, whatever it is elsewhere
        y = kkt.vi.project(x + norm(x).clamp_min(1) * probe_vectors(x, 1)[0].abs())
        move = constraints.vectors(y - x)
        deviation = kkt.vi.operator(y) - fx - constraints.points(system.times(move), x)
        terms = constraints.points(system.magnitudes_times(abs(move)), x) + fx.abs()
        is_linear = is_linear & (deviation.abs() <= _LINEAR * terms).all(-1, keepdim=True)
    return exists, is_linear
