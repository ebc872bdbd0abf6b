"""From what the judge holds to a `Result`."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._core import has_derivative
from ._derivatives import Differentiator
from ._judge import Judge
from ._multipliers import Prices
from ._result import Result
from ._setup import Setup
from ._status import CONVERGED, STATUSES


def verdict_of(setup: Setup, judge: Judge, residuals: list[Tensor]) -> Result:
    """All but the point itself, in plain tensors."""
    statuses, x = tuple(STATUSES[status] for status in judge.status), judge.x
    history = torch.stack(residuals) if residuals else None
    if not setup.layout.items:
        return Result(
            None, statuses[0] == "converged", statuses[0], judge.residual.item(), judge.iterations.item(), 0, 0, history
        )
    converged, iterations = (
        torch.tensor(values, device=x.device) for values in (judge.status == CONVERGED, judge.iterations)
    )
    return Result(
        None,
        converged,
        statuses,
        torch.tensor(judge.residual, dtype=x.dtype, device=x.device),
        iterations,
        0,
        0,
        history,
    )


def with_answer(verdict: Result, source: Differentiator) -> Result:
    x, transforms, work = source.solution(), source.transforms, source.setup.structure
    fields: dict[str, Any] = {"_prices": _prices(source, x)}
    if transforms.levels:
        with transforms.outside():
            shape = (*transforms.shape, *source.layout.items)
            for name in ("converged", "residual", "iterations"):
                fields[name] = transforms.lift(getattr(verdict, name).reshape(shape))
            if verdict.history is not None:
                fields["history"] = transforms.lift(
                    verdict.history.reshape(-1, *shape).movedim(0, len(transforms.shape))
                )
    answer = source.problem.unpack(source.layout.unflatten(x))
    return replace(verdict, x=answer, evaluations=work.evaluations, projections=work.projections, **fields)


def _prices(source: Differentiator, x: Tensor) -> Prices | None:
    judge, setup, problem = source.judge, source.setup, source.problem
    is_followed = source.transforms.is_active or has_derivative(x)
    bound = source.bound if is_followed else setup.bound
    if bound.facets is None or setup.layout.total:
        return None
    with source.transforms.outside():
        step, is_sound = source.lifted(judge.record.step), source.lifted(judge.record.on_device(judge.is_sound))
        known = source.evidence and source.evidence.w[:, source.evidence.system.n :]
    facets = bound.facets() if is_followed else setup.structure.facets() or bound.facets()
    point, fx = (x, source.force(x)) if is_followed else (judge.x, judge.fx)
    return Prices(facets, source.layout.unflatten(point), fx, step, is_sound, known, problem.batched, problem.packing)
