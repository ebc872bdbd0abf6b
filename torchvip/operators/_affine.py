"""Affine operators."""

import warnings
from typing import Any

import torch
from torch import Tensor

from .._core import Data, Map, as_data, broadcasts_to, cast, split
from .._linalg import matvec
from ._base import Operator, as_matrix, check_columns


class Linearised(Operator):
    """An operator whose constant Jacobian is at hand, so that Newton steps can finish a solve."""

    def __init__(self, matrix: Tensor) -> None:
        self._dtype, self._is_sparse = matrix.dtype, matrix.layout != torch.strided

    def _bind(self, like: Tensor) -> Map:
        """The operator, with its data converted once to the dtype and device of `like`."""
        raise NotImplementedError

    def _jacobian(self, like: Tensor) -> Tensor:
        raise NotImplementedError

    def __call__(self, x: Tensor) -> Tensor:
        return self._bind(x)(x)


def _for_products(matrix: Tensor, like: Tensor) -> Tensor:
    matrix = cast(matrix, like)
    if matrix.layout in (torch.strided, torch.sparse_csr) or (matrix.requires_grad and torch.is_grad_enabled()):
        return matrix
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # torch announces that CSR, its fastest layout, is in beta
        return matrix.to_sparse_csr()


class Affine(Linearised):
    """F(x) = M x + q, along the last axis of x. It is monotone if M + M' is positive semidefinite.

    `M` is dense, sparse (torch or SciPy), or a stack of dense matrices for a batch.

    >>> Affine([[2.0, 1.0], [-1.0, 2.0]], [1.0, 0.0])(torch.tensor([1.0, 1.0]))
    tensor([4., 1.])
    """

    def __init__(self, M: Data, q: Data = 0) -> None:
        self._M, self._q = as_matrix(M, "M"), as_data(q, "q")
        super().__init__(self._M)
        if self._q.ndim and self._q.shape[-1] not in (1, self._M.shape[-1]):
            raise ValueError(f"M has shape {tuple(self._M.shape)}, but q has shape {tuple(self._q.shape)}")

    def _bind(self, like: Tensor) -> Map:
        check_columns(self._M, like, "M")
        if not (broadcasts_to(self._M.shape[:-1], like.shape) and broadcasts_to(self._q.shape, like.shape)):
            raise ValueError(f"M and q hold a batch that does not fit x's shape {tuple(like.shape)}")
        M, q = _for_products(self._M, like), cast(self._q, like)
        if like.ndim == 1 and M.layout == torch.strided:
            return lambda x: torch.addmv(q, M, x)
        return lambda x: matvec(M, x) + q

    def _jacobian(self, like: Tensor) -> Tensor:
        return cast(self._M.detach(), like)


class MatrixGame(Linearised):
    """The zero-sum game min over u, max over v, of u' A v: F(u, v) = (A v, -A' u), which is monotone.

    A point is u followed by v. For mixed strategies solve over `Product([Simplex(), Simplex()], A.shape[-2:])`.
    `A` is dense, sparse, or a stack of dense matrices for a batch.

    >>> MatrixGame([[1.0, 2.0], [3.0, 4.0]])(torch.tensor([1.0, 0.0, 0.0, 1.0]))
    tensor([ 2.,  4., -1., -2.])
    """

    def __init__(self, A: Data) -> None:
        self._A = as_matrix(A, "A", square=False)
        super().__init__(self._A)

    def _coordinates(self) -> Tensor:
        return self._A if self._A.layout == torch.strided else self._A.to_sparse_coo()

    def _bind(self, like: Tensor) -> Map:
        A, transposed = _for_products(self._A, like), _for_products(self._coordinates().transpose(-1, -2), like)
        sizes = list(A.shape[-2:])

        def evaluate(x: Tensor) -> Tensor:
            u, v = split(x, sizes)
            return torch.cat([matvec(A, v), -matvec(transposed, u)], -1)

        return evaluate

    def _jacobian(self, like: Tensor) -> Tensor:
        A: Any = cast(self._coordinates().detach(), like)
        *stack, rows, columns = A.shape

        def zeros(size: int) -> Tensor:
            return torch.zeros(*stack, size, size, dtype=A.dtype, device=A.device, layout=A.layout)

        return torch.cat([torch.cat([zeros(rows), A], -1), torch.cat([-A.transpose(-1, -2), zeros(columns)], -1)], -2)
