"""The Jacobian of an F that declares nothing: by autograd, or by differences that stay in C."""

import time
from collections.abc import Iterator

import torch
from torch import Tensor

from ..._core import Linearised, Map, SparseCopies, widest
from ..._linalg import Matrix, as_entries, dot, irregular, norm, quotient
from .._parts import VI

_CHUNK = 2**21  # entries of the Jacobian that one batched backward pass makes
_SPARSE_SHARE = 0.1


class Jacobians:
    """One solve's source of Jacobians. Points have shape (n,) or (items, n)."""

    def __init__(self) -> None:
        self.is_traceable: bool | None = None
        self.is_symmetric = False
        self.copies: SparseCopies | None = SparseCopies()

    def traced(self, vi: VI, x: Tensor, fx: Tensor) -> Linearised | None:
        """The first call finds out whether autograd sees all of F, and whether F is a gradient."""
        assert vi._structure.traced
        graph = None if self.is_traceable is False else Linearised.at(vi._structure.traced, x, self.copies)
        if self.is_traceable is None:
            if graph is None:  # torch.func, which F may use, allows no hooks
                graph, self.copies = Linearised.at(vi._structure.traced, x), None
            self.is_traceable = graph is not None and self._agrees_with_a_difference(vi, graph, x, fx)
        return graph if self.is_traceable else None

    def _agrees_with_a_difference(self, vi: VI, graph: Linearised, x: Tensor, fx: Tensor) -> bool:
        eps, (u, v) = torch.finfo(x.dtype).eps, irregular(x, 2)
        move = vi.project(x + eps**0.3 * _sizes(x) * u) - x
        change = vi.operator(x + move) - fx
        # Weighting by the change itself makes the comparison of one number tell of the whole vector.
        pulled, of_u, of_v = (
            graph.transposed_times(seed).nan_to_num(0, 0, 0) for seed in (change, u.expand_as(x), v.expand_as(x))
        )
        gap = (dot(of_u, v) - dot(of_v, u)).abs() * x.shape[-1] ** 0.5
        self.is_symmetric = bool((gap <= eps**0.5 * norm(of_u) * norm(v)).all())
        squared, noise = dot(change, change), 1e4 * eps**2 * dot(fx, fx)
        return bool(((dot(pulled, move) - squared).abs() > 0.5 * squared + noise).float().mean() <= 0.5)

    def product(self, vi: VI, x: Tensor, fx: Tensor) -> Map:
        """v -> J v, for directions along the face of C that holds x."""
        if graph := self.traced(vi, x, fx):
            try:
                times = graph.transposed_times if self.is_symmetric else graph.times
                if times(torch.zeros_like(x)).isfinite().all():
                    return times
            except RuntimeError:  # some operation has no second derivative
                self.is_traceable = False
        return by_difference(lambda y: vi.operator(vi.project(y)), x, fx)

    def matrix(self, vi: VI, x: Tensor, fx: Tensor) -> Matrix:
        if vi._structure.coefficients:
            return vi._structure.coefficients()[0]
        graph, n = self.traced(vi, x, fx), x.shape[-1]
        blocks = _rows(graph, x) if graph else [_columns_by_differences(vi, x, fx)]
        if x.numel() > n:
            return torch.cat(list(blocks), -2)
        parts = [block.reshape(-1, n) for block in blocks] if n * n <= 4 * _CHUNK else None
        if parts and sum(int(part.count_nonzero()) for part in parts) > _SPARSE_SHARE * n * n:
            return torch.cat(parts)
        return as_entries(torch.cat([block.reshape(-1, n).to_sparse() for block in parts or blocks]))


def by_difference(function: Map, x: Tensor, value: Tensor) -> Map:
    reach = torch.finfo(x.dtype).eps ** 0.5 * norm(_sizes(x))

    def times(v: Tensor) -> Tensor:
        length = quotient(reach, norm(v), 1.0)
        return (function(x + length * v) - value) / length

    return times


def _sizes(x: Tensor) -> Tensor:
    """A length for each entry. An entry at zero has none of its own, and borrows some."""
    typical = x.abs().mean(-1, keepdim=True)
    return x.abs() + 1e-2 * torch.where(typical > 0, typical, 100)


def _rows(graph: Linearised, x: Tensor) -> Iterator[Tensor]:
    n = x.shape[-1]
    for places in torch.arange(n, device=x.device).split(max(_CHUNK // x.numel(), 1)):
        seeds = x.new_zeros(len(places), n).scatter_(1, places[:, None], 1)
        seeds = seeds if x.ndim == 1 else seeds[:, None].expand(-1, *x.shape)
        yield graph.rows(seeds).movedim(0, -2).nan_to_num(0, 0, 0)


def _columns_by_differences(vi: VI, x: Tensor, fx: Tensor) -> Tensor:
    """Each probe is projected, so the matrix is right along C, which is all that matters."""
    lengths, moves, changes = torch.finfo(x.dtype).eps ** 0.35 * _sizes(x), [], []
    for j in range(x.shape[-1]):
        nudge = torch.zeros_like(x)
        nudge[..., j] = lengths[..., j]
        y = vi.project(x + nudge)
        if ((y - x)[..., j] < 0.4 * nudge[..., j]).any():
            other = vi.project(x - nudge)
            y = torch.where(norm(other - x) > norm(y - x), other, y)
        moves.append(y - x)
        changes.append((vi.operator(y) - fx).nan_to_num(0, 0, 0))
        if time.monotonic() > vi._structure.deadline:
            return x.new_zeros(*x.shape, x.shape[-1])
    across, change = torch.stack(moves, -1), torch.stack(changes, -1)
    own = across.diagonal(dim1=-2, dim2=-1)
    if across.count_nonzero() == own.count_nonzero():  # as on a box
        return torch.where(own[..., None, :] != 0, change / own[..., None, :], 0)
    # Least squares. A ridge stands in for the directions that leave C, and refinement undoes it in the others.
    across, change = ((part / lengths[..., None, :]).to(widest(x)) for part in (across, change))
    ridge = torch.finfo(x.dtype).eps ** 0.5 * torch.eye(x.shape[-1], dtype=across.dtype, device=x.device)
    inverse = torch.cholesky_solve(across, torch.linalg.cholesky_ex(across @ across.mT + ridge)[0]).mT
    matrix = change @ inverse
    return (matrix + (change - matrix @ across) @ inverse).nan_to_num(0, 0, 0).to(x.dtype)


def dense_jacobian(graph: Linearised) -> Tensor:
    return torch.cat(list(_rows(graph, graph.leaf.detach())), -2)
