"""The Jacobian of an F that declares nothing: by autograd, or by differences that stay in C."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...._core import Linearised, Map, SparseCopies, cast, is_late, widest
from ...._linalg import (
    Entries,
    Matrix,
    Pattern,
    directional_difference,
    dot,
    entry_sizes,
    find_pattern,
    norm,
    probe_vectors,
    values_on,
)
from ..._parts import VI
from ._stage import Iterate

_SMALLEST_SPARSE = 500  # unknowns: a smaller Jacobian is read faster row by row
_LARGEST_DENSE = 3000
_FEW = 16  # unknowns, for which looking out for sparse matrices in F costs more than it can save


class Jacobians:
    """A source of Jacobians. What it knows of F is worked out once, when first needed, at the given point."""

    def __init__(self, vi: VI, point: Iterate) -> None:
        self._vi = vi
        self._point = point

    @functools.cached_property
    def _first_graph(self) -> tuple[Linearised | None, SparseCopies | None]:
        if self._vi._structure.size > _FEW:
            copies = SparseCopies()
            if graph := Linearised.at(self._vi.operator, self._point.x, copies):
                return graph, copies
        return Linearised.at(self._vi.operator, self._point.x), None  # torch.func, which F may use, allows no hooks

    @functools.cached_property
    def _probe(self) -> Iterate:
        """A point of C near the first, in no special direction."""
        x = self._point.x
        y = self._vi.project(x.addcmul(entry_sizes(x), probe_vectors(x, 1)[0], value=torch.finfo(x.dtype).eps ** 0.3))
        return Iterate(y, self._vi.operator(y))

    @functools.cached_property
    def is_traceable(self) -> bool:
        """Whether autograd sees all of F, as one difference shows."""
        graph = self._first_graph[0]
        if graph is None:
            return False
        x, fx = self._point
        change = self._probe.fx - fx
        # Weighting by the change itself makes the comparison of one number tell of the whole vector.
        predicted = dot(graph.transposed_times(change).nan_to_num(0, 0, 0), self._probe.x - x)
        actual = dot(change, change)
        rounding = 1e4 * torch.finfo(x.dtype).eps ** 2 * dot(fx, fx)
        disagrees = (predicted - actual).abs() > 0.5 * actual + rounding
        return 2 * int(disagrees.sum()) <= disagrees.numel()

    @functools.cached_property
    def is_symmetric(self) -> bool:
        """Whether F is a gradient."""
        graph = self._first_graph[0]
        if graph is None or not self.is_traceable:
            return False
        x = self._point.x
        u, v = probe_vectors(x, 2)
        of_u = graph.transposed_times(u.expand_as(x)).nan_to_num(0, 0, 0)
        of_v = graph.transposed_times(v.expand_as(x)).nan_to_num(0, 0, 0)
        gap = (dot(of_u, v) - dot(of_v, u)).abs() * x.shape[-1] ** 0.5
        return bool((gap <= torch.finfo(x.dtype).eps ** 0.5 * norm(of_u) * norm(v)).all())

    @functools.cached_property
    def diagonal(self) -> Tensor | None:
        """The Jacobian's, if it has no other entries and these are all positive."""
        graph = self._first_graph[0]
        if graph is None:
            return None
        x = self._point.x
        (probe,) = probe_vectors(x, 1)
        slopes = graph.column_sums
        gaps = (graph.transposed_times(probe.expand_as(x)) - probe * slopes).abs()
        return slopes if (gaps < 100 * torch.finfo(x.dtype).eps * slopes).all() else None

    @functools.cached_property
    def pattern(self) -> Pattern | None:
        """Of the transposed Jacobian, if that is large and sparse. The first point may have zeros that others lack."""
        x = self._point.x
        if x.shape[-1] < _SMALLEST_SPARSE or x.numel() > x.shape[-1] or not self.is_traceable:
            return None
        inner = self._vi.project(x + 1e-2 * entry_sizes(x) * probe_vectors(x, 1)[0])
        graph = self._graph(inner)
        if graph is None:
            return None
        return find_pattern(_on_host(graph), x.shape[-1], torch.finfo(x.dtype).eps)

    def _graph(self, x: Tensor) -> Linearised | None:
        if not self.is_traceable:
            return None
        first, copies = self._first_graph
        if x is self._point.x:
            return first
        return Linearised.at(self._vi.operator, x, copies)

    def matrix(self, point: Iterate) -> Matrix | None:
        """None if it is too large, or if the time has run out."""
        if coefficients := self._vi._structure.coefficients:
            return coefficients()[0]
        graph = self._graph(point.x)
        if graph and self.pattern:
            sparse = _on_pattern(graph, self.pattern)
            if sparse is not None:
                return sparse
        if point.x.shape[-1] > _LARGEST_DENSE:
            return None
        if graph:
            return graph.matrix()
        return _by_differences(self._vi, point)

    def product(self, point: Iterate) -> Map:
        """v -> J v, for directions along the face of C that holds the point."""
        vi = self._vi
        if graph := self._graph(point.x):
            times = graph.transposed_times if self.is_symmetric else graph.times
            try:
                if times(torch.zeros_like(point.x)).isfinite().all():
                    return times
            except RuntimeError:  # some operation has no second derivative
                pass
        return directional_difference(lambda y: vi.operator(vi.project(y)), *point)


def _on_host(graph: Linearised) -> Callable[[np.ndarray], np.ndarray]:
    """u -> J' u, for NumPy vectors."""

    def times(u: np.ndarray) -> np.ndarray:
        image = graph.transposed_times(cast(torch.from_numpy(u), graph.leaf))
        return image.nan_to_num(0, 0, 0).numpy(force=True).astype(np.float64, copy=False).ravel()

    return times


def _on_pattern(graph: Linearised, pattern: Pattern) -> Entries | None:
    """If the Jacobian has entries outside the pattern here, its own pattern is sought."""
    size = len(pattern.colours)
    eps = torch.finfo(graph.leaf.dtype).eps
    values = values_on(pattern, _on_host(graph), eps)
    if values is None and (own := find_pattern(_on_host(graph), size, eps)):
        pattern = own
        values = values_on(pattern, _on_host(graph), eps)
    if values is None:
        return None
    return Entries(
        torch.from_numpy(pattern.columns), torch.from_numpy(pattern.rows), torch.from_numpy(values), (size, size)
    )


def _by_differences(vi: VI, point: Iterate) -> Tensor | None:
    """Each probe is projected, so the matrix is right along C, which is all that matters."""
    x, fx = point
    lengths = torch.finfo(x.dtype).eps ** 0.4 * entry_sizes(x)
    probes = []
    values = []
    for nudge in torch.diag_embed(lengths).unbind(-2):
        y = vi.project(x + nudge)
        if (y - x < 0.4 * nudge).logical_and(nudge > 0).any():  # C is in the way
            other = vi.project(x - nudge)
            y = torch.where(norm(other - x) > norm(y - x), other, y)
        probes.append(y)
        values.append(vi.operator(y))
        if is_late():
            return None
    moves = torch.stack(probes, -1) - x[..., None]
    changes = (torch.stack(values, -1) - fx[..., None]).nan_to_num(0, 0, 0)
    own_moves = moves.diagonal(dim1=-2, dim2=-1)[..., None, :]
    if moves.count_nonzero() == own_moves.count_nonzero():  # as on a box
        return torch.where(own_moves != 0, changes / own_moves, 0)
    return _least_squares(moves / lengths[..., None, :], changes / lengths[..., None, :])


def _least_squares(moves: Tensor, changes: Tensor) -> Tensor:
    """J with J moves = changes. A ridge stands in for the directions that leave C. Refinement undoes it elsewhere."""
    dtype = moves.dtype
    moves = moves.to(widest(moves))
    changes = changes.to(moves.dtype)
    ridge = torch.finfo(dtype).eps ** 0.5 * torch.eye(moves.shape[-1], dtype=moves.dtype, device=moves.device)
    inverse = torch.cholesky_solve(moves, torch.linalg.cholesky_ex(moves @ moves.mT + ridge)[0]).mT
    matrix = changes @ inverse
    return (matrix + (changes - matrix @ moves) @ inverse).nan_to_num(0, 0, 0).to(dtype)
