"""The Jacobian of F: a given one, by autograd, or by differences within C. A large one is sparse if it can be."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._core import Linearised, Map, SparseCopies, cast, is_late, widest
from ._audits import has_forward_products
from ._differences import directional_difference, entry_sizes, jitter_of
from ._entries import Entries, Matrix, product
from ._limits import LARGEST_UNBLOCKED, fits_dense
from ._sparse import Pattern, Product, find_pattern, has_sparse_columns, values_on
from ._vectors import dot, norm, probe_vectors

Point: TypeAlias = tuple[Tensor, Any]  # x, and F there or None

_FEW = 16  # unknowns, for which looking out for sparse matrices in F costs more than it can save
_GENERIC = 1e-2  # of each entry's size: a move after which no term of F vanishes by chance
_DIFFERENCE = 0.4  # eps to this power is a difference's share of an entry's size. F's rounding exceeds eps
_SHORTENINGS = (1, 1e-3, 1e-6)  # a start at zero does not tell in which units F bends
_MOST_VAIN_SEARCHES = 2  # that find no new entry: the mismatch that asks for them is then rounding or curvature


class Function(NamedTuple):
    """F, and the set C in which it may be called."""

    evaluate: Map
    project: Map = lambda x: x
    is_on_box: bool = True
    jacobian: Callable[[Tensor], Matrix] | None = None
    is_in_torch: bool = False  # whether that is known, and needs no test
    stencil: Callable[[Tensor, Tensor], Tensor | None] = lambda x, lengths: None  # saves the projection of each probe


class _Sweeps(NamedTuple):
    """Products with J or J' by autograd, or with J diag(steps) by differences."""

    times: Product
    transposed_times: Product | None
    steps: Tensor | None = None
    is_transposed: bool = False


class Jacobians:
    """A source of Jacobians. What it knows of F is worked out once, when first needed, at the given point."""

    def __init__(self, F: Function, point: Point) -> None:
        self._F = F
        self.is_given = F.jacobian is not None
        self.point = point
        self._x = point[0]
        self._vain_searches = 0
        self._last: tuple[Tensor, Matrix | None] | None = None  # stages that follow each other ask at one point

    @functools.cached_property
    def _first_graph(self) -> Linearised | None:
        copies = SparseCopies() if self._x.shape[-1] > _FEW else None
        return Linearised.at(self._F.evaluate, self._x, copies)

    @property
    def is_black_box(self) -> bool:
        """Whether autograd sees nothing of F."""
        return self._first_graph is None

    def _nearby(self, x: Tensor, share: float) -> Tensor:
        """A point of C in no special direction. Where C is in the way of an entry's move, it goes the other way."""
        move = share * entry_sizes(x) * probe_vectors(x, 1)[0]
        y = self._F.project(x + move)
        if self._F.is_on_box:
            return torch.where(y == x, self._F.project(x - move), y)
        return y

    @functools.cached_property
    def is_traceable(self) -> bool:
        """Whether autograd sees all of F, as differences show."""
        graph = self._first_graph
        if graph is None or self._F.is_in_torch:
            return graph is not None
        return self._agrees(graph, self.point)

    def _agrees(self, graph: Linearised, point: Point) -> bool:
        """A part of F that autograd misses shows over any distance. Curvature does not, so shorter ones are tried."""
        x, fx = point
        eps = torch.finfo(x.dtype).eps
        rounding = (100 * eps) ** 2 * dot(fx, fx)
        disagrees = None
        for shortening in _SHORTENINGS:
            y = self._nearby(x, shortening * eps ** (1 / 3))
            change = self._F.evaluate(y) - fx
            # Weighting by the change itself makes the comparison of one number tell of the whole vector.
            predicted = dot(graph.transposed_times(change).nan_to_num(0, 0, 0), y - x)
            actual = dot(change, change)
            miss = (predicted - actual).abs()
            if disagrees is None:
                disagrees = miss > 0.5 * actual + rounding
            else:
                disagrees = disagrees & ~(miss + rounding < 0.1 * actual)
            if 2 * int(disagrees.sum()) <= disagrees.numel():
                return True
            if not graph.column_sums.isfinite().all():
                break
        return False

    @property
    def is_exact(self) -> bool:
        """Whether a Jacobian needs no differences."""
        return self.is_given or self.is_traceable

    @property
    def is_zero(self) -> bool:
        """As autograd sees it at the first point."""
        graph = self._first_graph
        return graph is not None and not graph.transposed_times(probe_vectors(self._x, 1)[0].expand_as(self._x)).any()

    @functools.cached_property
    def is_symmetric(self) -> bool:
        """Whether F is a gradient."""
        graph = self._first_graph
        if graph is None or not self.is_traceable:
            return False
        x = self._x
        u, v = probe_vectors(x, 2)
        of_u = graph.transposed_times(u.expand_as(x)).nan_to_num(0, 0, 0)
        of_v = graph.transposed_times(v.expand_as(x)).nan_to_num(0, 0, 0)
        gap = (dot(of_u, v) - dot(of_v, u)).abs() * x.shape[-1] ** 0.5
        return bool((gap <= torch.finfo(x.dtype).eps ** 0.5 * norm(of_u) * norm(v)).all())

    @functools.cached_property
    def is_definite(self) -> bool:
        """Whether a symmetric Jacobian is, for every item."""
        matrix = self.matrix(self.point)
        return isinstance(matrix, Tensor) and not torch.linalg.cholesky_ex(matrix).info.any()

    @functools.cached_property
    def diagonal(self) -> Tensor | None:
        """The Jacobian's, if it has no other entries and these are all positive."""
        graph = self._first_graph
        if graph is None:
            return None
        x = self._x
        (probe,) = probe_vectors(x, 1)
        slopes = graph.column_sums
        gaps = (graph.transposed_times(probe.expand_as(x)) - probe * slopes).abs()
        return slopes if (gaps < 100 * torch.finfo(x.dtype).eps * slopes).all() else None

    @functools.cached_property
    def may_be_sparse(self) -> bool:
        """As a few columns show."""
        sweeps = self._sweeps(self.point, _GENERIC)
        return sweeps is not None and has_sparse_columns(sweeps.times, self._x.shape[-1])

    @functools.cached_property
    def pattern(self) -> Pattern | None:
        """If the Jacobian is large and sparse. The first point may have zeros that others lack."""
        x = self._x
        if x.shape[-1] <= LARGEST_UNBLOCKED or not self.may_be_sparse:
            return None
        sweeps = self._sweeps((self._nearby(x, _GENERIC), None), _GENERIC)
        return sweeps and find_pattern(sweeps.times, sweeps.transposed_times, x.shape[-1])

    def _graph(self, x: Tensor) -> Linearised | None:
        first = self._first_graph
        if first is None or not self.is_traceable:
            return None
        if x is self._x:
            return first
        return Linearised.at(self._F.evaluate, x, first.copies)

    @functools.cached_property
    def _has_forward_products(self) -> bool:
        graph = self._graph(self._x)
        return graph is not None and has_forward_products(graph)

    def _sweeps(self, point: Point, share: float) -> _Sweeps | None:
        F = self._F
        x, fx = point
        if graph := self._graph(x):
            backward = _on_host(graph.rows, x)
            if not self._has_forward_products:
                return _Sweeps(backward, None, is_transposed=True)
            forward = _on_host(graph.columns, x)
            if self.is_symmetric:  # a forward product costs more
                return _Sweeps(backward, forward, is_transposed=True)
            return _Sweeps(forward, backward)
        if not F.is_on_box:  # a projection would spread each difference over all the entries
            return None
        fx = F.evaluate(x) if fx is None else fx
        reach = share * entry_sizes(x)
        up, down = (F.project(x + side * reach) - x for side in (1, -1))
        steps = torch.where(up >= -down, up, down)

        jitter = jitter_of(lambda y: F.evaluate(F.project(y)), x, fx)

        def changes(stack: Tensor) -> Tensor:
            found = torch.stack([F.evaluate(F.project(x + v * steps)) for v in stack]) - fx
            return found if jitter is None else found * (found.abs() > jitter)  # or it would pass for an entry

        return _Sweeps(_on_host(changes, x), None, steps)

    def matrix(self, point: Point) -> Matrix | None:
        """None if it is too large, or if the time has run out."""
        x, _ = point
        if self._last is None or self._last[0] is not x:
            self._last = x, self._F.jacobian(x) if self._F.jacobian else self._measured(point)
        return self._last[1]

    def latest(self, point: Point) -> Matrix | None:
        """The last matrix, which shows the form of all. If there is none yet, the one at this point."""
        return self.matrix(point) if self._last is None else self._last[1]

    def traced(self, x: Tensor, fx: Tensor) -> Matrix | None:
        """Autograd's, whose factors speed up the derivatives."""
        return self._measured((x, fx)) if self.is_traceable else None

    def _measured(self, point: Point) -> Matrix | None:
        """From F itself."""
        x, _ = point
        n = x.shape[-1]
        if self.pattern and (sweeps := self._sweeps(point, torch.finfo(x.dtype).eps ** _DIFFERENCE)):
            entries = self._on_pattern(self.pattern, sweeps, x)
            if entries is not None:
                return entries
        if n > LARGEST_UNBLOCKED and self.is_black_box and self._is_constant(point):
            places = torch.arange(n, device=x.device)
            return Entries(places, places, torch.zeros_like(x), (n, n))
        if not fits_dense(x.numel() // n, n):
            return None
        if graph := self._graph(x):
            return _by_differences(self._F, point) if _has_overflowed(graph) else graph.matrix()
        if self._first_graph and n > _FEW and x is not self._x:  # at a far start, autograd may only have overflowed
            graph = Linearised.at(self._F.evaluate, x, self._first_graph.copies)
            if graph and point[1] is not None and graph.column_sums.isfinite().all() and self._agrees(graph, point):
                return graph.matrix()
        return _by_differences(self._F, point)

    def _is_constant(self, point: Point) -> bool:
        """Near the point, as the gradient of a linear function is. Autograd then sees nothing of it."""
        x, fx = point
        return fx is not None and torch.equal(self._F.evaluate(self._nearby(x, _GENERIC)), fx)

    def _on_pattern(self, pattern: Pattern, sweeps: _Sweeps, x: Tensor) -> Entries | None:
        """The pattern grows where F switches, as a maximum does. None if the matrix has turned dense."""
        n = x.shape[-1]
        values, is_complete = values_on(pattern, sweeps.times, sweeps.transposed_times)
        if not is_complete and self._vain_searches < _MOST_VAIN_SEARCHES:
            if fits_dense(x.numel() // n, n) and not has_sparse_columns(sweeps.times, n):
                self.pattern = None
                return None
            grown = find_pattern(sweeps.times, sweeps.transposed_times, n, pattern) or pattern
            self._vain_searches += len(grown.rows) == len(pattern.rows)
            self.pattern = pattern = grown
            values, _ = values_on(pattern, sweeps.times, sweeps.transposed_times)
        rows = pattern.rows
        columns = pattern.columns
        if sweeps.is_transposed:
            rows, columns = columns, rows
        if sweeps.steps is not None:
            steps = sweeps.steps.numpy(force=True).reshape(len(values), -1)[:, columns]
            values = values / np.where(steps == 0, np.inf, steps)
        values = values.reshape(*x.shape[:-1], -1)
        return Entries(torch.from_numpy(rows), torch.from_numpy(columns), torch.from_numpy(values), (n, n))

    def product(self, point: Point) -> Map:
        """v -> J v, for directions along the face of C that holds the point."""
        F = self._F
        x, fx = point
        if F.jacobian:
            return functools.partial(product, F.jacobian(x))
        graph = self._graph(x)
        if graph and (self.is_symmetric or self._has_forward_products):
            times = graph.transposed_times if self.is_symmetric else graph.times
            if times(torch.zeros_like(x)).isfinite().all():
                return times
        return directional_difference(lambda y: F.evaluate(F.project(y)), x, fx)


def _has_overflowed(graph: Linearised) -> bool:
    """Whether autograd has lost a slope that F has, as that of the gradient of `logaddexp` far from zero.

    At an entry that is zero, the slope is more likely infinite.
    """
    is_lost = graph.column_sums.isnan()
    if not is_lost.any():
        return False
    return bool((is_lost & (graph.leaf != 0) & graph.image.isfinite().all(-1, keepdim=True)).any())


def _on_host(times: Map, like: Tensor) -> Product:
    """For a stack of NumPy vectors, which all items take. An entry that is not finite counts as zero."""

    def on_host(vectors: np.ndarray) -> np.ndarray:
        count, size = vectors.shape
        stack = cast(torch.from_numpy(vectors), like).reshape(count, *[1] * (like.ndim - 1), size)
        images = times(stack.expand(count, *like.shape)).nan_to_num(0, 0, 0)
        return images.numpy(force=True).astype(np.float64, copy=False).reshape(count, -1, size)

    return on_host


def _probe(F: Function, x: Tensor, nudge: Tensor) -> Tensor:
    y = F.project(x + nudge)
    if not (y - x < 0.4 * nudge).logical_and(nudge > 0).any():
        return y
    other = F.project(x - nudge)  # C is in the way
    return torch.where(norm(other - x) > norm(y - x), other, y)


def _by_differences(F: Function, point: Point) -> Tensor | None:
    """Each probe lies in C, so the matrix is right along C, which is all that matters."""
    x, fx = point
    lengths = torch.finfo(x.dtype).eps ** _DIFFERENCE * entry_sizes(x)
    stencil = F.stencil(x, lengths)
    if stencil is not None:
        x, fx = stencil[0], None
    fx = F.evaluate(x) if fx is None else fx
    probes = []
    values = []
    for place, nudge in enumerate(torch.diag_embed(lengths).unbind(-2), 1):
        probes.append(_probe(F, x, nudge) if stencil is None else stencil[place])
        values.append(F.evaluate(probes[-1]))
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
