"""What the loop and the default method tell each other about one solve."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._core import Data, Map
from ..._lcp import Facets, System
from ..._linalg import Matrix
from ...sets import Constraint


class Evidence(NamedTuple):
    """What a second-order step found out. The loop checks it: it is no verdict."""

    system: System  # with the Jacobian of F, as it is at the point or near it
    w: Tensor  # the point, then the rows' multipliers
    holds: Tensor  # (items, 1): whose state is at that point
    proof: Tensor  # zeros, or a direction that shows that the linearised problem has no solution
    escapes: Tensor | None = None  # whether F itself pushes that way however far one goes


@dataclass
class Structure:
    """What is known of a problem beyond F and the projection."""

    size: int  # entries of one point, over all shards
    flatten: Callable[[Data, str], Tensor]  # turns a named option in the shape of x0 into a point
    fixed_point: Map | None = None
    constraint: Constraint | None = None
    traced: Map | None = None  # F with its autograd graph; None where a point is sharded
    coefficients: Callable[[], tuple[Matrix, Tensor]] | None = None  # M and q, if F is affine
    facets: Callable[[], Facets | None] = lambda: None
    is_gradient: bool = False
    is_projection_costly: bool = False
    tol: float | None = None
    deadline: float = math.inf

    # The rest changes during the solve.
    evaluations: int = 0
    projections: int = 0
    running: np.ndarray | None = None  # the items that the loop has not settled
    is_start_unused: bool = False  # the first step needs no point of C
    evidence: Evidence | None = None
