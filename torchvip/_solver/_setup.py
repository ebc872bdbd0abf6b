"""A posed problem, as a method sees it."""

import functools
import weakref
from dataclasses import dataclass

from torch import Tensor

from .._core import Map, checked_output, is_sharded
from .._lcp import Facets
from .._names import METHOD_CLASSES
from ..methods import VI, Method, Structure, as_method, resolved, uses_fixed_point
from ..operators import AffineOperator, GradientField, Operator, bind_affine
from ..sets import Bound, bind
from ._foreign import Foreign
from ._layout import Layout, layout_of
from ._problem import Posed


@dataclass
class Setup:
    layout: Layout
    bound: Bound
    structure: Structure
    vi: VI
    method: Method
    start: Tensor
    previous: Tensor


def set_up(problem: Posed, method: object) -> Setup:
    chosen = as_method(method)
    if problem.Q is not None and not uses_fixed_point(chosen):
        able = ", ".join(name for name in METHOD_CLASSES if uses_fixed_point(as_method(name)))
        raise ValueError(f"{type(chosen).__name__} does not use fixed_point; these methods do: {able}")
    F, layout = problem.F, layout_of(problem.start, problem.batched)
    bound = bind(problem.C, layout.like, problem.batched)
    structure = _structure_of(problem, bound, layout)
    operator: Map = F if isinstance(F, Operator) else Foreign(F, "F")
    if isinstance(F, AffineOperator):
        operator, coefficients = bind_affine(F, layout.like)
        structure.coefficients = coefficients if layout.is_flat else None
    vi = VI(layout.wrap(operator), layout.wrap(bound.project), structure, layout.total)
    start, previous = layout.flatten(problem.start), layout.flatten(problem.previous)
    return Setup(layout, bound, structure, vi, resolved(chosen, vi), start, previous)


def _structure_of(problem: Posed, bound: Bound, layout: Layout) -> Structure:
    structure = Structure(layout.size, layout.flatten_option, evaluations=problem.probes)
    structure.is_gradient, structure.is_projection_costly = isinstance(problem.F, GradientField), bound.is_costly
    if problem.Q is not None:
        structure.fixed_point = layout.wrap(Foreign(problem.Q, "fixed_point"))
    if constraint := bound.constraint:

        def flat_constraint(x: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = constraint(layout.unflatten(x))
            whole = value.full_tensor() if is_sharded(value) else value  # type: ignore[attr-defined]
            return whole.reshape(*layout.items, 1), layout.flatten(gradient)

        structure.constraint = flat_constraint
    if layout.total is None:
        F, work = problem.F, weakref.proxy(structure)  # a cycle would keep the problem's tensors alive

        def traced(x: Tensor) -> Tensor:
            work.evaluations += 1
            return checked_output(F(x.clone()), x, "F")

        @functools.cache
        def facets() -> Facets | None:
            """A set that treats each row of a point by itself has more items than the problem."""
            found = bound.facets and bound.facets()
            return found if found and found.lower.shape[1] == layout.size else None

        structure.traced, structure.facets = layout.wrap(traced), facets
    return structure
