"""The warning of a solve that has failed: what happened, where, and what to try."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._core import are_transforms_active
from ..sets import crossed_bounds
from ._problem import Canonical
from ._result import Result, items_with, largest_of
from ._termination import ADVICE

_MOST_NAMED = 3  # entries
_MOST_ITEMS = 5
_WORTH_NAMING = 1e-3  # of the largest entry


class Failure(NamedTuple):
    """Of a solve in which some item has not converged, in plain tensors."""

    result: Result
    fx: Tensor  # flat
    residuals: Tensor
    direction: Tensor  # in which x runs off


def complaint(problem: Canonical, failure: Failure, is_default_method: bool) -> str | None:
    result = failure.result
    statuses = (result.status,) if isinstance(result.status, str) else result.status
    other = "a start nearer the solution" if is_default_method else "a smaller step or method='auto'"
    parts = []
    for status in dict.fromkeys(statuses):
        if not ADVICE.get(status):
            continue
        items = items_with(statuses, status)
        who = "solve"
        if not isinstance(result.status, str):
            who = f"{len(items)} of {len(statuses)} items ({_listed([str(item) for item in items], _MOST_ITEMS)})"
        advice = ADVICE[status].format(other=other, dtype=str(problem.start.dtype).removeprefix("torch."))
        parts.append(f"{who} did not converge ({status}, residual {largest_of(result.residual, items):.1e}): {advice}.")
        parts += _places(problem, failure, status, items)
    if parts and result.stages:
        parts.append(f"Stages tried: {', '.join(result.stages)}.")
    return " ".join(parts) or None


def _places(problem: Canonical, failure: Failure, status: str, items: list[int]) -> list[str]:
    """Sentences that name the entries at fault, if there are any."""
    if failure.fx.numel() != problem.start.numel():  # of a shard, or of the items of a `vmap`
        return []
    count = len(problem.start) if problem.batched else 1
    is_wanted = np.isin(np.arange(count), items)[:, None]
    fx, residuals, direction = (part.numpy(force=True).reshape(count, -1) for part in failure[1:])
    if status == "infeasible" and not are_transforms_active():
        crossed = crossed_bounds(problem.C, problem.start, problem.batched)
        places = np.flatnonzero(crossed.numpy(force=True).reshape(count, -1) & is_wanted)
        if len(places):
            names = [problem.name_of("x", place) for place in places[: _MOST_NAMED + 1]]
            return [f"The lower bound exceeds the upper one at {_listed(names, _MOST_NAMED)}."]
    if len(places := np.flatnonzero(~np.isfinite(fx) & is_wanted)):
        names = [f"{problem.name_of('F', place)} is {fx.flat[place]}" for place in places[: _MOST_NAMED + 1]]
        return [f"Not finite: {_listed(names, _MOST_NAMED)}."]
    sentences = []
    if names := [problem.name_of("x", place) for place in _largest(direction * is_wanted)]:
        sentences.append(f"Running off: {', '.join(names)}.")
    worst = _largest(residuals * is_wanted)
    if names := [f"{residuals.flat[place]:.2g} at {problem.name_of('F', place)}" for place in worst]:
        sentences.append(f"Largest residuals: {', '.join(names)}.")
    return sentences


def _largest(values: np.ndarray) -> list[int]:
    sizes = np.nan_to_num(abs(values)).ravel()
    return [place for place in np.argsort(-sizes)[:_MOST_NAMED] if sizes[place] > _WORTH_NAMING * sizes.max()]


def _listed(names: list[str], most: int) -> str:
    if len(names) > most:
        names = [*names[:most], "..."]
    return ", ".join(names)
