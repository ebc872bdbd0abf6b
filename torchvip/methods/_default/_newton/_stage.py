"""What a stage is."""

import enum
import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._conic import Run
from ...._lcp import stencil_inside
from ...._linalg import Array, Function, Jacobians, as_tensor
from ..._parts import VI, PrimalDual, relaxed


class Iterate(NamedTuple):
    """A point of C and F there. Without `fx`, the point has not been projected yet either."""

    x: Tensor
    fx: Any

    def evaluated(self, vi: VI) -> "Iterate":
        if self.fx is not None:
            return self
        x = vi.project(self.x)
        return Iterate(x, vi.operator(x))

    def where(self, mask: Tensor, other: "Iterate") -> "Iterate":
        return Iterate(torch.where(mask, self.x, other.x), torch.where(mask, self.fx, other.fx))


class Origin(enum.Enum):
    """Where a stage begins."""

    START = "x0"
    BEST = "the best point so far"
    UNIT = "a point of size one, in case x0 lies where F is too steep or too flat"
    LAST = "where the stage before it ended"


class Handover(NamedTuple):
    """What a stage starts from."""

    point: Iterate
    wanted: np.ndarray | None  # the items to work on. None stands for all
    step: Any  # about 1 / L, if there have been first-order steps
    first_order_steps: int
    guess: Array | None = None  # of the stage before


class Stage:
    """An immutable record with a start and a step, like a method. Unlike a method, it comes to an end."""

    if TYPE_CHECKING:  # a stage has them as constants or as fields

        @property
        def name(self) -> str: ...

        @property
        def origin(self) -> Origin: ...

    @property
    def kind(self) -> object:
        """Stages of one kind take the same steps from the same point."""
        return type(self)

    def start(self, vi: VI, given: Handover) -> Any:
        """The memory before the first step."""
        raise NotImplementedError

    def step(self, vi: VI, memory: Any, is_running: np.ndarray | None) -> "Progress":
        """`is_running` marks the items that the loop has not settled meanwhile."""
        raise NotImplementedError


class Progress(NamedTuple):
    """All that one step of a stage has found."""

    stage: Stage
    point: Iterate
    memory: Any
    is_over: bool = False
    is_check_due: bool = False
    may_have_solved: bool = True  # some item. If so, the stage's end gets a check
    primal_dual: PrimalDual | None = None
    on_cones: Run | None = None
    noise: Tensor | None = None
    guess: Array | None = None  # the point and its multipliers, on the face where the solution seems to lie
    is_worth_finishing: bool = True  # whether a stage that begins where this one ends should run
    algorithms: tuple[str, ...] = ()  # of a stage that tries several in one step

    @property
    def names(self) -> tuple[str, ...]:
        return self.algorithms or (self.stage.name,)


def jacobians_at(vi: VI, point: Iterate) -> Jacobians:
    structure = vi._structure
    coefficients = structure.coefficients
    given = (lambda _: coefficients()[0]) if coefficients else structure.jacobian
    F = Function(vi.operator, relaxed(vi).project, structure.is_box, given)
    if structure.facets and structure.is_projection_costly:
        F = F._replace(stencil=functools.partial(stencil_inside, structure.facets))
    return Jacobians(F, point)


def per_item(flags: Array, like: Tensor) -> Tensor:
    """Flags from the host, on the device and in the shape of a number per item."""
    return as_tensor(flags).to(like.device).reshape(*like.shape[:-1], 1)
