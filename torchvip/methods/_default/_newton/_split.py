"""A problem with the penalty weights |x|, as one on the orthant in the positive and negative parts of x = u - v:

(weights + F(u - v), weights - F(u - v))
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...._core import widest
from ...._lcp import box_facets
from ...._linalg import Entries, Matrix, joined
from ..._parts import VI
from ._stage import Handover, Iterate, Origin, Progress, Stage


def split_problem(vi: VI) -> VI:
    structure = vi._structure
    weights = structure.l1_weights
    assert weights is not None

    def operator(w: Tensor) -> Tensor:
        return _both(weights, vi.operator(_difference(w)))

    def coefficients() -> tuple[Matrix, Tensor]:
        assert structure.coefficients
        M, q = structure.coefficients()
        return _doubled(M), _both(weights, q)

    own_jacobian = structure.jacobian
    zeros = weights.new_zeros(weights.numel() // structure.size, 2 * structure.size, dtype=widest(weights))
    orthant = structure._replace(
        size=2 * structure.size,
        prox=None,
        objective=None,
        l1_weights=None,
        facets=box_facets(zeros, zeros + torch.inf),
        coefficients=structure.coefficients and coefficients,
        jacobian=own_jacobian and (lambda w: _doubled(own_jacobian(_difference(w)))),
    )
    return VI(operator, torch.relu, orthant)


def _difference(w: Tensor) -> Tensor:
    return torch.sub(*w.chunk(2, -1))


def _both(weights: Tensor, fx: Tensor) -> Tensor:
    return torch.cat([weights + fx, weights - fx], -1)


def _doubled(M: Matrix) -> Matrix:
    if isinstance(M, Entries):
        n = M.shape[0]
        negative = M._replace(values=-M.values)
        return joined([M, negative, negative, M], [(0, 0), (0, n), (n, 0), (n, n)], (2 * n, 2 * n))
    top = torch.cat([M, -M], -1)
    return torch.cat([top, -top], -2)


def split_point(vi: VI, point: Iterate) -> Iterate:
    x, fx = point.evaluated(vi)
    assert vi._structure.l1_weights is not None
    return Iterate(torch.cat([x, -x], -1).relu(), _both(vi._structure.l1_weights, fx))


@dataclass(frozen=True)
class Split(Stage):
    """Runs a stage on the split problem."""

    stage: Stage
    orthant: VI

    @property
    def name(self) -> str:
        return self.stage.name

    @property
    def origin(self) -> Origin:
        return self.stage.origin

    @property
    def kind(self) -> object:
        return Split, self.stage.kind

    def start(self, vi: VI, given: Handover) -> Any:
        return self.stage.start(self.orthant, given._replace(point=split_point(vi, given.point)))

    def step(self, vi: VI, memory: Any, is_running: np.ndarray | None) -> Progress:
        progress = self.stage.step(self.orthant, memory, is_running)
        point = Iterate(_difference(progress.point.x), None).evaluated(vi)
        return progress._replace(stage=self, point=point, primal_dual=None)
