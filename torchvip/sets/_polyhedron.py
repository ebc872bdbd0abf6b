"""Polyhedra, as users state them."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core import (
    INFINITE,
    Data,
    are_transforms_active,
    as_data,
    as_parameter,
    broadcasts_to,
    cast,
    is_any,
    is_moderate,
    no_derivatives,
    refuse,
    refuse_nonfinite,
    widest,
    with_infinities,
)
from .._lcp import Facets
from .._linalg import Entries, Matrix, as_entries, matrix_like, stacked_rows
from ._base import ConvexSet
from ._box import as_bounds, bound_as_tensor, faults_of_bounds, fitted_bounds, flat_bounds, prepared_box
from ._prepared import Fault, PreparedSet
from ._projections import is_large, prepared_polyhedron


class _Rows(NamedTuple):
    A: Tensor
    b: Tensor
    kind: str  # "ub" or "eq"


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
        self._A_ub, self._b_ub = _as_rows(A_ub, b_ub, "ub")
        self._A_eq, self._b_eq = _as_rows(A_eq, b_eq, "eq")
        self._lower, self._upper = as_bounds(lower, upper)
        self._refuse_if_all_empty()
        if blocks := self._blocks():
            self._refuse_clashing_rows(blocks)

    def project(self, x: Tensor, *, batched: bool = False) -> Tensor:
        point = super().project(x, batched=batched)
        lost = point.isnan().any(-1) & as_data(x, "x").isfinite().all(-1)
        refuse(lost, "found no nearest point: the set is empty, or its rows are too ill-conditioned")
        return point

    def _blocks(self) -> list[_Rows]:
        """The kinds of rows that it has, each with a matrix of two axes or more and with a side for each row."""
        blocks = []
        for A, b, kind in (self._A_ub, self._b_ub, "ub"), (self._A_eq, self._b_eq, "eq"):
            if A is None or b is None:
                continue
            if A.ndim < 2:
                A = torch.atleast_2d(A if A.layout == torch.strided else A.to_dense())
            if b.ndim == 0:
                b = b.expand(A.shape[-2])
            if A.shape[-2] > 0:
                blocks.append(_Rows(A, b, kind))
        return blocks

    def _faults(self) -> list[Fault]:
        for A, b, kind in self._blocks():
            refuse_nonfinite(A if A.layout == torch.strided else as_entries(A).values, f"A_{kind}")
            if is_moderate(b) if b.is_cpu else not is_any(~(b.abs() < INFINITE)):  # one wait for a device, not three
                continue
            b = with_infinities(b)
            refuse(b.isnan(), f"b_{kind} has a NaN entry")
            if kind == "eq":
                refuse(b.isinf(), "the set is empty: b_eq is infinite")
            refuse(b == -math.inf, "the set is empty: b_ub is -inf")
        return faults_of_bounds(self._lower, self._upper)

    def _bounds(self, like: Tensor, batched: bool) -> tuple[Tensor, Tensor]:
        return fitted_bounds(self._lower, self._upper, like)

    def _refuse_clashing_rows(self, blocks: list[_Rows]) -> None:
        shapes = [(*A.shape[:-2], A.shape[-1]) for A, _, _ in blocks] + [(*b.shape[:-1], 1) for _, b, _ in blocks]
        bounds = [bound_as_tensor(self._lower), bound_as_tensor(self._upper)]
        try:
            shape = np.broadcast_shapes(*shapes, *(bound.shape for bound in bounds))
        except ValueError:
            raise ValueError("A_ub, A_eq and the bounds disagree on the number of variables or of items") from None
        if is_large(sum(b.shape[-1] for _, b, _ in blocks), shape[-1]) or are_transforms_active():
            return  # looking for a point would cost as much as the solve
        if any(part.is_meta for part in (*bounds, *(part for A, b, _ in blocks for part in (A, b)))):
            return
        if self._first_item()._is_empty(shape[-1:]) and self._is_empty(shape):
            raise ValueError("the set is empty: no point satisfies all its constraints")

    def _first_item(self) -> "Polyhedron":
        """On the host. One point shows that a batch is not all empty."""
        twin = copy.copy(self)
        for name, part in vars(self).items():
            if isinstance(part, Tensor):
                item_axes = max(part.ndim - (2 if name.startswith("_A") else 1), 0)
                setattr(twin, name, (part.detach()[(0,) * item_axes] if item_axes else part.detach()).cpu())
        return twin

    def _is_empty(self, shape: Sequence[int]) -> bool:
        """For every item."""
        given = [part for part in vars(self).values() if isinstance(part, Tensor)]
        like = next((tensor for tensor in given if not tensor.is_cpu), given[0])
        with no_derivatives():
            empty = self._prepare(torch.zeros(shape, dtype=widest(like), device=like.device), len(shape) > 1).empty
            return empty is not None and is_any(empty().all())

    def _prepare(self, like: Tensor, batched: bool) -> PreparedSet:
        blocks = self._blocks()
        if not blocks:
            return prepared_box(self._lower, self._upper, like, batched)
        items = like.shape[:-1]
        for A, b, _ in blocks:
            fits_items = broadcasts_to(A.shape[:-2], items) and broadcasts_to(b.shape[:-1], items)
            if not fits_items or like.shape[-1:] != A.shape[-1:]:
                raise ValueError(f"the rows have shape {tuple(A.shape)}, which does not fit x's {tuple(like.shape)}")
        count = math.prod(items)
        lower, upper = flat_bounds(*fitted_bounds(self._lower, self._upper, like), like, (count, like.shape[-1]))
        rows = stacked_rows([for_items(matrix_like(A, lower), items) for A, _, _ in blocks])
        sides = torch.cat([cast(b, lower).expand(*items, -1) for _, b, _ in blocks], -1).reshape(count, -1)
        equal = torch.cat([torch.full(b.shape[-1:], kind == "eq", device=like.device) for _, b, kind in blocks])
        dtypes = {part.dtype for A, b, _ in blocks for part in (A, b) if part.is_floating_point()}
        eps = max(torch.finfo(dtype).eps for dtype in {lower.dtype, *dtypes})
        return prepared_polyhedron(Facets(lower, upper, rows, with_infinities(sides), equal, eps), like, batched)


def for_items(A: Matrix, items: Sequence[int]) -> Matrix:
    """With at most one axis of items."""
    if isinstance(A, Entries) or A.ndim == 2:
        return A
    return A.expand(*items, -1, -1).reshape(-1, *A.shape[-2:])


def _as_rows(A: Data | None, b: Data | None, kind: str) -> tuple[Tensor | None, Tensor | None]:
    if A is None and b is None:
        return None, None
    if A is None or b is None:
        raise ValueError(f"A_{kind} and b_{kind} go together, but only one was given")
    rows = as_parameter(A, f"A_{kind}")
    sides = as_parameter(b, f"b_{kind}")
    count = rows.shape[-2] if rows.ndim > 1 else 1
    if sides.ndim and sides.shape[-1] != count:
        raise ValueError(f"A_{kind} has {count} rows but b_{kind} has {sides.shape[-1]} entries")
    return rows, sides
