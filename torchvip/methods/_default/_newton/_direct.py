"""An affine problem on a polyhedron, solved in one update by the algorithms of `_lcp`."""

from dataclasses import dataclass

import numpy as np

from ...._lcp import LIMITS, System, solve_system
from ...._linalg import namespace
from ..._parts import VI, PrimalDual
from ._stage import Handover, Iterate, Origin, Progress, Stage


def affine_system(vi: VI) -> System:
    structure = vi._structure
    assert structure.coefficients and structure.facets
    return System.of(structure.coefficients()[0], structure.facets)


@dataclass(frozen=True)
class Direct(Stage):
    system: System
    name = "active-set"
    origin = Origin.BEST

    def start(self, vi: VI, given: Handover) -> Iterate:
        return given.point

    def step(self, vi: VI, memory: Iterate, is_running: np.ndarray | None) -> Progress:
        structure = vi._structure
        assert structure.coefficients
        constraints = self.system.constraints
        limits = LIMITS[memory.x.dtype]
        start = constraints.vectors(memory.x)
        q = constraints.vectors(structure.coefficients()[1])

        found = solve_system(self.system, q, start, limits)
        holds = found.error <= limits.accepted
        primal_dual = PrimalDual(self.system, found.w, holds, certificate=found.certificate)
        if holds.all():
            x = constraints.points(found.w[:, : constraints.n], memory.x)
            point = Iterate(x, vi.operator(x))
        else:
            x = namespace(start).where(holds, found.w[:, : constraints.n], start)
            point = Iterate(constraints.points(x, memory.x), None)
        return Progress(self, point, None, is_over=True, primal_dual=primal_dual, algorithms=found.algorithms)
