"""A canonical problem, as a method sees it."""

import functools
import math
from typing import NamedTuple

from torch import Tensor

from ..._core import Map, is_sharded
from ..._lcp import Facets
from ..._linalg import dot
from ..._names import METHOD_CLASSES
from ...methods import VI, Counts, Method, Structure, as_method, has_stages, resolved
from ...operators import AffineOperator, GradientField, players_of, prepare_affine
from ...sets import Constraint, PreparedSet, ProxMap, form_of, prepare
from ._canonical import Canonical
from ._layout import Layout, layout_of


class Flat(NamedTuple):
    """Points have shape (n,) or (items, n)."""

    layout: Layout
    set: PreparedSet  # for points in the shape of x0
    structure: Structure
    counts: Counts
    vi: VI
    method: Method
    start: Tensor
    previous: Tensor


def flattened(problem: Canonical, method: Method, tol: float | None = None, compile: bool = False) -> Flat:
    layout = layout_of(problem.start, problem.batched)
    prepared = prepare(problem.C, layout.like, problem.batched)
    if problem.Q is not None:
        _require(method, "takes_fixed_point", "does not use fixed_point")
    if prepared.prox is not None:
        _require(method, "takes_penalty", "has no form for a penalty")

    if prepared.irregular_kind and not (has_stages(method) and problem.Q is None):
        who = type(method).__name__ if problem.Q is None else "fixed_point"
        raise ValueError(
            f"{who} needs a fixed convex set, and a {prepared.irregular_kind} is none: use method='auto' alone"
        )

    jacobian = problem.jacobian
    operator: Map = problem.operator
    coefficients = None
    if isinstance(problem.F, AffineOperator):
        operator, coefficients = prepare_affine(problem.F, layout.like)
    counts = Counts(problem.evaluations)
    form = functools.partial(form_of, prepared, layout.like, problem.batched)
    structure = Structure(
        size=layout.size,
        flatten=layout.flatten_option,
        fixed_point=None if problem.Q is None else layout.wrap(problem.Q),
        constraint=None if prepared.constraint is None else _flat_constraint(prepared.constraint, layout),
        prox=None if prepared.prox is None else _flat_prox(prepared.prox, layout),
        facets=_facets(prepared, layout) if has_stages(method) else None,
        form=form,
        relaxed=prepared.relaxed and layout.wrap(prepared.relaxed),
        coefficients=coefficients if layout.is_flat else None,
        jacobian=jacobian and (lambda x: jacobian(layout.unflatten(x))),
        has_bare_projection=functools.cache(lambda: not layout.total and form().has_bare_projection),
        is_sharded=layout.total is not None,
        is_gradient=isinstance(problem.F, GradientField),
        has_slanted_boundary=prepared.empty is not None and layout.total is None,
        is_projection_costly=prepared.is_costly,
        tol=tol,
        compile=compile,
        objective=_flat_objective(problem.objective, prepared, layout, counts) if has_stages(method) else None,
        players=functools.partial(players_of, problem.F, layout.like.shape[problem.batched :]),
    )
    vi = VI(layout.wrap(operator), layout.wrap(prepared.project), structure, layout.total, counts)
    start = layout.flatten(problem.start)
    return Flat(layout, prepared, structure, counts, vi, resolved(method, vi), start, layout.flatten(problem.previous))


def _require(method: Method, ability: str, lack: str) -> None:
    if not getattr(method, ability):
        able = ", ".join(name for name in METHOD_CLASSES if getattr(as_method(name), ability))
        raise ValueError(f"{type(method).__name__} {lack}; these methods do: {able}")


def _facets(prepared: PreparedSet, layout: Layout) -> Facets | None:
    """A set that treats each row of a point by itself has more items than the problem, and does not count."""
    if prepared.facets is None or layout.total is not None:
        return None
    facets = prepared.facets()
    return facets if facets.lower.shape[1] == layout.size else None


def _flat_objective(f: Map | None, prepared: PreparedSet, layout: Layout, counts: Counts) -> Map | None:
    """With the penalty, unless only its proximal map is known. One sum for a whole batch stands for each item."""
    weights = prepared.l1_weights
    if f is None or layout.total or prepared.irregular_kind or (prepared.prox and weights is None):
        return None
    items = math.prod(layout.items)

    def objective(x: Tensor) -> Tensor:
        counts.evaluations += 1
        values = f(layout.unflatten(x))
        penalties = 0 * x[..., :1] if weights is None else dot(layout.flatten(weights), x.abs())
        if values.numel() % items:
            return (values.sum() + penalties.sum()).expand_as(penalties)
        return values.reshape(*layout.items, -1).sum(-1, keepdim=True) + penalties

    return objective


def _flat_constraint(constraint: Constraint, layout: Layout) -> Constraint:
    def flat(x: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = constraint(layout.unflatten(x))
        if is_sharded(value):
            value = value.full_tensor()  # type: ignore[attr-defined]
        return value.reshape(*layout.items, 1), layout.flatten(gradient)

    return flat


def _flat_prox(prox: ProxMap, layout: Layout) -> ProxMap:
    return lambda x, step: layout.flatten(prox(layout.unflatten(x), step))
