"""What a solve returns, and what it says when it fails."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

from torch import Tensor


class ConvergenceWarning(UserWarning):
    """A solve, or the linear solve behind its gradient, ended short of its tolerance."""


ADVICE = {
    "max_iter": "the budget of iterations ran out. Raise max_iter, loosen tol, or try {other}. If the residual does "
    "not fall, check that F is monotone and that the problem has a solution",
    "precision": "rounding in {dtype} or noise in F keeps the residual above tol. Loosen tol or leave it out, or "
    "use float64",
    "stalled": "the iterates stopped moving at a point that is no solution. Try {other}, and check that F is "
    "continuous and monotone",
    "diverged": "the iterates grew without bound. Check that the problem has a solution, or try {other}",
    "nonfinite": "F or the projection gave NaN or infinity. Start at a point where F is finite, check that C is not "
    "empty, or try {other}",
    "stopped": "",
}


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of `solve`.

    Attributes:
        x: The answer. It is finite and lies in C, whatever the status.
        converged: Whether `x` meets the tolerance.
        status: "converged", or the cause: "max_iter", "precision", "stalled", "diverged", "nonfinite" or "stopped".
        residual: |x - P(x - F(x))|, or |x - Q(x)| if that is larger.
        iterations: The updates made.
        evaluations: The calls of F. One call serves a whole batch.
        projections: The projections onto C, likewise.
        history: With `history=True`, the residual at the start and after each update, along the first axis.

    In a batch, `converged`, `residual` and `iterations` are tensors and `status` is a tuple, with one entry per item.
    """

    x: Tensor
    converged: Any
    status: Any
    residual: Any
    iterations: Any
    evaluations: int
    projections: int
    history: Tensor | None = None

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


def complaint(result: Result, is_default_method: bool) -> str | None:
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
            advice = advice.format(other=other, dtype=str(result.x.dtype).removeprefix("torch."))
            parts.append(f"{who} did not converge ({status}, residual {residual:.1e}): {advice}.")
    return " ".join(parts) or None
