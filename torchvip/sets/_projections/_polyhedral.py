"""Exact projection onto a polyhedron, with its derivatives."""

import functools
import math

import torch
from torch import Tensor

from ..._core import Transforms, are_transforms_active, cast, has_derivative, is_late, no_derivatives
from ..._lcp import LIMITS, Facets, System, by_active_set, implicit_on_face, lowered_facets, solve_system
from ..._linalg import Array, as_dense, as_tensor, matvec, namespace, norm
from .._prepared import PreparedSet
from ._dual_newton import DualNewton

_MOST_ROWS = 100
_MOST_ENTRIES = 50_000  # `DualNewton` adds rows one by one, to dense copies
_TO_ROUNDING = LIMITS[torch.float64]._replace(aim=1e-14)


def is_large(rows: int, unknowns: int) -> bool:
    return rows > _MOST_ROWS or (rows > _MOST_ROWS // 5 and rows * unknowns > _MOST_ENTRIES)


def prepared_polyhedron(facets: Facets, like: Tensor, batched: bool) -> PreparedSet:
    projector = Projector(facets)
    flat = facets.lower

    def project(x: Tensor) -> Tensor:
        return projector.project(x.reshape(flat.shape).to(flat.dtype)).to(x.dtype).reshape(x.shape)

    def empty() -> Tensor:
        return projector.empty().reshape(len(like) if batched else 1, -1).any(1)

    return PreparedSet(project, facets=lambda: facets, empty=empty, is_costly=projector.is_costly)


class Projector:
    """Projects points (items, n), each time from the last answer.

    The projection solves the affine problem of F(z) = z - v. With few rows, the compiled active-set method and then
    `DualNewton` come first, since they are faster than the interior-point method.
    """

    def __init__(self, facets: Facets) -> None:
        self.facets = facets
        self.n = facets.lower.shape[1]
        self.is_costly = is_large(facets.equal.shape[0], self.n)
        self.last: Array | None = None

    @functools.cached_property
    def _system(self) -> System:
        return System.of_projection(self.facets)

    @functools.cached_property
    def _dual(self) -> DualNewton:
        lower, upper, rows, sides, equal, eps = self.facets
        return DualNewton(as_dense(rows).detach(), sides.detach(), equal, lower.detach(), upper.detach(), eps)

    def empty(self) -> Tensor:
        with no_derivatives():
            return self._nearest(torch.zeros_like(self.facets.lower))[1]

    def project(self, v: Tensor) -> Tensor:
        """The projection, or NaN for an item that has none."""
        is_followed = has_derivative(v, *self.facets.tensors())
        if not (is_followed or are_transforms_active()):
            return self._nearest(v)[0][:, : self.n]
        transforms = Transforms(v, *self.facets.tensors())
        with transforms.outside(), no_derivatives():
            plain = Projector(lowered_facets(self.facets, transforms)) if transforms.is_active else self
            w = plain._nearest(transforms.lower(v).detach().reshape(-1, self.n))[0]
            is_sound = w.isfinite().all(1, keepdim=True)
            w = torch.where(is_sound, w, 0)
            flags = is_sound.reshape(*transforms.shape, -1, 1)
            system = plain._system if self.is_costly else None
            shaped = w.reshape(*transforms.shape, len(v), -1)
        if not is_followed:
            point = transforms.lift(shaped)[:, : self.n]
        elif system:
            point = implicit_on_face(w, lambda z: z - v, self.facets, system, is_sound, transforms)[:, : self.n]
        else:
            point = self._on_face(v, transforms.lift(shaped))
        return torch.where(transforms.lift(flags), point, math.nan)

    def _on_face(self, v: Tensor, w: Tensor) -> Tensor:
        """The projection onto the face's affine hull is the same point, and plain algebra."""
        lower, upper, rows, sides, equal, _ = self.facets
        point = w[:, : self.n]
        y = w[:, self.n :]
        free = (point > lower) & (point < upper)
        is_active = equal | (y > 0)
        z = torch.where(free, v, torch.where(point <= lower, lower, upper))
        rows = as_dense(rows)
        lengths = norm(rows.detach())
        lengths = torch.where(lengths > 0, lengths, 1)
        gap = torch.where(is_active, matvec(rows, z) - sides, 0) / lengths[..., 0]
        face = rows / lengths * (is_active[:, :, None] & free[:, None])
        z = z - matvec(torch.linalg.pinv(face, rtol=max(30 * self.facets.eps, 1e-12)), gap)
        return point + (z - z.detach())

    def _nearest(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest point with the rows' multipliers, or NaN, and the items whose set is shown to be empty."""
        nobody = torch.zeros_like(v[:, 0], dtype=torch.bool)
        if self.is_costly:
            return self._by_interior_point(v)
        if (w := self._by_compiled_path(v)) is not None:
            return w, nobody
        w = torch.cat(self._dual.nearest(v), 1)
        is_unsolved = w[:, :1].isnan()
        if not (is_unsolved & v.isfinite().all(1, keepdim=True)).any():
            return w, nobody
        exact, is_empty = self._by_interior_point(v)
        return torch.where(is_unsolved, exact, w), is_empty

    def _by_compiled_path(self, v: Tensor) -> Tensor | None:
        """None unless it solves every item."""
        system = self._system
        if not system.is_compiled:
            return None
        target = system.constraints.array(v)
        limits = _TO_ROUNDING
        found = by_active_set(
            system, -target, target if self.last is None else self.last, limits, self.last is not None
        )
        if found.is_open(limits.aim).any():
            return None
        self.last = found.w
        return cast(as_tensor(found.w.copy()), v)

    def _by_interior_point(self, v: Tensor) -> tuple[Tensor, Tensor]:
        is_finite = v.isfinite().all(1, keepdim=True)
        target = self._system.constraints.array(torch.where(is_finite, v, 0))
        limits = LIMITS[v.dtype]
        found = solve_system(self._system, -target, target if self.last is None else self.last, limits)
        is_empty = ~found.is_open(-1.0)
        is_solved = (found.error <= max(limits.accepted, 10 * self.facets.eps)) & ~is_empty[:, None]
        self.last = namespace(target).where(is_solved, found.w, 0.0)
        if is_late():  # a point within the bounds is of more use than none
            is_solved = ~is_empty[:, None]
        w = torch.where(as_tensor(is_solved).to(v.device) & is_finite, cast(as_tensor(found.w), v), math.nan)
        return w, as_tensor(is_empty).to(v.device)
