"""The points whose image under a matrix lies in a set."""

import functools

import torch
from torch import Tensor

from .._core import Data, Map, as_parameter, broadcasts_to, refuse_nonfinite
from .._linalg import as_entries, matrix_like, product
from ._base import Composite, ConvexSet, as_set
from ._prepared import Fault, Parts


class Preimage(Composite):
    """{x : A x lies in `set`}. Its intersection with another set is the split feasibility problem.

    `A` acts on the last axis of x. It is dense, with a leading batch axis or none, or sparse from torch or SciPy. The
    set is solved over and projected onto as an `Intersection` is (Censor and Elfving, 1994, state the problem).

    >>> from torchvip.sets import Box
    >>> Preimage([[1.0, 1.0]], Box(0, 1)).project(torch.tensor([2.0, 1.0])).round(decimals=5).abs()
    tensor([1., 0.])
    """

    def __init__(self, A: Data, set: ConvexSet | Map) -> None:
        self._A = as_parameter(A, "A")
        self._set = as_set(set)
        if self._A.ndim < 2:
            raise ValueError(f"A must be a matrix, but its shape is {tuple(self._A.shape)}")
        self._faults()

    def _faults(self) -> list[Fault]:
        refuse_nonfinite(self._A if self._A.layout == torch.strided else as_entries(self._A).values, "A")
        return self._set._faults()

    def _image(self, x: Tensor) -> Tensor:
        return product(matrix_like(self._A, x), x)

    def _parts(self, like: Tensor, batched: bool) -> Parts:
        if like.shape[-1:] != self._A.shape[-1:] or not broadcasts_to(self._A.shape[:-2], like.shape[:-1]):
            raise ValueError(f"A has shape {tuple(self._A.shape)}, which does not fit x's {tuple(like.shape)}")
        inner = self._set._parts(like.new_zeros(*like.shape[:-1], self._A.shape[-2]), batched)
        after_A = functools.partial(_composed, self._image)
        preimages: list[tuple[Map, ConvexSet]] = [(self._image, polyhedron) for polyhedron in inner.polyhedra]
        preimages += [(after_A(linear_map), image) for linear_map, image in inner.preimages]
        return Parts((), tuple(map(after_A, inner.inequalities)), tuple(preimages))


def _composed(first: Map, then: Map) -> Map:
    return lambda x: then(first(x))
