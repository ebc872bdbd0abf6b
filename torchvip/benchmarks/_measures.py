"""What is measured at each update. A stopping rule is one of these and a bound."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._solver import Update
from ..problems import Problem

Rule = Callable[[Update, Any], float]  # the error of an update, given the iterate before it
STOPS = {"residual": "residual", "step": "step", "error": "distance"}  # each with the name of its curve


def flat(point: Any) -> Tensor:
    """The entries of a point in any of the forms that `solve` takes."""
    if isinstance(point, Mapping):
        point = tuple(point[key] for key in sorted(point, key=str))
    if isinstance(point, tuple):
        return torch.cat([flat(part) for part in point])
    if isinstance(point, Tensor):
        return point.flatten()
    return torch.as_tensor(point, dtype=torch.float64 if isinstance(point, list) else None, device="cpu").flatten()


def measures_of(problem: Problem, items: int) -> dict[str, Rule]:
    """In a batch the worst item counts, and a score is of the first."""

    def distance(x: Any, other: Any) -> float:
        rows = flat(x).reshape(items, -1)
        return float((rows - flat(other).to(rows).reshape(-1, rows.shape[1])).norm(dim=1).max())

    def scored(score: Callable[[Any], Any]) -> Rule:
        return lambda update, _: float(score(update.x[0] if items > 1 else update.x))

    measures: dict[str, Rule] = {
        "residual": lambda update, _: float(update.judged().residual.max()),
        "step": lambda update, before: distance(update.x, before) if update.k else math.inf,
    }
    if problem.solution is not None:
        measures["distance"] = lambda update, _: distance(update.x, problem.solution)
    return measures | {name: scored(score) for name, score in problem.scores.items()}


def curve_of(stop: str, measures: Mapping[str, Rule]) -> str:
    name = STOPS.get(stop, stop)
    if name not in measures:
        needed = "solution" if stop == "error" else f"score {stop!r}"
        raise ValueError(f"stop={stop!r} needs the problem's {needed}, and this one has none")
    return name
