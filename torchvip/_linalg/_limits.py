"""Shared limits on sizes. Those of memory decide what can run, and the others only what is tried first."""

MOST_DENSE_ENTRIES = 2**27  # of all the matrices of a batch: a gigabyte in float64
MOST_SPARSE_ENTRIES = 2**25  # of a Jacobian whose pattern is being sought, each with two indices and their copies
MOST_BASIS_ENTRIES = 2**26  # of a Krylov basis

LARGEST_SMALL = 100  # unknowns: up to here a call of torch costs more than NumPy's whole factorisation
LARGEST_BATCHED = 128  # MKL's threaded LU fails on a batch of larger matrices
LARGEST_UNBLOCKED = 256  # beyond this, blocked or sparse factors outweigh the cost of calling them
LARGEST_PIVOTED = 128  # unknowns and rows: up to here Lemke's method is faster than the interior-point method
LARGEST_FOR_LEMKE = 1000  # as a last resort: it takes about as many pivots, each of quadratic cost
LARGEST_LISTED_CONE = 600  # entries of a cone with a full slope: beyond this, Krylov steps are faster than its factors
DENSEST_SPARSE = 0.15  # a matrix with more of its entries filled is factored faster as a dense one
SMALLEST_FOR_MULTIGRID = 30_000  # below this, the factors of a plane grid are faster


def fits_dense(items: int, size: int) -> bool:
    return items * size**2 <= MOST_DENSE_ENTRIES
