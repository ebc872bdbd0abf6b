"""Newton's method on the standard form, for any set that is no polyhedron, and for penalties."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from .... import _conic as conic
from ...._lcp import LIMITS
from ...._linalg import Jacobians, Matrix, length
from ..._parts import VI, relaxed
from ._stage import Handover, Iterate, Origin, Progress, Stage


@dataclass(frozen=True)
class ConicNewton(Stage):
    jacobians: Jacobians
    name = "conic-newton"
    origin = Origin.BEST

    @np.errstate(all="ignore")
    def start(self, vi: VI, given: Handover) -> tuple[conic.Run | None, Iterate]:
        """The run is None if there is no Jacobian."""
        known = Iterate(*self.jacobians.point)
        point = known if given.point.x is known.x else given.point.evaluated(relaxed(vi))
        field = self._field(vi, point)
        if field is None:
            return None, given.point
        program = conic.Program(vi._structure.form(), field)
        return conic.start(program, LIMITS[point.x.dtype], program.array(_as_rows(point.x))), point

    def _field(self, vi: VI, point: Iterate) -> conic.Field | None:
        if coefficients := vi._structure.coefficients:
            M, q = coefficients()
            return conic.Field(_as_rows(0 * point.x), _as_rows(q), M)
        shape = point.x.shape
        project = relaxed(vi).project

        def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
            inside = project(x.reshape(shape))
            return _as_rows(inside), _as_rows(vi.operator(inside))

        def jacobian(x: Tensor, fx: Tensor) -> Matrix | None:
            return self.jacobians.matrix((x.reshape(shape), fx.reshape(shape)))

        first = self.jacobians.matrix(point)
        return None if first is None else conic.Field(*map(_as_rows, point), first, evaluate, jacobian)

    @np.errstate(all="ignore")
    def step(self, vi: VI, memory: tuple[conic.Run | None, Iterate], is_running: np.ndarray | None) -> Progress:
        run, first = memory
        if run is None:
            return Progress(self, first, None, is_over=True, may_have_solved=False)
        run = run if run.is_over else conic.step(run)
        point = run.point
        x = point.program.tensor(point.x).reshape(first.x.shape)
        if not run.is_over:
            tol = vi._structure.tol
            is_check_due = tol is not None and bool((length(point.dual) + length(point.primal) <= tol).all())
            return Progress(self, Iterate(x, None), (run, first), is_check_due=is_check_due)
        if not run.holds.all():
            return Progress(self, Iterate(x.where(x.isfinite(), first.x), None), None, is_over=True, on_cones=run)
        if point.program.field.evaluate is None:
            return Progress(self, Iterate(x, None).evaluated(relaxed(vi)), None, is_over=True, on_cones=run)
        found = Iterate(*(part.reshape(x.shape) for part in point.values.called))
        return Progress(self, found, None, is_over=True, on_cones=run)


def _as_rows(x: Tensor) -> Tensor:
    return x.reshape(-1, x.shape[-1])
