"""Linear solves with a Jacobian that autograd knows. Every answer is judged by that Jacobian's own products."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from .._core import Linearised, Map
from ._audits import has_forward_products
from ._checked_inverse import SOLVE_LIMITS, Attempt, CheckedInverse
from ._gmres import gmres
from ._limits import LARGEST_BATCHED, LARGEST_UNBLOCKED, fits_dense
from ._vectors import dot, matvec, norm, probe_vectors, quotient

_FLOOR = {torch.float32: 1e-3, torch.float64: 1e-7}  # of an answer's largest entry, whose rounding reaches the others
_FEW_UNKNOWNS = 16  # for so few, the whole Jacobian costs less than any iteration
_LARGEST_PREFERRED = 1500  # unknowns and rows: factors that take under a second
_WINDOW = 4  # products between two reads from the device
_FAST = 0.5  # a window that leaves more of the residual ends the plain iteration
_PRECONDITIONED_STEPS = 30  # factors that need more are no help
_NO_FORWARD_PRODUCTS = "forward mode on so large a problem needs an F whose backward pass is differentiable too"

_Way: TypeAlias = Callable[[Map, Tensor, Tensor], Tensor]  # from the product, a right side and the best answer so far


class KrylovInverse(CheckedInverse):
    """For a Jacobian with one block for each of `items` problems. `rough` solves with a stored one, and only helps."""

    def __init__(
        self,
        jacobian: Linearised,
        items: int,
        unknowns: int | None = None,
        rough: CheckedInverse | None = None,
        dtype: torch.dtype | None = None,  # of F's slopes, if it is narrower than the Jacobian's
        prefers_factors: bool = False,
    ) -> None:
        self._prefers_factors = prefers_factors
        self._jacobian = jacobian
        self._size = jacobian.leaf.numel() // items
        self._rough = rough
        super().__init__(items, unknowns or self._size, dtype or jacobian.leaf.dtype)

    def attempt(self, rights: Tensor, is_transposed: bool) -> Attempt:
        """Each way of solving works on the items whose rows the one before has not met."""
        sizes = norm(rights)
        best = Attempt(torch.zeros_like(rights), quotient(sizes, sizes), torch.zeros_like(rights))
        apply: Map | None = None
        for way in self._ways(len(rights), is_transposed):
            is_open = ~(best.errors <= self._limits.residual / 10)
            if not is_open.any():
                break
            if way is None:
                matrix = self._matrix.mT if is_transposed else self._matrix
                apply = functools.partial(matvec, matrix)
                trial = _judged(apply, rights, _by_factors(matrix, rights))
            else:
                apply = apply or self._products(is_transposed)
                starts = zip(rights, is_open, best.answers, strict=True)
                each = [_judged(apply, right, way(apply, right * wanted, u * wanted)) for right, wanted, u in starts]
                trial = Attempt(*map(torch.stack, zip(*each, strict=True)))
            is_better = is_open & (trial.errors < best.errors)
            best = Attempt(*(torch.where(is_better, new, old) for new, old in zip(trial, best, strict=True)))
        return best

    def _ways(self, count: int, is_transposed: bool) -> list[_Way | None]:
        """From the cheapest to the surest. None stands for factors, which all right sides share."""
        ways: list[_Way | None] = []
        if self._rough:
            solve = functools.partial(self._rough.roughly, is_transposed=is_transposed)
            ways = [lambda _, right, __: solve(right), functools.partial(_by_preconditioned_gmres, solve)]
        if not fits_dense(self._items, self._size):
            return [*ways, _by_iteration, _by_gmres, _by_scaled_gmres]
        if self._prefers_factors and self._size <= _LARGEST_PREFERRED:
            return [None, *ways, _by_gmres, _by_scaled_gmres]
        # Beyond the second size, the Jacobian alone takes more products than a few Krylov solves do.
        if self._size <= _FEW_UNKNOWNS or (count > 1 and self._size <= count * LARGEST_UNBLOCKED):
            return [*ways, None, _by_gmres, _by_scaled_gmres]
        if self._size <= LARGEST_UNBLOCKED:
            return [*ways, _by_iteration, None, _by_gmres, _by_scaled_gmres]
        return [*ways, _by_iteration, _by_gmres, None, _by_scaled_gmres]

    def _products(self, is_transposed: bool) -> Map:
        if is_transposed or self._has_forward_products:
            return functools.partial(self._product, is_transposed)
        if not fits_dense(self._items, self._size):
            raise RuntimeError(_NO_FORWARD_PRODUCTS)
        return functools.partial(matvec, self._matrix)

    @functools.cached_property
    def _has_forward_products(self) -> bool:
        return has_forward_products(self._jacobian)

    def _product(self, is_transposed: bool, u: Tensor) -> Tensor:
        shaped = u.reshape(self._jacobian.leaf.shape)
        if is_transposed:
            return self._jacobian.transposed_times(shaped).reshape(u.shape)
        return self._jacobian.times(shaped).reshape(u.shape)

    @functools.cached_property
    def _matrix(self) -> Tensor:
        leaf = self._jacobian.leaf
        n = self._size
        seeds = torch.eye(n, dtype=leaf.dtype, device=leaf.device)[:, None].expand(n, self._items, n)
        return (
            self._jacobian.rows(seeds.reshape(n, *leaf.shape)).reshape(n, self._items, n).transpose(0, 1).contiguous()
        )


def _with_floor(u: Tensor) -> Tensor:
    return u.abs() + _FLOOR[u.dtype] * u.abs().amax(-1, keepdim=True)


def _terms(apply: Map, right: Tensor, sizes: Tensor) -> Tensor:
    """About |J| sizes + |right|."""
    first, second = (apply(probe * sizes).abs() for probe in probe_vectors(sizes, 2))
    return torch.maximum(first, second) + right.abs()


def _judged(apply: Map, right: Tensor, u: Tensor) -> Attempt:
    """The error is the largest residual of a row, as a share of that row's terms."""
    residual = (right - apply(u)).abs()

    def largest_share(terms: Tensor) -> Tensor:
        return torch.where(residual == 0, 0, residual / terms).amax(-1, keepdim=True)

    terms = _terms(apply, right, u.abs())
    errors = largest_share(terms)
    if not (errors <= SOLVE_LIMITS[u.dtype].residual / 10).all():  # a row may hold nothing but the others' rounding
        with_floor = largest_share(_terms(apply, right, _with_floor(u)))
        errors = torch.minimum(errors, torch.maximum(with_floor, quotient(norm(residual), norm(terms))))
    return Attempt(u, errors, residual + torch.finfo(u.dtype).eps / 2 * terms)


def _by_preconditioned_gmres(solve: Map, apply: Map, right: Tensor, _: Tensor) -> Tensor:
    limits = SOLVE_LIMITS[right.dtype]
    v, error = gmres(lambda v: apply(solve(v)), right, limits.aim, _PRECONDITIONED_STEPS)
    return torch.where(error <= limits.residual, solve(v), 0)


def _by_iteration(apply: Map, right: Tensor, _: Tensor) -> Tensor:
    """Richardson's iteration with the step of Barzilai and Borwein (1988), for as long as it contracts fast."""
    u = torch.zeros_like(right)
    residual = right
    step = torch.ones_like(right[:, :1])
    size = norm(right)
    goal = SOLVE_LIMITS[right.dtype].aim * size
    while True:
        for _step in range(_WINDOW):
            image = apply(residual)
            next_step = (dot(residual, residual) / dot(residual, image)).nan_to_num(0, 0, 0)
            u = u.addcmul(step, residual)
            residual = residual.addcmul(step, image, value=-1)
            step = next_step
        last_size = size
        size = norm(residual)
        if not ((size > goal) & (size < _FAST * last_size)).any():
            return torch.where(size <= SOLVE_LIMITS[right.dtype].residual * norm(right), u, 0)


def _by_gmres(apply: Map, right: Tensor, _: Tensor) -> Tensor:
    """Zeros where it fails: on a singular system it may return a huge answer, whose terms would excuse any residual."""
    u, error = gmres(apply, right, SOLVE_LIMITS[right.dtype].aim)
    return torch.where(error <= SOLVE_LIMITS[right.dtype].residual, u, 0)


def _by_scaled_gmres(apply: Map, right: Tensor, u: Tensor) -> Tensor:
    """Refines u in the units of its own entries and rows, so that small rows count as much as large ones."""
    sizes = _with_floor(u)
    terms = _terms(apply, right, sizes)
    sizes = torch.where(sizes > 0, sizes, 1)
    weights = quotient(1, terms, 1.0)
    target = weights * (right - apply(u))
    return u + sizes * gmres(lambda v: weights * apply(sizes * v), target, SOLVE_LIMITS[u.dtype].aim)[0]


def _by_factors(matrix: Tensor, rights: Tensor) -> Tensor:
    """Zeros for an item that is singular to rounding, which GMRES answers with the smaller solution."""
    row_scale = matrix.abs().amax(-1, keepdim=True)
    scaled = quotient(matrix, row_scale)
    column_scale = scaled.abs().amax(-2, keepdim=True)
    scaled = quotient(scaled, column_scale)
    batches = (scaled,)
    if matrix.shape[-1] > LARGEST_BATCHED:
        batches = scaled.split(1)  # type: ignore[assignment]
    lus, pivots, _ = zip(*map(torch.linalg.lu_factor_ex, batches), strict=True)
    lu = torch.cat(lus)
    is_regular = lu.diagonal(dim1=1, dim2=2).abs().amin(1) > 30 * torch.finfo(matrix.dtype).eps
    answers = torch.linalg.lu_solve(lu, torch.cat(pivots), rights.permute(1, 2, 0) / row_scale) / column_scale.mT
    return torch.where(is_regular[:, None, None], answers, 0).permute(2, 0, 1).contiguous()
