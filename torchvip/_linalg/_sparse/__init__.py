"""Sparse matrices on the host: their factors, multigrid, and their patterns."""

from ._factors import Ordering, pivoted_solver
from ._matrix import SparseMatrix
from ._patterns import Pattern, Product, find_pattern, has_sparse_columns, values_on

__all__ = [
    "Ordering",
    "Pattern",
    "Product",
    "SparseMatrix",
    "find_pattern",
    "has_sparse_columns",
    "pivoted_solver",
    "values_on",
]
