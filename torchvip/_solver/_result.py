"""What a solve returns, and what it says when it fails."""

import functools
from collections import Counter
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import torch
from torch import Tensor

from .._core import full_precision
from ._sensitivity import Multipliers
from ._termination import ADVICE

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
        iterations: The updates made.
        evaluations: The calls of F. One call serves a whole batch.
        projections: The projections onto C, likewise.
        history: With `history=True`, the residual at the start and after each update, along the first axis.
        stages: The stages of the default method that ran, each named once, in the order of their last turns.
        stage: The last of them, which found the answer if there is one. None if no stage ran.
        multipliers: On a polyhedral set, a `SublevelSet` or an intersection of these, the `Multipliers` of its
            constraints. Otherwise None.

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
    _source: HasMultipliers | None = None

    @property
    def stage(self) -> str | None:
        return self.stages[-1] if self.stages else None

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
            items = _items_with(self.status, status)
            lines.append(
                f"  {status:10} {count:6} {_largest(self.residual, items):15.1e} {_largest(self.iterations, items):16}"
            )
        return "\n".join(lines)


def _items_with(statuses: tuple[str, ...], status: str) -> list[int]:
    return [i for i, found in enumerate(statuses) if found == status]


def _largest(values: Tensor | float, items: list[int]) -> float:
    return values[items].max().item() if isinstance(values, Tensor) else values


def complaint(result: Result, dtype: torch.dtype, is_default_method: bool) -> str | None:
    """The warning that a result calls for."""
    statuses = (result.status,) if isinstance(result.status, str) else result.status
    other = "a start nearer the solution" if is_default_method else "a smaller step or method='auto'"
    parts = []
    for status in dict.fromkeys(statuses):
        if not ADVICE.get(status):
            continue
        items = _items_with(statuses, status)
        who = "solve"
        if not isinstance(result.status, str):
            listed = ", ".join(map(str, items[:5])) + (", ..." if len(items) > 5 else "")
            who = f"{len(items)} of {len(statuses)} items ({listed})"
        advice = ADVICE[status].format(other=other, dtype=str(dtype).removeprefix("torch."))
        parts.append(f"{who} did not converge ({status}, residual {_largest(result.residual, items):.1e}): {advice}.")
    if parts and result.stages:
        parts.append(f"Stages tried: {', '.join(result.stages)}.")
    return " ".join(parts) or None
