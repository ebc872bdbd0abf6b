"""What the loop tells a method about a problem, and what the default method reports back. All of it is frozen."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._conic import Form, Run
from ..._core import Data, Map
from ..._lcp import Facets, System
from ..._linalg import Array, Matrix, as_numpy
from ...sets import Constraint, ProxMap


class Structure(NamedTuple):
    """What is known of a problem beyond F and the projection."""

    size: int  # entries of one point, over all shards
    flatten: Callable[[Data, str], Tensor]  # turns a named option in the shape of x0 into a point
    fixed_point: Map | None
    constraint: Constraint | None  # c and its gradient, if C is {c <= 0} for one smooth c
    prox: ProxMap | None  # if C is a penalty
    facets: Facets | None  # if C is a polyhedron, and the method is one that uses this
    form: Callable[[], Form]  # the standard form
    relaxed: Map | None  # if a projection is a solve on that form: the one onto the parts that need none
    coefficients: Callable[[], tuple[Matrix, Tensor]] | None  # M and q, if F is affine
    jacobian: Callable[[Tensor], Matrix] | None  # the user's own
    has_bare_projection: Callable[[], bool]  # whether some part of C is known by its projection alone
    is_sharded: bool
    is_gradient: bool
    has_slanted_boundary: bool  # by rows or functions with coefficients of any size
    is_projection_costly: bool
    tol: float | None
    compile: bool
    objective: Map | None = None  # f per item, if F is its gradient and the method is one that uses this
    players: Callable[[], np.ndarray | None] = lambda: None  # whose each unknown is, if F is made of their gradients

    @property
    def is_box(self) -> bool:
        return self.facets is not None and self.facets.equal.shape[0] == 0


class Recession(NamedTuple):
    """Whether <F, d> < 0 along a direction d that stays in C, however far. A monotone F then has no solution."""

    exists: np.ndarray
    is_linear: (
        np.ndarray
    )  # F also equals its linearisation wherever it was probed, so that no other stage is worth trying


class PrimalDual(NamedTuple):
    """What a Newton step has found on a polyhedron. The loop checks it: it is no verdict."""

    system: System  # with the Jacobian of F, as it is at the point or near it
    w: Array  # the point, then the rows' multipliers
    holds: Array  # (items, 1): whether the method takes this for a solution
    peak: Array = None  # for a nonlinear F, the largest size that each unknown has had
    jacobian: Callable[[Tensor, Tensor], Matrix | None] | None = None  # autograd's, at a point with that value of F
    certificate: Array | None = None  # zeros, or a direction that shows that the linearised problem has no solution
    recession: Recession | None = None  # of F itself, along that direction


class Report(NamedTuple):
    """What a method that works in stages says about its state."""

    stages: tuple[str, ...] = ()  # those that have run, in order. The last one made this state
    is_check_due: bool | None = None  # None leaves it to the loop's schedule
    has_stages_left: bool = False  # so it is too early to say "diverged" or "stalled"
    patience: float = math.inf  # steps without any gain, after which it has stalled
    primal_dual: PrimalDual | None = None
    noise: Tensor | None = None  # if F is noisy: the norm of the difference between two calls at one point
    is_noise_averaged_out: bool = False
    on_cones: Run | None = None  # what Newton's method on the standard form has found. The loop checks it too
    start: tuple[Tensor, Tensor] | None = None  # the first point at which F was called and that value, if x has none

    @property
    def holds(self) -> np.ndarray | None:
        """Per item, whether the last Newton stage takes its point for a solution. None if none has just ended."""
        found = self.primal_dual or self.on_cones
        return None if found is None else as_numpy(found.holds)[:, 0]


class Feedback(NamedTuple):
    """What the loop's last check has found, per item."""

    is_running: np.ndarray
    is_false_convergence: np.ndarray
    is_unfinished: np.ndarray  # what the method took for a solution is not accurate in its small unknowns
    is_uphill: np.ndarray  # the point is a solution, but f is higher there than at the start
