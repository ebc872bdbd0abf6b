"""The linear solves behind implicit derivatives. Each checks its own residual."""

import math
import warnings

import torch
from torch import Tensor

from .._core import ConvergenceWarning, Linearised
from ._dense import LARGEST_BATCHED
from ._gmres import gmres
from ._vectors import matvec, norm, quotient

# The relative residual to aim at, and the one above which to warn.
_TOLERANCES = {torch.float32: (1e-6, 1e-3), torch.float64: (1e-11, 1e-7)}
_LARGEST_DENSE, _SMALL = 2**24, 16  # entries of all Jacobians together, and unknowns


class Auditor:
    """Warns of solves that fall short. A right side that is only an earlier one's rounding does not count."""

    def __init__(self, dtype: torch.dtype) -> None:
        (self.aim, self.limit), self.largest = _TOLERANCES[dtype], dict[bool, Tensor]()

    def check(self, size: Tensor, left: Tensor, is_transposed: bool) -> None:
        """Norms (stack, items, 1) of the right sides and of the residuals."""
        seen = torch.fmax(size.amax(0), self.largest.get(is_transposed, size[0]))
        self.largest[is_transposed] = seen
        is_noise = size <= self.limit * seen
        if (failed := size.isfinite() & ~(left <= self.limit * size) & ~(is_noise & left.isfinite())).any():
            warn_of_derivative(
                f"its linear solve ended at relative residual {float((left / size)[failed].max()):.1e}. The solution "
                "may not be unique or smooth here. Add a small multiple of x to F, or use float64"
            )


def warn_of_derivative(cause: str) -> None:
    warnings.warn(f"the gradient is inexact: {cause}.", ConvergenceWarning, stacklevel=3)


class KrylovInverse:
    """An `Inverse` for a Jacobian that autograd knows, and that has one block for each of `items` problems."""

    def __init__(self, jacobian: Linearised, items: int) -> None:
        self.jacobian, self.items, self.auditor = jacobian, items, Auditor(jacobian.leaf.dtype)
        self.matrix: Tensor | None = None

    def __call__(self, stack: Tensor, is_transposed: bool) -> Tensor:
        rights, shape = stack.reshape(len(stack), self.items, -1), self.jacobian.leaf.shape
        n = rights.shape[-1]
        if (
            self.matrix is None
            and self.items * n * n <= _LARGEST_DENSE
            and (len(stack) > 1 or n <= _SMALL or not is_transposed)
        ):
            seeds = torch.eye(n, dtype=stack.dtype, device=stack.device)[:, None].expand(n, self.items, n)
            self.matrix = self.jacobian.rows(seeds.reshape(n, *shape)).reshape(n, self.items, n).transpose(0, 1)

        def apply(u: Tensor) -> Tensor:
            if self.matrix is not None:
                return matvec(self.matrix.mT if is_transposed else self.matrix, u)
            times = self.jacobian.transposed_times if is_transposed else self.jacobian.times
            return times(u.reshape(shape)).reshape(u.shape)

        answers = torch.zeros_like(rights) if self.matrix is None else self._direct(rights, is_transposed)
        sizes = norm(rights)
        lefts = sizes.clone() if self.matrix is None else norm(rights - apply(answers))
        for answer, right, size, left in zip(answers, rights, sizes, lefts, strict=True):
            if (hard := ~(left <= 100 * self.auditor.aim * size)).any():
                found, error = gmres(apply, torch.where(hard, right, 0), self.auditor.aim)
                better = hard & ~(left <= error * size)
                answer.copy_(torch.where(better, found, answer))
                left.copy_(torch.where(better, error * size, left))
        self.auditor.check(sizes, lefts, is_transposed)
        return torch.where(sizes.isfinite(), answers, math.nan).reshape(stack.shape)

    def _direct(self, rights: Tensor, is_transposed: bool) -> Tensor:
        """Zeros for an item that is singular to rounding, which GMRES answers with the smaller solution."""
        assert self.matrix is not None
        matrix = self.matrix.mT if is_transposed else self.matrix
        rows = matrix.abs().amax(-1, keepdim=True)
        scaled = quotient(matrix, rows)
        columns = scaled.abs().amax(-2, keepdim=True)
        batches = quotient(scaled, columns).split(1 if matrix.shape[-1] > LARGEST_BATCHED else self.items)
        lu, pivots, _ = zip(*map(torch.linalg.lu_factor_ex, batches), strict=True)
        factors = torch.cat(lu)
        is_regular = factors.diagonal(dim1=1, dim2=2).abs().amin(1) > 30 * torch.finfo(matrix.dtype).eps
        answers = torch.linalg.lu_solve(factors, torch.cat(pivots), rights.permute(1, 2, 0) / rows) / columns.mT
        return torch.where(is_regular[:, None, None], answers, 0).permute(2, 0, 1).contiguous()
