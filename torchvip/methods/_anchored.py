"""Reflected and accelerated methods for monotone problems. For the accelerated ones the residual falls like 1 / k."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ._parts import VI, State, Stepped, descend, extrapolated, first_step, number, ratio_rule, toward


@dataclass(frozen=True, kw_only=True)
class _Lipschitz(Stepped):
    """A given `step_size` is fixed. Without one the step is `_share` / L, for the largest L that has been seen."""

    takes_penalty: ClassVar[bool] = True
    _share: ClassVar[float]

    def _first_step(self, vi: VI, x: Tensor) -> Tensor:
        return first_step(vi, x, self.step_size, self._share)

    def _next_step(self, vi: VI, step: Tensor, move: Tensor, change: Tensor) -> Tensor:
        if self.step_size is not None:
            return step
        return ratio_rule(vi, step, self._share, move, vi.norm(change))


@dataclass(frozen=True, kw_only=True)
class AnchoredExtragradient(_Lipschitz):
    """The extra anchored gradient method of Yoon and Ryu (2021), as Cai, Oikonomou and Zheng (2022) project it.

        w = x + (x0 - x) / (k + 1);  y = P(w - s F(x));  x+ = P(w - s F(y))

    For monotone, Lipschitz F and s below 1 / (sqrt(3) L) the residual is O(1 / k), and no less even on an easy problem.
    A step costs two evaluations and two projections.

    >>> import torch, torchvip as vip
    >>> F, C = lambda x: x - 2, vip.sets.Box(0, 1)
    >>> vip.solve(F, C, torch.zeros(1), method=AnchoredExtragradient()).x
    tensor([1.])
    """

    _share: ClassVar[float] = 0.5

    def init(self, vi: VI, x: Tensor, previous: Tensor) -> State:
        return State(x, previous, self._first_step(vi, x), memory=x)

    def step(self, vi: VI, state: State, k: int) -> State:
        s = state.step
        w = toward(state.x, state.memory, 1 / (k + 1))
        fx = vi.operator(state.x)
        y = vi.prox(descend(w, s, fx), s)
        fy = vi.operator(y)
        x = vi.prox(descend(w, s, fy), s)
        return State(x, state.x, self._next_step(vi, s, y - state.x, fy - fx), memory=state.memory)


@dataclass(frozen=True, kw_only=True)
class FastExtragradient(_Lipschitz):
    """The fast extragradient method of Lee and Kim (2021), as Cai, Oikonomou and Zheng (2024) project it.

        w = x + (x0 - x) / k;  y = w - s (1 - 1 / k) (F(x) + c);  x+ = P(w - s F(y));  c+ = (w - s F(y) - x+) / s

    c is a normal of C at x. For F monotone and Lipschitz on the whole space, and s at most 1 / L, the residual is at
    most 2 |x0 - x*| / (s k). A step costs two evaluations and one projection.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=FastExtragradient()).x
    tensor([1.])
    """

    _share: ClassVar[float] = 0.9

    def init(self, vi: VI, x: Tensor, previous: Tensor) -> State:
        return State(x, previous, self._first_step(vi, x), memory=(x, torch.zeros_like(x)))

    def step(self, vi: VI, state: State, k: int) -> State:
        anchor, normal = state.memory
        s = state.step
        w = toward(state.x, anchor, 1 / k)
        fx = vi.operator(state.x)
        y = descend(w, (1 - 1 / k) * s, fx + normal)
        fy = vi.operator(y)
        v = descend(w, s, fy)
        x = vi.prox(v, s)
        return State(x, state.x, self._next_step(vi, s, y - state.x, fy - fx), memory=(anchor, (v - x) / s))


@dataclass(frozen=True, kw_only=True)
class FastOptimistic(_Lipschitz):
    """The fast optimistic gradient method of Bot, Csetnek and Nguyen (2023), as Sedlmayer, Nguyen and Bot project it.

        y = x + k / (k + a) (x - previous) - s a / (2 (k + a)) (F(y') + c);  t = s (2 k + a) / (2 (k + a))
        v = y - t (F(y) - F(y') - c);  x+ = P(v);  c+ = (v - x+) / t

    A prime marks the step before, and a is `damping`. For F monotone and Lipschitz on the whole space, and s below
    1 / (2 L), the residual is o(1 / k). A step costs one evaluation and one projection.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=FastOptimistic()).x
    tensor([1.])
    """

    _share: ClassVar[float] = 0.45

    damping: float = number(3.0, "(2, inf)")

    def init(self, vi: VI, x: Tensor, previous: Tensor) -> State:
        return State(x, previous, self._first_step(vi, x), memory=(x, vi.operator(x), torch.zeros_like(x)))

    def step(self, vi: VI, state: State, k: int) -> State:
        last_y, last_fy, normal = state.memory
        s, a = state.step, self.damping
        y = descend(extrapolated(state, k / (k + a)), s * a / (2 * (k + a)), last_fy + normal)
        fy = vi.operator(y)
        t = s * (2 * k + a) / (2 * (k + a))
        v = descend(y, t, fy - last_fy - normal)
        x = vi.prox(v, t)
        return State(x, state.x, self._next_step(vi, s, y - last_y, fy - last_fy), memory=(y, fy, (v - x) / t))


@dataclass(frozen=True, kw_only=True)
class ProjectedReflected(_Lipschitz):
    """Malitsky's projected reflected gradient method (SIAM J. Optim. 25, 502-520, 2015).

        x+ = P(x - s F(2 x - previous))

    For F monotone and Lipschitz on the whole space, and s below (sqrt(2) - 1) / L, it converges to some solution, and
    linearly if F is strongly monotone. A step costs one evaluation and one projection.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=ProjectedReflected()).x
    tensor([1.])
    """

    _share: ClassVar[float] = 0.4

    def init(self, vi: VI, x: Tensor, previous: Tensor) -> State:
        return State(x, previous, self._first_step(vi, x), memory=(x, x, vi.operator(x)))

    def _pulled(self, point: Tensor, anchor: Tensor, k: int) -> Tensor:
        return point

    def step(self, vi: VI, state: State, k: int) -> State:
        anchor, last_y, last_fy = state.memory
        w = self._pulled(state.x, anchor, k + 1)
        y = w + state.x - self._pulled(state.previous, anchor, k)
        fy = vi.operator(y)
        s = self._next_step(vi, state.step, y - last_y, fy - last_fy)
        return State(vi.prox(descend(w, s, fy), s), state.x, s, memory=(anchor, y, fy))


@dataclass(frozen=True, kw_only=True)
class AcceleratedReflected(ProjectedReflected):
    """The accelerated reflected gradient method of Cai and Zheng (ICLR 2023).

        w = x + (x0 - x) / (k + 1);  x+ = P(w - s F(w + x - previous - (x0 - previous) / k))

    For F monotone and Lipschitz on the whole space, and s at most 1 / (sqrt(24) L), the residual is O(1 / k). A step
    costs one evaluation and one projection.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=AcceleratedReflected()).x
    tensor([1.])
    """

    _share: ClassVar[float] = 0.2

    def _pulled(self, point: Tensor, anchor: Tensor, k: int) -> Tensor:
        return toward(point, anchor, 1 / k)
