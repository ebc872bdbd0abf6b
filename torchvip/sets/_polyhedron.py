"""Polyhedra, as users state them."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._core import (
    Data,
    are_transforms_active,
    as_data,
    as_held,
    broadcasts_to,
    cast,
    fitted,
    is_found,
    no_derivatives,
    refuse,
    widest,
)
from .._lcp import Facets
from .._linalg import Entries, Matrix, as_dense, as_entries, joined, matrix_like
from ._base import Bound, ConvexSet, Fault, flat_items, refuse_nonfinite
from ._box import Box, faults_of_bounds, held_bounds
from ._projector import Projector, is_large


class Polyhedron(ConvexSet):
    """{x : A_ub x <= b_ub, A_eq x = b_eq, lower <= x <= upper}. Every part is optional.

    The matrices act on the last axis of x. They are dense, with a leading batch axis or none, or sparse from torch or
    SciPy, and a large sparse one is never made dense. Rows may be dependent or nearly parallel. The projection is
    exact, and reads from the device. A small empty polyhedron is refused here; a large one, or one item of a batch,
    gets the status "infeasible" in a solve.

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
        self._A_ub, self._b_ub = _held_rows(A_ub, b_ub, "ub")
        self._A_eq, self._b_eq = _held_rows(A_eq, b_eq, "eq")
        self._lower, self._upper = held_bounds(lower, upper)
        self._refuse_if_all_empty()
        if blocks := self._blocks():
            self._refuse_clashing_rows(blocks)

    def project(self, x: Tensor, *, batched: bool = False) -> Tensor:
        point = super().project(x, batched=batched)
        lost = point.isnan().any(-1) & as_data(x, "x").isfinite().all(-1)
        refuse(lost, "found no nearest point: the set is empty, or its rows are too ill-conditioned")
        return point

    def _blocks(self) -> list[tuple[Tensor, Tensor, bool]]:
        """Each kind's matrix and sides, and whether its rows are equalities."""
        blocks = []
        for A, b, equal in (self._A_ub, self._b_ub, False), (self._A_eq, self._b_eq, True):
            if A is not None and b is not None:
                A = A if A.ndim >= 2 else torch.atleast_2d(A if A.layout == torch.strided else A.to_dense())
                blocks += [(A, b.expand(A.shape[-2]) if b.ndim == 0 else b, equal)] * (A.shape[-2] > 0)
        return blocks

    def _faults(self) -> list[Fault]:
        for A, b, equal in self._blocks():
            kind = "eq" if equal else "ub"
            refuse_nonfinite(A if A.layout == torch.strided else as_entries(A).values, f"A_{kind}")
            if is_found(~b.isfinite()):
                refuse(b.isnan(), f"b_{kind} has a NaN entry")
                refuse(
                    b.isinf() if equal else b == -math.inf,
                    f"the set is empty: b_{kind} is {'-inf' * (not equal) or 'infinite'}",
                )
        return faults_of_bounds(self._lower, self._upper)

    def _refuse_clashing_rows(self, blocks: list[tuple[Tensor, Tensor, bool]]) -> None:
        shapes = [(*A.shape[:-2], A.shape[-1]) for A, _, _ in blocks] + [(*b.shape[:-1], 1) for _, b, _ in blocks]
        try:
            shape = np.broadcast_shapes(*shapes, self._lower.shape, self._upper.shape)
        except ValueError:
            raise ValueError("A_ub, A_eq and the bounds disagree on the number of variables or of items") from None
        if is_large(sum(b.shape[-1] for _, b, _ in blocks), shape[-1]) or are_transforms_active():
            return  # looking for a point would cost as much as the solve
        with no_derivatives():
            origin = blocks[0][1].new_zeros(shape, dtype=widest(blocks[0][1]))
            if empty := self._bind(origin, len(shape) > 1).empty:
                refuse(empty().all(), "the set is empty: no point satisfies all its constraints")

    def _bind(self, like: Tensor, batched: bool) -> Bound:
        blocks = self._blocks()
        if not blocks:
            box = Box.__new__(Box)  # its bounds have been checked
            box._lower, box._upper = self._lower, self._upper
            return box._bind(like, batched)
        items = like.shape[:-1]
        for A, b, _ in blocks:
            if not (
                broadcasts_to(A.shape[:-2], items)
                and broadcasts_to(b.shape[:-1], items)
                and like.shape[-1:] == A.shape[-1:]
            ):
                raise ValueError(f"the rows have shape {tuple(A.shape)}, which does not fit x's {tuple(like.shape)}")
        flat = flat_items(like.reshape(-1, like.shape[-1]), True)
        lower, upper = (
            fitted(bound, like, f"the {name} bound").to(flat.dtype).expand(like.shape).reshape(flat.shape)
            for bound, name in ((self._lower, "lower"), (self._upper, "upper"))
        )
        sides = torch.cat([cast(b, flat).expand(*items, -1).reshape(len(flat), -1) for _, b, _ in blocks], 1)
        equal = torch.cat([torch.full(b.shape[-1:], equal, device=like.device) for _, b, equal in blocks])
        eps = max(
            torch.finfo(data.dtype if data.is_floating_point() else flat.dtype).eps
            for block in blocks
            for data in block[:2]
        )
        rows = _one_matrix([matrix_like(A, flat) for A, _, _ in blocks], items)
        facets = Facets(torch.where(lower > upper, upper, lower), upper.clone(), rows, sides, equal, eps)
        projector = Projector(facets)

        def project(x: Tensor) -> Tensor:
            return projector.project(x.reshape(flat.shape).to(flat.dtype)).to(x.dtype).reshape(x.shape)

        def empty() -> Tensor:
            return projector.empty().reshape(len(like) if batched else 1, -1).any(1)

        return Bound(project, facets=lambda: facets, empty=empty, is_costly=projector.is_costly)


def _one_matrix(blocks: list[Matrix], items: Sequence[int]) -> Matrix:
    """The blocks on top of each other, with at most one axis of items."""
    if any(isinstance(block, Entries) for block in blocks):
        parts = [as_entries(block) for block in blocks]
        tops = [0, *itertools.accumulate(part.shape[0] for part in parts)]
        return joined(parts, [(top, 0) for top in tops[:-1]], (tops[-1], parts[0].shape[1]))
    dense = [as_dense(block) for block in blocks]
    if all(block.ndim == 2 for block in dense):
        return torch.cat(dense)
    return torch.cat([block.expand(*items, -1, -1).reshape(-1, *block.shape[-2:]) for block in dense], 1)


def _held_rows(A: Data | None, b: Data | None, kind: str) -> tuple[Tensor | None, Tensor | None]:
    if A is None and b is None:
        return None, None
    if A is None or b is None:
        raise ValueError(f"A_{kind} and b_{kind} go together, but only one was given")
    rows, sides = as_held(A, f"A_{kind}"), as_held(b, f"b_{kind}")
    count = rows.shape[-2] if rows.ndim > 1 else 1
    if sides.ndim and sides.shape[-1] != count:
        raise ValueError(f"A_{kind} has {count} rows but b_{kind} has {sides.shape[-1]} entries")
    return rows, sides
