"""The linear solves behind implicit derivatives. Each checks its own residual."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._core import Linearised, Map, warn
from ._gmres import gmres
from ._limits import LARGEST_BATCHED, LARGEST_UNBLOCKED, fits_dense
from ._vectors import dot, matvec, norm, probe_vectors, quotient

_AIM = {torch.float32: 1e-6, torch.float64: 1e-11}  # the relative residual to reach
_LIMIT = {torch.float32: 1e-3, torch.float64: 1e-7}  # and the one above which to warn
_FLOOR = {torch.float32: 1e-3, torch.float64: 1e-7}  # of an answer's largest entry, whose rounding reaches the others
_FEW_UNKNOWNS = 16  # for so few, the whole Jacobian costs less than any iteration
_WINDOW = 4  # products between two reads from the device
_FAST = 0.5  # a window that leaves more of the residual ends the plain iteration


class ResidualCheck:
    """Warns of solves that fall short. A right side that is only an earlier one's rounding does not count."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.aim = _AIM[dtype]
        self.limit = _LIMIT[dtype]
        self._largest_right: dict[bool, Tensor] = {}

    def __call__(self, sizes: Tensor, residuals: Tensor, is_transposed: bool) -> None:
        """Norms (stack, items, 1) of the right sides and of the residuals."""
        largest_right = torch.fmax(sizes.amax(0), self._largest_right.get(is_transposed, sizes[0]))
        self._largest_right[is_transposed] = largest_right
        is_noise = (sizes <= self.limit * largest_right) & residuals.isfinite()
        failed = sizes.isfinite() & ~(residuals <= self.limit * sizes) & ~is_noise
        if failed.any():
            worst = float((residuals / sizes)[failed].max())
            warn_of_derivative(
                f"its linear solve ended at relative residual {worst:.1e}. The solution may not be unique or smooth "
                "here. Add a small multiple of x to F, or use float64"
            )


def warn_of_derivative(cause: str) -> None:
    warn(f"the gradient is inexact: {cause}.", stacklevel=3)


class KrylovInverse:
    """An `Inverse` for a Jacobian that autograd knows, and that has one block for each of `items` problems."""

    def __init__(self, jacobian: Linearised, items: int) -> None:
        self._jacobian = jacobian
        self._items = items
        self._size = jacobian.leaf.numel() // items
        self._check = ResidualCheck(jacobian.leaf.dtype)

    def __call__(self, stack: Tensor, is_transposed: bool) -> Tensor:
        """Each way of solving works on the items whose rows the one before has not met."""
        rights = stack.reshape(len(stack), self._items, self._size)
        sizes = norm(rights)
        apply = functools.partial(self._product, is_transposed)
        answers = torch.zeros_like(rights)
        errors = quotient(sizes, sizes)
        for way in self._ways(len(stack), is_transposed):
            is_open = ~(errors <= self._check.limit / 10)
            if not is_open.any():
                break
            if way is None:
                matrix = self._matrix.mT if is_transposed else self._matrix
                apply = functools.partial(matvec, matrix)
                trials = _by_factors(matrix, rights)
                trial_errors = _row_errors(apply, rights, trials)
            else:
                trials = torch.stack(
                    [way(apply, *pair) for pair in zip(rights * is_open, answers * is_open, strict=True)]
                )
                trial_errors = torch.stack([_row_errors(apply, *pair) for pair in zip(rights, trials, strict=True)])
            is_better = is_open & (trial_errors < errors)
            answers = torch.where(is_better, trials, answers)
            errors = torch.where(is_better, trial_errors, errors)
        self._check(sizes, errors * sizes, is_transposed)
        return torch.where(sizes.isfinite(), answers, math.nan).reshape(stack.shape)

    def _ways(self, count: int, is_transposed: bool) -> list[Callable[[Map, Tensor, Tensor], Tensor] | None]:
        """From the cheapest to the surest. None stands for factors, which all right sides share."""
        if not fits_dense(self._items, self._size):
            return [_by_iteration, _by_gmres, _by_scaled_gmres]
        if count > 1 or self._size <= _FEW_UNKNOWNS or not is_transposed:
            return [None, _by_gmres, _by_scaled_gmres]
        if self._size <= LARGEST_UNBLOCKED:
            return [_by_iteration, None, _by_gmres, _by_scaled_gmres]
        return [_by_iteration, _by_gmres, None, _by_scaled_gmres]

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


def _terms(apply: Map, right: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """The sizes of u's entries, and about |J| sizes + |right|."""
    sizes = u.abs() + _FLOOR[u.dtype] * u.abs().amax(-1, keepdim=True)
    first, second = (apply(probe * sizes).abs() for probe in probe_vectors(u, 2))
    return sizes, torch.maximum(first, second) + right.abs()


def _row_errors(apply: Map, right: Tensor, u: Tensor) -> Tensor:
    """The largest residual of a row, as a share of that row's terms."""
    residual = (right - apply(u)).abs()
    return torch.where(residual == 0, 0, residual / _terms(apply, right, u)[1]).amax(-1, keepdim=True)


def _by_iteration(apply: Map, right: Tensor, _: Tensor) -> Tensor:
    """Richardson's iteration with the step of Barzilai and Borwein (1988), for as long as it contracts fast."""
    u = torch.zeros_like(right)
    residual = right
    step = torch.ones_like(right[:, :1])
    size = norm(right)
    goal = _AIM[right.dtype] * size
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
            return torch.where(size <= _LIMIT[right.dtype] * norm(right), u, 0)


def _by_gmres(apply: Map, right: Tensor, _: Tensor) -> Tensor:
    """Zeros where it fails: on a singular system it may return a huge answer, whose terms would excuse any residual."""
    u, error = gmres(apply, right, _AIM[right.dtype])
    return torch.where(error <= _LIMIT[right.dtype], u, 0)


def _by_scaled_gmres(apply: Map, right: Tensor, u: Tensor) -> Tensor:
    """Refines u in the units of its own entries and rows, so that small rows count as much as large ones."""
    sizes, terms = _terms(apply, right, u)
    sizes = torch.where(sizes > 0, sizes, 1)
    weights = quotient(1, terms, 1.0)
    return u + sizes * gmres(lambda v: weights * apply(sizes * v), weights * (right - apply(u)), _AIM[u.dtype])[0]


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
