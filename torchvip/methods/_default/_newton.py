"""First-order steps, with Newton steps where those are slow."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from .._parts import VI, Method, State
from ._accelerated import Accelerated
from ._anderson import Anderson
from ._linearising import solve_affine
from ._planner import Planner

_UNSOLVED, _UNSTARTED = "the first step solves the affine problem", "the first-order method has not begun"


class _WithNewtonSteps(Method):
    """Adds Newton steps to the first-order method that follows it among a class's bases."""

    _jumped: Callable[[State, Tensor, Tensor, Tensor], State]

    def init(self, vi: VI, x: Tensor, previous: Tensor) -> State:
        vi._notes = planner = Planner(vi) if vi._structure.traced and not x.is_meta else None
        if planner and planner.starts_with_newton():
            vi._structure.is_start_unused = True
            return State(x, previous, memory=_UNSOLVED)
        return super().init(vi, x, previous)

    def step(self, vi: VI, state: State, k: int) -> State:
        if state.memory is _UNSOLVED:
            vi._notes.attempts += 1
            x, solved = solve_affine(vi, vi._notes.system, state.x)
            return State(x, state.x, fx=vi.operator(x) if solved.all() else None, memory=_UNSTARTED)
        if state.memory is _UNSTARTED:
            state = super().init(vi, state.x, state.x)
        return super().step(vi, state, k)

    def _finish(self, vi: VI, state: State, k: int) -> State:
        jump = None if vi._notes is None or state.memory is _UNSTARTED else vi._notes.jump(vi, state, k)
        return state if jump is None else self._jumped(state, *jump)


@dataclass(frozen=True, kw_only=True)
class Newton(_WithNewtonSteps, Anderson):
    """`Anderson`, with Newton steps whenever those promise to be faster.

    On a polyhedral set a Newton step solves the problem of the linearised F, for the point and its multipliers
    together: by an active-set method, or else by a primal-dual interior-point method. For `Affine` and `MatrixGame`
    that one step is the whole solve. On other sets, and for large problems, it is a Krylov solve on Robinson's normal
    map. The Jacobian comes from autograd, or from differences within C. A Newton point is kept only if it halves the
    residual or solves the problem, so the guarantee of `Anderson` stands. These steps read from the device, and
    factor sparse matrices on the host.

    >>> import torch, torchvip as vip
    >>> F = vip.operators.Affine([[2.0, 1.0], [-1.0, 2.0]], [-2.0, 3.0])
    >>> vip.solve(F, vip.sets.Orthant(), torch.zeros(2), method=Newton()).x
    tensor([1., 0.])
    """


@dataclass(frozen=True, kw_only=True)
class NewtonAfterMomentum(_WithNewtonSteps, Accelerated):
    """The same for gradients, where momentum also keeps away from maxima."""
