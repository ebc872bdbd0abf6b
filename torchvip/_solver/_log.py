"""The lines of the logger `torchvip`."""

import logging
import time

import numpy as np
from torch import Tensor

from ..methods import Report, State
from ._problem import Flat
from ._termination import candidate

_LOGGER = logging.getLogger("torchvip")


def is_logging() -> bool:
    return _LOGGER.isEnabledFor(logging.INFO)


def log_stage(name: str, residual: Tensor | np.ndarray | float, seconds: float) -> None:
    """Of a batch, the worst residual is given."""
    if is_logging():
        worst = residual if isinstance(residual, float) else float(residual.max())
        _LOGGER.info("%s: residual %.1e, %.3g s", name, worst, seconds)


class StageLog:
    """Writes a line whenever the stage changes. A method without stages is one stage."""

    def __init__(self, problem: Flat) -> None:
        self._problem = problem
        self._began = time.perf_counter()
        self._last_update = self._began
        self._last_state: State | None = None
        self._stages: tuple[str, ...] = ()
        self._names: tuple[str, ...] = ()

    def note(self, state: State, report: Report) -> None:
        if report.stages != self._stages:
            if self._names and self._last_state:
                residual = candidate(self._problem, self._last_state, None).residual
                log_stage(", ".join(self._names), residual, self._last_update - self._began)
                self._began = self._last_update
            self._names = report.stages[len(self._stages) :]
            self._stages = report.stages
        self._last_state = state
        self._last_update = time.perf_counter()

    def end(self, residual: np.ndarray) -> None:
        name = ", ".join(self._names) or type(self._problem.method).__name__
        log_stage(name, residual, time.perf_counter() - self._began)
