"""What a solve returns."""

import functools
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import torch
from torch import Tensor

from .._core import full_precision
from ._sensitivity import Multipliers

X = TypeVar("X")  # the form of x0: a tensor, or a tuple or dict of them


class HasMultipliers(Protocol):
    @property
    def x(self) -> Tensor: ...

    def multipliers(self) -> Multipliers: ...


@dataclass(frozen=True, repr=False, eq=False)
class Result(Generic[X]):
    """The outcome of `solve`.

    Attributes:
        x: The answer, in the form of x0. It is finite whatever the status, and lies in C unless that is empty.
        converged: Whether `x` meets the tolerance.
        status: "converged", or the cause: "infeasible", "diverged", "nonfinite", "precision", "stalled", "noisy",
            "max_iter", "time_limit" or "stopped".
        residual: |x - P(x - F(x))|, or |x - Q(x)| if that is larger.
        residuals: x - P(x - F(x)), entry by entry, in the form of x0. It has no derivatives.
        iterations: The updates made.
        evaluations: The calls of F. One call serves a whole batch.
        projections: The projections onto C, likewise.
        history: With `history=True`, the residual at the start and after each update, along the first axis.
        stages: The stages of the default method that ran, each named once, in the order of their last turns.
        stage: The last of them, which found the answer if there is one. None if no stage ran.
        multipliers: The `Multipliers` of the constraints, if the set is polyhedral, or is made of polyhedra, balls and
            `SublevelSet`s and has no closed projection. Otherwise None.

    In a batch, `converged`, `residual` and `iterations` are tensors and `status` is a tuple, with one entry per item.
    """

    x: X
    converged: bool | Tensor
    status: str | tuple[str, ...]
    residual: float | Tensor
    iterations: int | Tensor
    evaluations: int
    projections: int
    history: Tensor | None = None
    stages: tuple[str, ...] = ()
    _residuals: Callable[[], X] | None = None  # few callers ask, so the work waits for them
    _source: HasMultipliers | None = None

    @property
    def stage(self) -> str | None:
        return self.stages[-1] if self.stages else None

    @functools.cached_property
    def residuals(self) -> X:
        assert self._residuals
        return self._residuals()

    @functools.cached_property
    def multipliers(self) -> Multipliers | None:
        if self._source is None:
            return None
        with full_precision(self._source.x.device), torch.enable_grad():
            return self._source.multipliers()

    def __repr__(self) -> str:
        work = f"{self.evaluations} evaluations, {self.projections} projections"
        if self.stages:
            work += f"; {'by ' + self.stages[-1] if self.converged is True else 'ran ' + ', '.join(self.stages)}"
        if isinstance(self.status, str):
            return f"Result({self.status}: residual {self.residual:.1e} after {self.iterations} iterations, {work})"
        lines = [f"Result({len(self.status)} items, {work})", "  status      items  worst residual  most iterations"]
        for status, count in Counter(self.status).most_common():
            items = items_with(self.status, status)
            residual = largest_of(self.residual, items)
            lines.append(f"  {status:10} {count:6} {residual:15.1e} {largest_of(self.iterations, items):16}")
        return "\n".join(lines)


def items_with(statuses: tuple[str, ...], status: str) -> list[int]:
    return [i for i, found in enumerate(statuses) if found == status]


def largest_of(values: Tensor | float, items: list[int]) -> float:
    return values[items].max().item() if isinstance(values, Tensor) else values
