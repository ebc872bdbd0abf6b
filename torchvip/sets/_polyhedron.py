"""Polyhedra, as users state them."""

import math

import torch
from torch import Tensor

from .._core import Data, as_data, broadcasts_to, cast, finite_data, fitted, refuse, widest
from ._base import Bound, ConvexSet, Face
from ._box import Box, checked_bounds
from ._dual_newton import DualNewton


class Polyhedron(ConvexSet):
    """{x : A_ub x <= b_ub, A_eq x = b_eq, lower <= x <= upper}. Every part is optional.

    The matrices act on the last axis of x, and may carry a leading batch axis. Rows may be dependent. The projection
    is exact: an active-set Newton method on the rows' multipliers, which a solve starts from the previous call's.
    A step costs O(rows^2 n) and reads from the device. An empty polyhedron is refused.

    >>> C = Polyhedron(A_eq=[[1, 1, 1]], b_eq=[1], lower=0, upper=0.6)
    >>> C.project(torch.tensor([2.0, 0.5, -1.0]))
    tensor([0.6000, 0.4000, 0.0000])
    """

    def __init__(
        self,
        *,
        A_ub: Data | None = None,
        b_ub: Data | None = None,
        A_eq: Data | None = None,
        b_eq: Data | None = None,
        lower: Data | None = None,
        upper: Data | None = None,
    ) -> None:
        self._A_ub, self._b_ub = _checked_rows(A_ub, b_ub, "ub")
        self._A_eq, self._b_eq = _checked_rows(A_eq, b_eq, "eq")
        self._lower, self._upper = checked_bounds(lower, upper)
        if self._b_eq is not None:
            refuse(self._b_eq.isinf(), "the set is empty: b_eq is infinite")
        if self._blocks():
            self._refuse_empty()

    def _blocks(self) -> list[tuple[Tensor, Tensor, bool]]:
        given = [(self._A_ub, self._b_ub, False), (self._A_eq, self._b_eq, True)]
        return [(A, b, equal) for A, b, equal in given if A is not None and b is not None and b.shape[-1]]

    def _refuse_empty(self) -> None:
        blocks = self._blocks()
        shapes = [(*A.shape[:-2], A.shape[-1]) for A, _, _ in blocks] + [(*b.shape[:-1], 1) for _, b, _ in blocks]
        try:
            shape = torch.broadcast_shapes(*shapes, self._lower.shape, self._upper.shape)
        except (RuntimeError, ValueError):
            raise ValueError("A_ub, A_eq and the bounds disagree on the number of variables or of items") from None
        with torch.no_grad():
            nearest = self.project(blocks[0][0].new_zeros(shape))
        refuse(nearest.isnan(), "the set is empty: no point satisfies all its constraints")

    def _bind(self, like: Tensor, batched: bool) -> Bound:
        blocks = self._blocks()
        if not blocks:
            return Box(self._lower, self._upper)._bind(like, batched)
        for A, b, _ in blocks:
            items = like.shape[:-1]
            fits = broadcasts_to(A.shape[:-2], items) and broadcasts_to(b.shape[:-1], items)
            if not fits or like.shape[-1:] != A.shape[-1:]:
                raise ValueError(f"the rows have shape {tuple(A.shape)}, which does not fit x's {tuple(like.shape)}")
        wide = like.detach().to(widest(like))
        stack = torch.broadcast_shapes(*(A.shape[:-2] for A, _, _ in blocks))
        solver = DualNewton(
            rows=torch.cat([cast(A, wide).expand(*stack, -1, -1) for A, _, _ in blocks], -2),
            sides=torch.cat([cast(b, wide).expand(*like.shape[:-1], -1) for _, b, _ in blocks], -1),
            equal=torch.cat([torch.full(b.shape[-1:], equal, device=like.device) for _, b, equal in blocks]),
            lower=fitted(self._lower, wide, "the lower bound"),
            upper=fitted(self._upper, wide, "the upper bound"),
            slack=max(torch.finfo(data.dtype).eps for block in blocks for data in block[:2]),
        )

        def project(x: Tensor) -> Tensor:
            return solver.project(x.to(wide.dtype)).to(x.dtype)

        def face(x: Tensor) -> Face:
            point, free, rows = solver.face(x.to(wide.dtype))
            return Face(point.to(x.dtype), free, rows.to(x.dtype))

        return Bound(project, face=face)


def _checked_rows(A: Data | None, b: Data | None, kind: str) -> tuple[Tensor | None, Tensor | None]:
    if A is None and b is None:
        return None, None
    if A is None or b is None:
        raise ValueError(f"A_{kind} and b_{kind} go together, but only one was given")
    if isinstance(A, Tensor) and A.layout != torch.strided:
        A = A.to_dense()
    rows, sides = torch.atleast_2d(finite_data(A, f"A_{kind}")), as_data(b, f"b_{kind}")
    refuse(sides.isnan(), f"b_{kind} has a NaN entry")
    refuse(sides == -math.inf, f"the set is empty: b_{kind} is -inf")
    sides = sides.expand(rows.shape[-2]) if sides.ndim == 0 else sides
    if sides.shape[-1] != rows.shape[-2]:
        raise ValueError(f"A_{kind} has {rows.shape[-2]} rows but b_{kind} has {sides.shape[-1]} entries")
    return rows, sides
