"""The problems of a comparison, at each size, batch, precision, device and seed."""

import contextlib
import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch

from .. import problems
from .._names import unknown
from ..problems import Problem
from ._deblurring import Deblurring, deblurring, least_squares_deblurring
from ._measures import flat

Source = str | Problem | Callable[..., Problem]
_START_SPREAD = 0.1  # between the starts of a batch
_PICTURES: dict[str, Callable[..., Problem]] = {"deblur": deblurring, "deblur-least-squares": least_squares_deblurring}
_FIELDS = {
    *("problem", "n", "batch", "dtype", "device", "seed", "method", "status", "error", "run", "seconds"),
    *("iterations", "evaluations", "projections", "residual", "first_residual", "step", "distance"),
}


class NotAProblem(TypeError):
    """Unlike a failure at one size, this ends the comparison."""


class Case(NamedTuple):
    problem: str  # its label
    n: int | None  # as asked for
    batch: int
    dtype: str
    device: torch.device
    seed: int


def problem_names() -> list[str]:
    return [*problems.names(), *_PICTURES]


def checked_source(label: str, source: object) -> Problem | Callable[..., Problem]:
    if isinstance(source, str):
        if source in _PICTURES:
            return _PICTURES[source]
        if source not in problems.names():
            raise ValueError(unknown("problem", source, problem_names()))
        return functools.partial(problems.get, source)
    if isinstance(source, Problem) or (callable(source) and not isinstance(source, type)):
        return source
    raise NotAProblem(f"{label} is no problem: give a name, a torchvip.problems.Problem or a function that returns one")


def built(source: Problem | Callable[..., Problem], case: Case) -> Problem:
    """A batch is one problem from several starts."""
    with seeded(case):
        problem = source if isinstance(source, Problem) else source(**_keywords(source, case))
    if not isinstance(problem, Problem):
        raise NotAProblem(f"{case.problem} returned {type(problem).__name__}, not a torchvip.problems.Problem")
    if clashes := _FIELDS & {*problem.scores}:
        raise NotAProblem(f"{case.problem} has a score {clashes.pop()!r}, which is a field of every row: rename it")
    if case.batch == 1:
        return problem
    spread = torch.rand(case.batch, *problem.x0.shape, generator=torch.Generator().manual_seed(case.seed), device="cpu")
    moves = _START_SPREAD * spread.to(problem.x0)
    previous = None if problem.previous is None else problem.previous + moves
    return dataclasses.replace(problem, x0=problem.x0 + moves, previous=previous)


@contextlib.contextmanager
def seeded(case: Case) -> Iterator[None]:
    """torch's own generators start from the case's seed, and are then put back."""
    gpus = [case.device] if case.device.type == "cuda" else []
    with torch.random.fork_rng(gpus):
        torch.default_generator.manual_seed(case.seed)
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(case.seed)
        yield


def warn_of_ignored_options(source: Source, case: Case, problem: Problem, is_repeated: bool) -> None:
    taken = _keywords(source, case) if callable(source) else {}
    has = as_built(case, problem)
    is_ignored = {
        "sizes": case.n is not None and ("n" not in taken or is_repeated),
        "seeds": case.seed > 0 and "seed" in getattr(source, "keywords", ()),
        "dtype": case.dtype not in ("float64", has.dtype),
        "device": case.device.type not in ("cpu", has.device.type),
    }
    if names := [name for name, flag in is_ignored.items() if flag]:
        warnings.warn(f"the problem {case.problem} ignores {' and '.join(names)}: it has its own", stacklevel=4)


def _keywords(function: Callable[..., Problem], case: Case) -> dict[str, object]:
    """Those that the function takes, and that `partial` has not bound."""
    offered = {"n": case.n, "seed": case.seed, "dtype": getattr(torch, case.dtype), "device": case.device}
    parameters = inspect.signature(function).parameters
    takes_all = any(one.kind is one.VAR_KEYWORD for one in parameters.values())
    open_names = (offered.keys() if takes_all else parameters.keys()) - getattr(function, "keywords", {}).keys()
    return {name: value for name, value in offered.items() if value is not None and name in open_names}


def as_built(case: Case, problem: Problem) -> Case:
    """With what the problem really has: it may ignore the size, the precision and the device that were asked for."""
    x0 = flat(problem.x0)
    size = problem.sharp[0].numel() if isinstance(problem, Deblurring) else x0.numel() // case.batch
    return case._replace(n=size, dtype=str(x0.dtype).removeprefix("torch."), device=x0.device)
