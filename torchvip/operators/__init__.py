"""Operators that declare their structure, so that the default method can use it."""

from ._affine import Affine, MatrixGame
from ._affine import AffineOperator as AffineOperator
from ._affine import coefficients_of as coefficients_of
from ._affine import dtype_of as dtype_of
from ._affine import prepare_affine as prepare_affine
from ._base import GradientField as GradientField
from ._base import Operator as Operator
from ._gradient import Fractional, Gradient, Nash, Saddle
from ._gradient import players_of as players_of
from ._gradient import quotient_gradient as quotient_gradient

__all__ = ["Affine", "Fractional", "Gradient", "MatrixGame", "Nash", "Saddle"]
