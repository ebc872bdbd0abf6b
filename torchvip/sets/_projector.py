"""Exact projection onto a polyhedron, with its derivatives."""

import functools
import math

import torch
from torch import Tensor

from .._core import Transforms, are_transforms_active, cast, has_derivative, no_derivatives
from .._lcp import LIMITS, Facets, System, lowered_facets, solve_system, tensors_of, tied_to_face
from .._linalg import as_dense, matvec, norm
from ._dual_newton import DualNewton

_MOST_ROWS, _MOST_ENTRIES = 100, 50_000  # `DualNewton` adds rows one by one, to dense copies


def is_large(rows: int, unknowns: int) -> bool:
    return rows > _MOST_ROWS or (rows > _MOST_ROWS // 5 and rows * unknowns > _MOST_ENTRIES)


class Projector:
    """Projects points (items, n), each time from the last answer.

    With few rows, `DualNewton` is the faster. What it cannot settle, and all else, is solved as the affine problem
    F(z) = z - v.
    """

    def __init__(self, facets: Facets) -> None:
        self.facets, self.n = facets, facets.lower.shape[1]
        self.is_costly = is_large(len(facets.equal), self.n)
        self.last: Tensor | None = None

    @functools.cached_property
    def _system(self) -> System:
        return System(None, self.facets)

    @functools.cached_property
    def _dual(self) -> DualNewton:
        lower, upper, rows, sides, equal, eps = self.facets
        return DualNewton(as_dense(rows).detach(), sides.detach(), equal, lower.detach(), upper.detach(), eps)

    def empty(self) -> Tensor:
        with no_derivatives():
            return self._nearest(torch.zeros_like(self.facets.lower))[1]

    def project(self, v: Tensor) -> Tensor:
        """The projection, or NaN for an item that has none."""
        if not ((is_followed := has_derivative(v, *tensors_of(self.facets))) or are_transforms_active()):
            return self._nearest(v)[0][:, : self.n]
        transforms = Transforms(v, *tensors_of(self.facets))
        with transforms.outside(), no_derivatives():
            plain = Projector(lowered_facets(self.facets, transforms)) if transforms.is_active else self
            w = plain._nearest(transforms.lower(v).detach().reshape(-1, self.n))[0]
            is_sound = w.isfinite().all(1, keepdim=True)
            w, flags = torch.where(is_sound, w, 0), is_sound.reshape(*transforms.shape, -1, 1)
            system = plain._system if self.is_costly else None
            shaped = w.reshape(*transforms.shape, len(v), -1)
        if not is_followed:
            point = transforms.lift(shaped)[:, : self.n]
        elif system:
            point = tied_to_face(w, lambda z: z - v, self.facets, system, is_sound, transforms)[:, : self.n]
        else:
            point = self._on_face(v, transforms.lift(shaped))
        return torch.where(transforms.lift(flags), point, math.nan)

    def _on_face(self, v: Tensor, w: Tensor) -> Tensor:
        """The projection onto the face's affine hull is the same point, and plain algebra."""
        lower, upper, rows, sides, equal, _ = self.facets
        point, y = w[:, : self.n], w[:, self.n :]
        free, is_active = (point > lower) & (point < upper), equal | (y > 0)
        z, rows = torch.where(free, v, torch.where(point <= lower, lower, upper)), as_dense(rows)
        lengths = norm(rows.detach()).clamp_min(1e-300)
        gap = torch.where(is_active, matvec(rows, z) - sides, 0) / lengths[..., 0]
        face = rows / lengths * (is_active[:, :, None] & free[:, None])
        z = z - matvec(torch.linalg.pinv(face, rtol=max(30 * self.facets.eps, 1e-12)), gap)
        return point + (z - z.detach())

    def _nearest(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest point with the rows' multipliers, or NaN, and the items whose set is shown to be empty."""
        is_finite = v.isfinite().all(1, keepdim=True)
        w = None if self.is_costly else torch.cat(self._dual.nearest(v), 1)
        if w is not None and not (w[:, :1].isnan() & is_finite).any():
            return w, torch.zeros_like(is_finite[:, 0])
        v = torch.where(is_finite, v, 0)
        dtype = torch.float32 if v.dtype == torch.float32 else torch.float64
        found = solve_system(self._system, -v, v if self.last is None else self.last, dtype)
        is_empty = found.proof.any(1, keepdim=True)
        is_solved = (found.error <= max(LIMITS[dtype].accepted, 10 * self.facets.eps)) & ~is_empty
        self.last = torch.where(is_solved, found.w, 0)
        exact = torch.where(is_solved.to(v.device) & is_finite, cast(found.w, v), math.nan)
        return exact if w is None else torch.where(w[:, :1].isnan(), exact, w), is_empty[:, 0].to(v.device)
