"""Operators that declare their structure, so that the default method can use it."""

from ._affine import Affine, MatrixGame
from ._gradient import Fractional, Gradient, Saddle

__all__ = ["Affine", "Fractional", "Gradient", "MatrixGame", "Saddle"]
