"""Sparse matrices on the host: their factors, multigrid, and their patterns."""

from ._matrix import SparseMatrix
from ._patterns import Pattern, find_pattern, values_on

__all__ = ["Pattern", "SparseMatrix", "find_pattern", "values_on"]
