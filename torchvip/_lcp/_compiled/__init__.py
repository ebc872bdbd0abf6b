"""Block pivoting, backward errors and derivatives for small dense problems on the CPU, one item at a time.

The kernels are built at install time where there is a C compiler. Without them the tensor path serves.
"""

from ._calls import IS_BUILT, LARGEST_COMPILED, Data, backward_error, solve, solve_on_face

__all__ = ["IS_BUILT", "LARGEST_COMPILED", "Data", "backward_error", "solve", "solve_on_face"]
