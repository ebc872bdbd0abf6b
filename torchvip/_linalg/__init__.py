"""Krylov solves, factorisations, multigrid and sparsity patterns. Nothing here knows of variational inequalities."""

from ._arrays import (
    TINY,
    Array,
    as_numpy,
    as_tensor,
    columns,
    copied,
    largest,
    length,
    like_array,
    namespace,
    places_of,
    stack_times,
    total,
)
from ._audits import has_forward_products, has_hidden_term, undefined_rows
from ._checked_inverse import Attempt, CheckedInverse, warn_of_derivative
from ._conjugate_gradients import conjugate_gradients
from ._dense import DenseMatrix, solve_linear
from ._differences import directional_difference, entry_sizes, typical_size
from ._entries import Entries, Matrix, as_dense, as_entries, joined, matrix_like, product, values_of
from ._gmres import gmres
from ._krylov_inverse import KrylovInverse
from ._limits import (
    DENSEST_SPARSE,
    LARGEST_DENSE_STEP,
    LARGEST_FOR_LEMKE,
    LARGEST_PIVOTED,
    LARGEST_SMALL,
    LARGEST_UNBLOCKED,
    MOST_HESSIAN_ENTRIES,
    fits_dense,
)
from ._refinement import refined
from ._small import SmallMatrix
from ._sparse import (
    Ordering,
    Pattern,
    Product,
    SparseMatrix,
    find_pattern,
    has_sparse_columns,
    pivoted_solver,
    values_on,
)
from ._square import Solver, SquareMatrix
from ._vectors import dot, matvec, norm, probe_vectors, quotient

__all__ = [
    "DENSEST_SPARSE",
    "LARGEST_DENSE_STEP",
    "LARGEST_FOR_LEMKE",
    "LARGEST_PIVOTED",
    "LARGEST_SMALL",
    "LARGEST_UNBLOCKED",
    "MOST_HESSIAN_ENTRIES",
    "TINY",
    "Array",
    "Attempt",
    "CheckedInverse",
    "DenseMatrix",
    "Entries",
    "KrylovInverse",
    "Matrix",
    "Ordering",
    "Pattern",
    "Product",
    "SmallMatrix",
    "Solver",
    "SparseMatrix",
    "SquareMatrix",
    "as_dense",
    "as_entries",
    "as_numpy",
    "as_tensor",
    "columns",
    "conjugate_gradients",
    "copied",
    "directional_difference",
    "dot",
    "entry_sizes",
    "find_pattern",
    "fits_dense",
    "gmres",
    "has_forward_products",
    "has_hidden_term",
    "has_sparse_columns",
    "joined",
    "largest",
    "length",
    "like_array",
    "matrix_like",
    "matvec",
    "namespace",
    "norm",
    "pivoted_solver",
    "places_of",
    "probe_vectors",
    "product",
    "quotient",
    "refined",
    "solve_linear",
    "stack_times",
    "total",
    "typical_size",
    "undefined_rows",
    "values_of",
    "values_on",
    "warn_of_derivative",
]
