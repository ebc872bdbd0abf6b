"""What a solve returns, and what it says when it fails."""

import functools
from collections import Counter
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._core import full_precision
from ._multipliers import Multipliers, Prices
from ._status import ADVICE


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of `solve`.

    Attributes:
        x: The answer, in the form of x0. It is finite whatever the status, and lies in C unless that is empty.
        converged: Whether `x` meets the tolerance.
        status: "converged", or the cause: "infeasible", "diverged", "nonfinite", "precision", "stalled",
            "max_iter", "time_limit" or "stopped".
        residual: |x - P(x - F(x))|, or |x - Q(x)| if that is larger.
        iterations: The updates made.
        evaluations: The calls of F. One call serves a whole batch.
        projections: The projections onto C, likewise.
        history: With `history=True`, the residual at the start and after each update, along the first axis.
        multipliers: On a polyhedral set, the `Multipliers` of its constraints. Otherwise None.

    In a batch, `converged`, `residual` and `iterations` are tensors and `status` is a tuple, with one entry per item.
    """

    x: Any
    converged: Any
    status: Any
    residual: Any
    iterations: Any
    evaluations: int
    projections: int
    history: Tensor | None = None
    _prices: Prices | None = None

    @functools.cached_property
    def multipliers(self) -> Multipliers | None:
        if self._prices is None:
            return None
        with full_precision(self._prices.x.device), torch.enable_grad():
            return self._prices.multipliers()

    def __repr__(self) -> str:
        work = f"{self.evaluations} evaluations, {self.projections} projections"
        if isinstance(self.status, str):
            return f"Result({self.status}: residual {self.residual:.1e} after {self.iterations} iterations, {work})"
        lines = [f"Result({len(self.status)} items, {work})", "  status      items  worst residual  most iterations"]
        for status, count in Counter(self.status).most_common():
            items = [i for i, found in enumerate(self.status) if found == status]
            residual, iterations = float(self.residual[items].max()), int(self.iterations[items].max())
            lines.append(f"  {status:10} {count:6} {residual:15.1e} {iterations:16}")
        return "\n".join(lines)


def complaint(result: Result, dtype: torch.dtype, is_default_method: bool) -> str | None:
    """The warning that a result calls for."""
    batched = not isinstance(result.status, str)
    statuses = result.status if batched else (result.status,)
    other = "a start nearer the solution" if is_default_method else "a smaller step or method='auto'"
    parts = []
    for status in dict.fromkeys(statuses):
        if advice := ADVICE.get(status):
            items = [i for i, found in enumerate(statuses) if found == status]
            listed = ", ".join(map(str, items[:5])) + ", ..." * (len(items) > 5)
            who = f"{len(items)} of {len(statuses)} items ({listed})" if batched else "solve"
            residual = float(result.residual[items].max()) if batched else result.residual
            advice = advice.format(other=other, dtype=str(dtype).removeprefix("torch."))
            parts.append(f"{who} did not converge ({status}, residual {residual:.1e}): {advice}.")
    return " ".join(parts) or None
