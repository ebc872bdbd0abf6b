"""The linear solves behind implicit derivatives. Each checks its own residual."""

import functools
import math

import torch
from torch import Tensor

from .._core import Linearised, warn
from ._gmres import gmres
from ._limits import LARGEST_BATCHED
from ._vectors import matvec, norm, quotient

_AIM = {torch.float32: 1e-6, torch.float64: 1e-11}  # the relative residual to reach
_LIMIT = {torch.float32: 1e-3, torch.float64: 1e-7}  # and the one above which to warn
_MOST_DENSE_ENTRIES = 2**24  # of all Jacobians together
_FEW_UNKNOWNS = 16  # for so few, the whole Jacobian costs less than one GMRES solve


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
        rights = stack.reshape(len(stack), self._items, self._size)
        sizes = norm(rights)
        fits = self._items * self._size**2 <= _MOST_DENSE_ENTRIES
        if fits and (len(stack) > 1 or self._size <= _FEW_UNKNOWNS or not is_transposed):
            matrix = self._matrix
            if is_transposed:
                matrix = matrix.mT
            apply = functools.partial(matvec, matrix)
            answers = _by_factors(matrix, rights)
            residuals = norm(rights - apply(answers))
        else:
            apply = functools.partial(self._product, is_transposed)
            answers = torch.zeros_like(rights)
            residuals = sizes.clone()
        for answer, right, size, residual in zip(answers, rights, sizes, residuals, strict=True):
            is_unsolved = ~(residual <= 100 * self._check.aim * size)
            if is_unsolved.any():
                trial, error = gmres(apply, torch.where(is_unsolved, right, 0), self._check.aim)
                is_better = is_unsolved & ~(residual <= error * size)
                answer.copy_(torch.where(is_better, trial, answer))
                residual.copy_(torch.where(is_better, error * size, residual))
        self._check(sizes, residuals, is_transposed)
        return torch.where(sizes.isfinite(), answers, math.nan).reshape(stack.shape)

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
        return self._jacobian.rows(seeds.reshape(n, *leaf.shape)).reshape(n, self._items, n).transpose(0, 1)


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
