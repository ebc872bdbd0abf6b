"""Sets that are built from other sets' constraints."""

import functools

import torch
from torch import Tensor

from .._core import Data, Map, as_parameter, broadcasts_to, refuse, refuse_nonfinite
from .._lcp import intersected
from .._linalg import as_entries, matrix_like, product
from ._base import ConvexSet, Fault, Parts, PreparedSet, as_set, item_axes
from ._projections import prepared_parts, prepared_polyhedron


class _Composite(ConvexSet):
    def project(self, x: Tensor, *, batched: bool = False) -> Tensor:
        point = super().project(x, batched=batched)
        is_lost = point.isnan().any() & torch.as_tensor(x).isfinite().all()
        refuse(is_lost, "found no nearest point: the set is empty, or one of its parts is not convex")
        return point

    def _has_several_constraints(self, like: Tensor, batched: bool) -> bool:
        parts = self._parts(like, batched)
        return bool(parts.inequalities or parts.preimages)

    def _has_multipliers(self) -> bool:
        return True

    def _prepare(self, like: Tensor, batched: bool) -> PreparedSet:
        item_axes(like, batched)
        parts = self._parts(like, batched)
        if parts.inequalities or parts.preimages:
            return prepared_parts(parts, like, batched)
        return _prepared_polyhedra(parts.polyhedra, like, batched)


class Intersection(_Composite):
    """The points that lie in all of the sets. `A & B` is `Intersection(A, B)`.

    Boxes, half-spaces, simplices and polyhedra merge into one polyhedron. For the other sets, the default method
    solves for the point and their multipliers together, and so calls F inside that polyhedron but not always inside
    the rest. The projection, which the other methods use, is the augmented Lagrangian method with Newton steps
    (Rockafellar, 1976), and reads from the device. If the sets do not meet, a solve has the status "infeasible".

    >>> from torchvip.sets import Ball, Box
    >>> (Ball(radius=5) & Box(None, 3)).project(torch.tensor([20.0, -20.0])).round(decimals=4)
    tensor([ 3., -4.])
    """

    def __init__(self, *sets: ConvexSet | Map) -> None:
        if not sets:
            raise ValueError("an Intersection needs at least one set")
        self._sets = [as_set(part) for part in sets]

    def _faults(self) -> list[Fault]:
        return [fault for part in self._sets for fault in part._faults()]

    def _parts(self, like: Tensor, batched: bool) -> Parts:
        each = [part._parts(like, batched) for part in self._sets]
        return Parts(*(sum(kind, ()) for kind in zip(*each, strict=True)))

    def _bounds(self, like: Tensor, batched: bool) -> tuple[Tensor, Tensor]:
        lowers, uppers = zip(*(part._bounds(like, batched) for part in self._sets), strict=True)
        return functools.reduce(torch.maximum, lowers), functools.reduce(torch.minimum, uppers)


class Preimage(_Composite):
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


def _prepared_polyhedra(polyhedra: tuple[ConvexSet, ...], like: Tensor, batched: bool) -> PreparedSet:
    each = [polyhedron._prepare(like, batched) for polyhedron in polyhedra]
    if len(each) == 1:
        return each[0]
    facets = intersected([prepared.facets() for prepared in each if prepared.facets])
    is_crossed = (facets.lower > facets.upper).any(1)
    facets = facets._replace(lower=torch.where(facets.lower > facets.upper, facets.upper, facets.lower))
    if facets.equal.shape[0]:
        prepared = prepared_polyhedron(facets, like, batched)
    else:
        lower, upper = (bound.reshape(like.shape).to(like.dtype) for bound in (facets.lower, facets.upper))
        prepared = PreparedSet(lambda x: x.clamp(lower, upper), facets=lambda: facets, coupled=False)
    return prepared._replace(known_empty=is_crossed)
