"""Newton's method on the standard form, for any set that is no polyhedron, and for penalties."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .... import _conic as conic
from ...._core import Map
from ...._lcp import LIMITS, Facets, box_facets, nearest_inside
from ...._linalg import Jacobians, Matrix, entry_sizes, length, namespace, probe_vectors
from ..._parts import VI, relaxed
from ._stage import Handover, Iterate, Origin, Progress, Stage, per_item

_NEAR = 1e-3  # a point with a larger backward error may have run off, and is not worth its projection
_UNBOUNDED_STEPS = 15  # a root that takes more is not near
_FAR = 1e3  # times the unknowns' sizes: the projection of a point so far off lies on some bounds


@dataclass(frozen=True)
class ConicNewton(Stage):
    jacobians: Jacobians
    tries_products: bool = False  # in place of F's Jacobian, until they fail
    drops_bounds: bool = False  # of a box. F is still called within them, and goes on linearly beyond
    origin: Origin = Origin.BEST

    name: str = "conic-newton"

    @property
    def kind(self) -> object:
        return self.name

    def start(self, vi: VI, given: Handover) -> tuple[conic.Run | None, Handover]:
        """The run is None if there is no Jacobian."""
        known = Iterate(*self.jacobians.point)
        point = known if given.point.x is known.x else given.point.evaluated(relaxed(vi))
        form = vi._structure.form()
        field = self._field(vi, form.facets, point)
        if field is None:
            return None, given
        if self.drops_bounds:
            lower, upper, *_ = form.facets
            is_open = lower < upper
            form = conic.Form(box_facets(lower.masked_fill(is_open, -math.inf), upper.masked_fill(is_open, math.inf)))
        program = conic.Program(form, field._replace(players=vi._structure.players()))
        return conic.start(program, LIMITS[point.x.dtype], program.array(_as_rows(point.x))), given

    def _field(self, vi: VI, facets: Facets, point: Iterate) -> conic.Field | None:
        coefficients = vi._structure.coefficients
        if coefficients and not self.tries_products:
            M, q = coefficients()
            return conic.Field(_as_rows(0 * point.x), _as_rows(q), M)
        shape = point.x.shape
        project = _into_domain(relaxed(vi), facets, point.x)

        def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
            inside = project(x.reshape(shape))
            return _as_rows(inside), _as_rows(vi.operator(inside))

        def jacobian(x: Tensor, fx: Tensor) -> Matrix | Map | None:
            here = (x, fx) if x.shape == shape else (x.reshape(shape), fx.reshape(shape))
            if not self.tries_products:
                return self.jacobians.matrix(here)
            times = self.jacobians.product(here)
            return lambda u: _as_rows(times(u.reshape(shape)))

        first = jacobian(*point)
        return None if first is None else conic.Field(_as_rows(point.x), _as_rows(point.fx), first, evaluate, jacobian)

    def step(self, vi: VI, memory: tuple[conic.Run | None, Handover], is_running: np.ndarray | None) -> Progress:
        run, given = memory
        if run is None:
            return Progress(self, given.point, None, is_over=True, may_have_solved=False)
        run = run if run.is_over else conic.step(run)
        point = run.point
        first = given.point.x
        if not (run.is_over or (self.drops_bounds and run.steps >= _UNBOUNDED_STEPS)):
            tol = vi._structure.tol
            may_stop_early = tol is not None and not point.program.rows.m  # the check needs a convex set
            is_check_due = may_stop_early and bool((length(point.dual) + length(point.primal) <= tol).all())
            x = point.program.tensor(point.x).reshape(first.shape)
            return Progress(self, Iterate(x, None), (run, given), is_check_due=is_check_due)
        if self.tries_products and not run.holds.all():
            stage = ConicNewton(self.jacobians)
            return Progress(stage, given.point, stage.start(vi, given))
        x = point.program.tensor(run.x).reshape(first.shape)
        if self.drops_bounds:
            has_root = bool((run.residual <= _NEAR * run.size).any())
            return Progress(self, Iterate(x, None), None, True, may_have_solved=False, is_worth_finishing=has_root)
        if vi._structure.facets:  # a safeguard: the polyhedral path finishes, on the face that it has found
            guess = namespace(run.x).concatenate([run.x, point.pair.y[:, point.program.rows.n :]], 1)
            return Progress(self, Iterate(x, None), None, True, guess=guess, is_worth_finishing=bool(run.holds.any()))
        if not run.holds.all():
            is_near = (run.error <= _NEAR) | run.is_at_rounding
            x = x.where(per_item(is_near, x) | (vi.norm(x) <= _FAR * vi.norm(first)), first)
            best = Iterate(x, None)
            return Progress(self, best.evaluated(relaxed(vi)) if run.is_local else best, None, True, on_cones=run)
        if point.program.form.has_bare_projection and not (vi._structure.relaxed or vi._structure.prox):
            # From x itself the projection would leave traces of the last residual where the answer has zeros.
            landed = Iterate(point.program.tensor(run.x + point.outward).reshape(x.shape), None).evaluated(vi)
            return Progress(self, landed, None, is_over=True, on_cones=run)
        if point.program.field.evaluate is None:
            x = _keeping_zeros(relaxed(vi), point.program.form.facets)(x)
            return Progress(self, Iterate(x, vi.operator(x)), None, is_over=True, on_cones=run)
        found = point.values.called if (run.x == point.x).all() else point.program.field.evaluate(x)
        return Progress(self, Iterate(*(part.reshape(x.shape) for part in found)), None, is_over=True, on_cones=run)


def _keeping_zeros(vi: VI, facets: Facets) -> Map:
    """The projection. A simplex's would share out the rounding error of the sum, and lift zeros off their bound."""

    def project(x: Tensor) -> Tensor:
        y = vi.project(x)
        is_held = (x == 0) & (facets.lower == 0).reshape(x.shape)
        return y.masked_fill(is_held & (y < torch.finfo(x.dtype).eps * vi.norm(x)), 0)

    return project if facets.equal.shape[0] else vi.project


def _into_domain(vi: VI, facets: Facets, x: Tensor) -> Map:
    """The projection, unless F is undefined on the bounds, as a logarithm is, and rows may press a point onto them."""
    if vi._structure.relaxed is None or not facets.equal.shape[0]:
        return _keeping_zeros(vi, facets)
    if vi.operator(vi.project(x + _FAR * entry_sizes(x) * probe_vectors(x, 1)[0])).isfinite().all():
        return _keeping_zeros(vi, facets)
    return functools.partial(nearest_inside, facets)


def _as_rows(x: Tensor) -> Tensor:
    return x.reshape(-1, x.shape[-1])
