"""The stopping rules that are peculiar to one paper, for the benchmarks' runner."""

import dataclasses
import math
import warnings
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

import torchvip as vip
from torchvip import benchmarks
from torchvip.methods import VI, DoubleInertialPC, Method, State
from torchvip.problems import Problem

_ENDINGS = {"converged": "rule", "max_iter": "cap", "nonfinite": "overflow"}


class Step(NamedTuple):
    """One update, with the method's last two calls of F in it as (point, value)."""

    problem: Problem
    method: Any
    before: Tensor
    x: Tensor
    calls: list[tuple[Tensor, Tensor]]


Rule = Callable[[Step], float]


def movement(step: Step) -> float:
    return float((step.x - step.before).norm())


def projection_residual(step: Step) -> float:
    """|x - P(x - rho F(x))|, with the step rho that the update took."""
    method = step.method
    problem = step.problem
    if isinstance(method, vip.methods.IRPM):
        (_, fx), (_, fy) = step.calls
        rho = min(method.delta / (float((fy - fx).norm()) + method.epsilon), method.max_step or 0)
    else:
        rho = method.step_size
    assert isinstance(problem.C, vip.sets.ConvexSet)
    return float((step.x - problem.C.project(step.x - rho * problem.F(step.x))).norm())


def either(step: Step) -> float:
    return min(movement(step), projection_residual(step))


def trial_gap(step: Step) -> float:
    """|w - y|: from the step's starting point to its trial point."""
    return float((step.calls[0][0] - step.calls[1][0]).norm())


def size(step: Step) -> float:
    return float(step.x.norm())


@dataclasses.dataclass(frozen=True, kw_only=True)
class WatchedPC(DoubleInertialPC):
    """Keeps the point s, which the paper's stopping rule needs and F never sees."""

    seen: deque[Tensor] = dataclasses.field(default_factory=lambda: deque(maxlen=1))

    def _inertial_points(self, vi: VI, state: State, k: int) -> tuple[Tensor, Tensor]:
        s, r = super()._inertial_points(vi, state, k)
        self.seen.append(s)
        return s, r


def squared_gap(step: Step) -> float:
    """|s - q|^2."""
    return float((step.method.seen[0] - step.calls[-1][0]).square().sum())


class Stop(NamedTuple):
    iterations: int
    ending: str  # "rule", "cap" or "overflow"
    residual: float  # the natural residual at the projection of the last iterate
    x: Tensor


def run_until(
    problem: Problem, method: Method, rule: Rule, tol: float, cap: int, previous: Tensor | None = None, C: Any = None
) -> Stop:
    """Iterates until the rule's value is at most `tol`. `C` may describe the problem's set in another way."""
    calls: deque[tuple[Tensor, Tensor]] = deque(maxlen=2)

    def watched(x: Tensor) -> Tensor:
        calls.append((x, problem.F(x)))
        return calls[-1][1]

    def error(update: Any, before: Tensor) -> float:
        return rule(Step(problem, method, before, update.x, list(calls))) if update.k else math.inf

    stated = dataclasses.replace(problem, F=watched, C=C or problem.C)
    updates = benchmarks.updates_on(stated, method, previous=previous)
    trace = benchmarks.run_until(updates, error, benchmarks.Limits(tol, cap))
    k, x, *_ = trace.last
    ending = _ENDINGS[trace.status]
    if ending == "overflow":
        return Stop(k, ending, math.inf, x)
    Q = problem.fixed_point
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vip.ConvergenceWarning)
        return Stop(k, ending, float(vip.solve(problem.F, problem.C, x, fixed_point=Q, max_iter=0).residual), x)
