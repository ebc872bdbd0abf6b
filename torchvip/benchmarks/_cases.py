"""The problems of a comparison, at each size, batch, precision, device and seed."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import NamedTuple

import torch

from .. import problems
from .._names import unknown
from ..problems import Problem
from ._deblurring import Deblurring, deblurring

Source = str | Problem | Callable[..., Problem]
_START_SPREAD = 0.1  # between the starts of a batch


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
    return [*problems.names(), "deblur"]


def checked_source(label: str, source: object) -> Problem | Callable[..., Problem]:
    if source == "deblur":
        return deblurring
    if isinstance(source, str):
        if source not in problems.names():
            raise ValueError(unknown("problem", source, problem_names()))
        return functools.partial(problems.get, source)
    if isinstance(source, Problem) or (callable(source) and not isinstance(source, type)):
        return source
    raise NotAProblem(f"{label} is no problem: give a name, a torchvip.problems.Problem or a function that returns one")


def built(source: Problem | Callable[..., Problem], case: Case) -> Problem:
    """A batch is one problem from several starts."""
    problem = source if isinstance(source, Problem) else source(**_keywords(source, case))
    if not isinstance(problem, Problem):
        raise NotAProblem(f"{case.problem} returned {type(problem).__name__}, not a torchvip.problems.Problem")
    if case.batch == 1:
        return problem
    spread = torch.rand(case.batch, *problem.x0.shape, generator=torch.Generator().manual_seed(case.seed))
    return dataclasses.replace(problem, x0=problem.x0 + _START_SPREAD * spread.to(problem.x0))


def _keywords(function: Callable[..., Problem], case: Case) -> dict[str, object]:
    """Those that the function takes."""
    offered = {"n": case.n, "seed": case.seed, "dtype": getattr(torch, case.dtype), "device": case.device}
    parameters = inspect.signature(function).parameters
    takes_all = any(one.kind is one.VAR_KEYWORD for one in parameters.values())
    return {name: value for name, value in offered.items() if value is not None and (takes_all or name in parameters)}


def as_built(case: Case, problem: Problem) -> Case:
    """With what the problem really has: it may ignore the size, the precision and the device that were asked for."""
    x0 = problem.x0
    size = problem.sharp[0].numel() if isinstance(problem, Deblurring) else x0.numel() // case.batch
    return case._replace(n=size, dtype=str(x0.dtype).removeprefix("torch."), device=x0.device)
