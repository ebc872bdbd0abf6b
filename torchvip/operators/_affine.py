"""Affine operators."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import Data, Map, as_parameter, broadcasts_to, cast, has_derivative, is_on_host, split
from .._linalg import Entries, Matrix, joined, matrix_like, product
from ._base import Operator, as_matrix, check_columns

_FEWEST_COMPRESSED = 100_000  # entries


class AffineOperator(Operator):
    """An operator whose constant Jacobian is at hand, so that one factorisation after another can solve its problem."""

    def _check_fit(self, like: Tensor) -> None:
        raise NotImplementedError

    def _prepare(self, like: Tensor) -> Map:
        """The operator, with its data converted once to the dtype and device of `like`."""
        raise NotImplementedError

    def _coefficients(self, like: Tensor) -> tuple[Matrix, Tensor]:
        """M and q of M x + q, in the dtype and on the device of `like`."""
        raise NotImplementedError

    def _matrix(self) -> Tensor:
        raise NotImplementedError

    def __call__(self, x: Tensor) -> Tensor:
        return self._prepare(x)(x)


class PreparedAffine(NamedTuple):
    """An affine operator for points of one shape, dtype and device."""

    evaluate: Map
    coefficients: Callable[[], tuple[Matrix, Tensor]]


def prepare_affine(F: AffineOperator, like: Tensor) -> PreparedAffine:
    known: list[tuple[Matrix, Tensor]] = []

    def coefficients() -> tuple[Matrix, Tensor]:
        if not known:  # making a `functools.cache` would take as long as a small solve's arithmetic
            known.append(F._coefficients(like))
        return known[0]

    return PreparedAffine(F._prepare(like), coefficients)


def coefficients_of(F: AffineOperator, like: Tensor) -> tuple[Matrix, Tensor]:
    F._check_fit(like)
    return F._coefficients(like)


def dtype_of(F: AffineOperator) -> torch.dtype:
    return F._matrix().dtype if F._matrix().is_floating_point() else torch.float64


def _product_with(matrix: Tensor, like: Tensor, is_transposed: bool = False) -> Map:
    held = matrix_like(matrix, like)
    if is_transposed:
        held = held.mT
    # For a small sparse matrix, compressing it costs more than it saves.
    if isinstance(held, Tensor) or len(held.rows) < _FEWEST_COMPRESSED or not like.is_cpu:
        return functools.partial(product, held)

    @functools.cache
    def compressed() -> Any:
        from scipy import sparse

        return sparse.csr_matrix((held.values.numpy(force=True), (held.rows.numpy(), held.columns.numpy())), held.shape)

    def times(x: Tensor) -> Tensor:
        if has_derivative(x, held.values) or not is_on_host(x):
            return product(held, x)
        rows = x.numpy(force=True).reshape(-1, x.shape[-1])
        return torch.from_numpy((compressed() @ rows.T).T).reshape(*x.shape[:-1], -1)

    return times


class Affine(AffineOperator):
    """F(x) = M x + q, along the last axis of x. It is monotone if M + M' is positive semidefinite.

    `M` is dense, sparse (torch or SciPy), or a stack of dense matrices for a batch.

    >>> Affine([[2.0, 1.0], [-1.0, 2.0]], [1.0, 0.0])(torch.tensor([1.0, 1.0]))
    tensor([4., 1.])
    """

    def __init__(self, M: Data, q: Data = 0) -> None:
        self._M = as_matrix(M, "M")
        self._q = as_parameter(q, "q")
        if self._q.ndim and self._q.shape[-1] not in (1, self._M.shape[-1]):
            raise ValueError(f"M has shape {tuple(self._M.shape)}, but q has shape {tuple(self._q.shape)}")

    def _check_fit(self, like: Tensor) -> None:
        shape = like.shape
        if (
            like.ndim == 1 and self._M.shape == (*shape, *shape) and self._q.shape == shape
        ):  # the usual case, at a third of the cost
            return
        check_columns(self._M, like, "M")
        if not (broadcasts_to(self._M.shape[:-1], shape) and broadcasts_to(self._q.shape, shape)):
            raise ValueError(f"M and q hold a batch that does not fit x's shape {tuple(shape)}")

    def _prepare(self, like: Tensor) -> Map:
        self._check_fit(like)
        q = cast(self._q, like)
        if like.ndim == 1 and self._M.layout == torch.strided:
            M = cast(self._M, like)
            return lambda x: torch.addmv(q, M, x)
        times = _product_with(self._M, like)
        return lambda x: times(x) + q

    def _coefficients(self, like: Tensor) -> tuple[Matrix, Tensor]:
        q = cast(self._q, like)
        return matrix_like(self._M, like), q if q.shape == like.shape else q.expand(like.shape)

    def _matrix(self) -> Tensor:
        return self._M


class MatrixGame(AffineOperator):
    """The zero-sum game min over u, max over v, of u' A v: F(u, v) = (A v, -A' u), which is monotone.

    A point is u followed by v. For mixed strategies solve over `Product([Simplex(), Simplex()], A.shape[-2:])`.
    `A` is dense, sparse, or a stack of dense matrices for a batch.

    >>> MatrixGame([[1.0, 2.0], [3.0, 4.0]])(torch.tensor([1.0, 0.0, 0.0, 1.0]))
    tensor([ 2.,  4., -1., -2.])
    """

    def __init__(self, A: Data) -> None:
        self._A = as_matrix(A, "A", square=False)

    def _check_fit(self, like: Tensor) -> None:
        split(like, list(self._A.shape[-2:]))

    def _prepare(self, like: Tensor) -> Map:
        self._check_fit(like)
        times = _product_with(self._A, like)
        transposed_times = _product_with(self._A, like, is_transposed=True)
        sizes = list(self._A.shape[-2:])

        def evaluate(x: Tensor) -> Tensor:
            u, v = split(x, sizes)
            return torch.cat([times(v), -transposed_times(u)], -1)

        return evaluate

    def _coefficients(self, like: Tensor) -> tuple[Matrix, Tensor]:
        A = matrix_like(self._A, like)
        rows, columns = self._A.shape[-2:]
        if isinstance(A, Entries):
            blocks = [A, A.mT._replace(values=-A.values)]
            return joined(blocks, [(0, rows), (rows, 0)], (rows + columns,) * 2), torch.zeros_like(like)
        return torch.cat([pad(A, (rows, 0)), pad(-A.mT, (0, columns))], -2), torch.zeros_like(like)

    def _matrix(self) -> Tensor:
        return self._A
