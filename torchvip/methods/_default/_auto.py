"""The default method."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from .._extragradient import Extragradient
from .._parts import VI, Feedback, Method, Report, State, wrapped
from . import _sequence
from ._accelerated import Accelerated
from ._anderson import Anderson


@dataclass(frozen=True, kw_only=True)
class Newton(Anderson):
    """Newton's method with safeguards, in the manner of PATH (Dirkse and Ferris, 1995), and `Anderson` behind it.

    On a polyhedral set a Newton step solves the inequality of the linearised F, for the point and its multipliers:

        find x+ in C with <F(x) + J(x) (x+ - x), z - x+> >= 0 for all z in C

    For `Affine` and `MatrixGame` that one step is the whole solve. Where Newton's method fails, an interior-point
    method, a merit function and a homotopy follow. On any other set, and with a penalty, it takes smoothed Newton steps
    on the constraints and their multipliers (Qi, Sun and Zhou, 2000).

    Where the Jacobian is costly, cheap steps run for as long as they contract fast. A stage's point is kept only if it
    halves the residual, so the guarantee of `Anderson` for monotone F stands. F is called only in C, unless C is curved
    and has no closed projection. The Jacobian, dense or sparse, comes from `solve`'s `jacobian`, from autograd, or from
    differences. The options are those of the `Anderson` steps.

    >>> import torch, torchvip as vip
    >>> F = vip.operators.Affine([[2.0, 1.0], [-1.0, 2.0]], [-2.0, 3.0])
    >>> vip.solve(F, vip.sets.Orthant(), torch.zeros(2), method=Newton()).x
    tensor([1., 0.])
    """

    _has_stages: ClassVar[bool] = True

    def _first_order(self) -> Method:
        return Anderson(step_size=self.step_size, memory=self.memory, averaging=self.averaging)

    def init(self, vi: VI, x: Tensor, previous: Tensor) -> State:
        return _sequence.start(vi, x, lambda: wrapped(self._first_order(), vi))

    def step(self, vi: VI, state: State, k: int) -> State:
        return _sequence.step(vi, state)

    def _report(self, state: State) -> Report:
        return _sequence.report(state)

    def _informed(self, state: State, feedback: Feedback) -> State:
        return _sequence.informed(state, feedback)


@dataclass(frozen=True, kw_only=True)
class _NewtonAfterMomentum(Newton):
    def _first_order(self) -> Method:
        return Accelerated()


_NEWTON = Newton()
_NEWTON_AFTER_MOMENTUM = _NewtonAfterMomentum()


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """Chooses a method from what the problem declares. All its choices call F only in C, and need no step length.

    With a `fixed_point` map it is `Extragradient`, and otherwise `Newton`. For `Gradient` and `Fractional`, the
    first-order steps are those of `Accelerated`. The choice may improve between releases.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=Auto()).x
    tensor([1.])
    """

    takes_fixed_point: ClassVar[bool] = True
    takes_penalty: ClassVar[bool] = True
    _has_stages: ClassVar[bool] = True

    def _resolve(self, vi: VI) -> Method:
        if vi._structure.fixed_point:
            return Extragradient()
        if vi._structure.is_gradient:
            return _NEWTON_AFTER_MOMENTUM
        return _NEWTON
