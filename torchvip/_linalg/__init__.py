"""Krylov solves, factorisations and scaling. Nothing here knows of variational inequalities."""

from ._conjugate_gradients import conjugate_gradients
from ._dense import DenseMatrix, solve_linear
from ._entries import Entries, Matrix, as_dense, as_entries, joined, matrix_like, product
from ._gmres import gmres
from ._inverses import Auditor, KrylovInverse, warn_of_derivative
from ._large import SMALLEST_LARGE, LargeMatrix
from ._refinement import refined
from ._small import LARGEST_SMALL, SmallMatrix
from ._sparse import SparseMatrix
from ._square import Array, copied, largest, total
from ._vectors import chosen, dot, irregular, matvec, norm, quotient

__all__ = [
    "LARGEST_SMALL",
    "SMALLEST_LARGE",
    "Array",
    "Auditor",
    "DenseMatrix",
    "Entries",
    "KrylovInverse",
    "LargeMatrix",
    "Matrix",
    "SmallMatrix",
    "SparseMatrix",
    "as_dense",
    "as_entries",
    "chosen",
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
