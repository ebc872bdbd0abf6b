"""The points whose image under a matrix lies in a set."""

import math

import torch
from torch import Tensor

from .._conic import preimage_of
from .._core import Data, Map, as_parameter, broadcasts_to, refuse_nonfinite
from .._linalg import as_entries, block_diagonal, matrix_like
from ._base import Composite, ConvexSet, as_set
from ._polyhedron import for_items
from ._prepared import Fault, PreparedSet, flat_items, form_of, item_axes
from ._projections import prepared_form


class Preimage(Composite):
    """{x : A x lies in `set`}. Its intersection with another set is the split feasibility problem.

    `A` acts on the last axis of x. It is dense, with a leading batch axis or none, or sparse from torch or SciPy. The
    preimage of a polyhedral set is a polyhedron, and any other is solved over as an `Intersection` is (Censor and
    Elfving, 1994, state the problem).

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

    def _prepare(self, like: Tensor, batched: bool) -> PreparedSet:
        item_axes(like, batched)
        if like.shape[-1:] != self._A.shape[-1:] or not broadcasts_to(self._A.shape[:-2], like.shape[:-1]):
            raise ValueError(f"A has shape {tuple(self._A.shape)}, which does not fit x's {tuple(like.shape)}")
        image = like.new_zeros(*like.shape[:-1], self._A.shape[-2])
        inner = self._set._prepare(image, batched)
        zeros = flat_items(like, batched)
        A = for_items(matrix_like(self._A, zeros), like.shape[:-1])
        if (count := math.prod(like.shape[batched:-1])) > 1:
            A = block_diagonal(A, count)
        eps = torch.finfo(self._A.dtype if self._A.is_floating_point() else zeros.dtype).eps
        prepared = prepared_form(preimage_of(form_of(inner, image, batched), A, eps), like, batched)
        return prepared._replace(known_empty=inner.known_empty)
