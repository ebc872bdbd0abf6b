"""The affine problem that one Newton step solves, and what it shows if it has no solution."""

import numpy as np
import torch

from ...._lcp import Limits, Solution, System, by_active_set, by_interior_point, by_lemke, with_certificate
from ...._linalg import Array, as_numpy, dot, norm, quotient
from ._kkt import Kkt, Point

_LARGEST_PIVOTED = 128  # unknowns and rows: up to here Lemke's method is faster than the interior-point method
_FAR = (1e2, 1e5, 1e8, 1e12, 1e16)  # times the point's size


def newton_point(
    system: System, point: Point, regularisation: Array | None, is_first: bool, limits: Limits
) -> Solution:
    """The solution for F(x) + (J + regularisation) (z - x). Only the first step seeks a certificate, which is slow."""
    x = point.w[:, : system.constraints.n]
    q = point.f - system.times(x)
    if regularisation is not None:
        system = system.shifted(regularisation)
        q = q - regularisation * x
    found = by_active_set(system, q, point.w, limits, is_warm=not is_first)
    if not found.is_open(limits.aim).any():
        return found
    is_small = system.constraints.size <= _LARGEST_PIVOTED
    if is_small:
        found = by_lemke(system, q, found, point.w, limits)
    if is_first or not is_small:
        found = by_interior_point(system, q, found, limits)
    if is_first:
        found = with_certificate(system, q, found, limits)
    return found


def has_recession_direction(kkt: Kkt, system: System, point: Point, certificate: Array) -> np.ndarray:
    """Whether <F, d> < 0 along the certificate's direction d, as far out as rounding lets one see."""
    constraints = kkt.constraints
    direction = certificate[:, : constraints.n]
    x = kkt.iterate(point).x
    d = constraints.points(direction, x)
    terms = quotient(constraints.points(system.magnitudes_times(abs(direction)), x), norm(d))
    d = quotient(d, norm(d))
    rounding = torch.finfo(x.dtype).eps ** 0.5 * dot(d.abs(), terms)
    recedes = norm(d) > 0
    for factor in _FAR:
        if not recedes.any():
            break
        distance = factor * norm(x).clamp_min(1)
        far_value = kkt.vi.operator(torch.where(recedes, x + distance * d, x))
        recedes = recedes & (dot(far_value, d) < distance * rounding)
    return as_numpy(recedes).reshape(-1)
