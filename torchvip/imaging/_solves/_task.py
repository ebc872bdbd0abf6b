"""What there is to restore, how, and what came of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from ..._solver import Result, solve
from ...methods import Accelerated, Auto, Method
from ...sets import Box
from .._model import WHITE, Detail, FractionalModel, Numerator, ToneCurve
from .._priors import Denoiser, Seams

Report: TypeAlias = Callable[[float], object]


@dataclass(frozen=True)
class Solver:
    """The options of one call of `solve`."""

    method: Method
    max_iter: int
    compile: bool
    history: bool

    @property
    def is_default(self) -> bool:
        return isinstance(self.method, Auto)

    def minimise(
        self, numerator: Numerator, guess: Tensor, start: Tensor, box: Box, lipschitz: float, tolerance: float
    ) -> Result:
        """Solves the fractional model, until the residual's root mean square is `tolerance`."""
        # Momentum is stable on a quadratic up to 4 / 3 of the usual step.
        method = Accelerated(step_size=1.2 * (1 + float(guess.mean())) / lipschitz) if self.is_default else self.method
        rounding = 2 * torch.finfo(guess.dtype).eps * lipschitz
        return solve(
            FractionalModel(numerator, guess),
            box,
            start,
            method=method,
            tol=max(tolerance, rounding) * math.sqrt(guess.numel()),
            max_iter=self.max_iter,
            history=self.history,
            compile=self.compile,
        )


@dataclass(frozen=True)
class Task:
    """How to restore a picture: all that its tiles have in common."""

    kernel: Tensor
    curve: ToneCurve
    noise: float
    detail: Detail
    prior: str
    strength: float
    is_clipped: bool
    is_open: bool
    is_noise_estimated: bool
    solver: Solver
    denoiser: Denoiser | None = None  # in the place of the learned prior's network


class Piece(NamedTuple):
    """A tile, or a whole picture."""

    observed: Tensor
    visible: Tensor | None
    boundary: str
    seams: Seams = ()

    def white(self, task: Task) -> Tensor | None:
        """The clipped pixels, if there are any."""
        white = self.observed >= WHITE if task.is_clipped else None
        return white if white is not None and white.any() else None


class Run(NamedTuple):
    converged: bool
    iterations: int
    history: Tensor | None

    @classmethod
    def of(cls, result: Result, warm_up: Tensor | None) -> "Run":
        """`warm_up` has the residual before each step that did part of this very solve's work."""
        if warm_up is None:
            return cls(bool(result.converged), int(result.iterations), result.history)
        history = None if result.history is None else torch.cat([warm_up, result.history])
        return cls(bool(result.converged), len(warm_up) + int(result.iterations), history)


class Solved(NamedTuple):
    image: Tensor
    run: Run


def share_of(report: Report | None, index: float, count: float) -> Report:
    """Reports the progress of one of `count` equal parts."""
    return lambda done: report and report((index + done) / count)


def merged(runs: list[Run]) -> Run:
    iterations = max((run.iterations for run in runs), default=0)
    return Run(all(run.converged for run in runs), iterations, runs[0].history if runs else None)
