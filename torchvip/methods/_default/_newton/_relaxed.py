"""A polyhedron's stages, on the polyhedral part of a set. Where the rest is idle, their answer is the set's too."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...._conic import Form
from ..._parts import VI
from ._stage import Handover, Iterate, Origin, Progress, Stage


def polyhedral_part(vi: VI) -> VI:
    """For a set whose projection is a solve, so that F may be called on all of that part."""
    structure = vi._structure
    assert structure.relaxed
    facets = structure.form().facets
    own = structure._replace(facets=facets, form=lambda: Form(facets), relaxed=None, is_projection_costly=False)
    return VI(vi.operator, structure.relaxed, own)


@dataclass(frozen=True)
class Relaxed(Stage):
    part: VI
    stage: Stage

    @property
    def name(self) -> str:
        return self.stage.name

    @property
    def origin(self) -> Origin:
        return self.stage.origin

    @property
    def kind(self) -> object:
        return Relaxed, self.stage.kind

    def start(self, vi: VI, given: Handover) -> Any:
        return self.stage.start(self.part, given)

    def step(self, vi: VI, memory: Any, is_running: np.ndarray | None) -> Progress:
        """The point has yet to be projected, and its multipliers and certificates are not those of the set."""
        found = self.stage.step(self.part, memory, is_running)
        stage = Relaxed(self.part, found.stage)
        return found._replace(stage=stage, point=Iterate(found.point.x, None), primal_dual=None, on_cones=None)
