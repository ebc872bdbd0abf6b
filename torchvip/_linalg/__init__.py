"""Krylov solves, factorisations and scaling. Nothing here knows of variational inequalities."""

from ._conjugate_gradients import conjugate_gradients
from ._dense import DenseMatrix, solve_linear
from ._entries import Entries, Matrix, as_dense, as_entries, joined, matrix_like, product
from ._gmres import gmres
from ._inverses import Auditor, KrylovInverse, warn_of_derivative
from ._refinement import refined
from ._sparse import SparseMatrix
from ._square import Array, copied, largest, total
from ._vectors import dot, irregular, matvec, norm, quotient

__all__ = [
    "Array",
    "Auditor",
    "DenseMatrix",
    "Entries",
    "KrylovInverse",
    "Matrix",
    "SparseMatrix",
    "as_dense",
    "as_entries",
    "conjugate_gradients",
    "copied",
    "dot",
    "gmres",
    "irregular",
    "joined",
    "largest",
    "matrix_like",
    "matvec",
    "norm",
    "product",
    "quotient",
    "refined",
    "solve_linear",
    "total",
    "warn_of_derivative",
]
