"""What the operators share."""

from torch import Tensor

from .._core import Data, Map, as_parameter


class Operator:
    """One of our own operators: it leaves its argument alone and returns a new tensor."""

    def __call__(self, x: Tensor) -> Tensor:
        raise NotImplementedError


class GradientField(Operator):
    """An operator that is the gradient of some function, so that momentum speeds it up."""

    @property
    def _objective(self) -> Map | None:
        """That function, if it is at hand and may have maxima."""
        return None


def as_matrix(value: Data, name: str, square: bool = True) -> Tensor:
    """A dense matrix, a stack of them, or a sparse matrix of torch or SciPy."""
    matrix = as_parameter(value, name)
    if matrix.ndim < 2 or (square and matrix.shape[-1] != matrix.shape[-2]):
        raise ValueError(f"{name} must be a {'square ' * square}matrix, but its shape is {tuple(matrix.shape)}")
    return matrix


def check_columns(matrix: Tensor, x: Tensor, name: str) -> None:
    if x.shape[-1:] != matrix.shape[-1:]:
        raise ValueError(f"{name} has shape {tuple(matrix.shape)}, which does not fit x's {tuple(x.shape)}")
