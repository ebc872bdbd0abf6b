"""Measures methods on cases. One run of a method finds its counts and its curve, and another its time."""

import functools
import itertools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import TimeLimit, silenced
from .._solver import Update
from ..methods import Accelerated, Auto, Method
from ..problems import Problem
from ._cases import Case, NotAProblem, as_built, built
from ._deblurring import Deblurring, scores_of
from ._records import Row
from ._stopping import Limits, Trace, rule_for, run_until, updates_on
from ._timing import timed

_COMPILER_WARM_UP = 40  # updates, within which every branch of a step has been compiled
_SCORED_SHARE = 16  # a picture is scored whenever k has grown by one in so many, since SSIM costs more than a step
_LONGEST_MESSAGE = 120


class Settings(NamedTuple):
    tol: float
    stop: str
    max_iter: int
    time_limit: float | None
    repeats: int
    compile: bool


class Pictures(NamedTuple):
    sharp: Tensor
    blurred: Tensor
    restored: Tensor
    scores: dict[int, dict[str, float]]  # by iteration


class Curve(NamedTuple):
    """Each list has an entry for the start, and one for each update."""

    tol: float
    errors: list[float]
    evaluations: list[int]
    seconds: list[float]
    pictures: Pictures | None


class Measured(NamedTuple):
    name: str
    row: Row
    curve: Curve | None = None


class Entry(NamedTuple):
    """One method on one case."""

    case: Case
    label: str

    @property
    def name(self) -> str:
        return " ".join(map(str, (*self.case[:-1], self.label, self.case.seed)))


def measured_all(
    entries: Iterable[Entry],
    methods: Mapping[str, Method],
    sources: Mapping[str, Problem | Callable[..., Problem]],
    settings: Settings,
    done: Collection[Row] = (),
) -> Iterator[Measured]:
    """A case that comes out as an earlier one, or as a row that is `done`, is passed over."""
    seen = {_identity(row) for row in done}
    drawn = set()
    for entry in entries:
        make = functools.partial(built, sources[entry.case.problem], entry.case)
        row = _first_fields(entry.case, entry.label)
        try:
            with silenced():
                problem = make()
                row = _first_fields(as_built(entry.case, problem), entry.label)
                if _identity(row) in seen:
                    continue
                seen.add(_identity(row))
                panel = (row["problem"], row["n"], row["method"])
                run = _Run(methods[entry.label], entry.case.batch, settings)
                fields, curve = run.measured(problem, make, is_drawn=panel not in drawn)
                drawn.add(panel)
        except NotAProblem:
            raise
        except Exception as error:
            message = ": ".join([type(error).__name__, *str(error).splitlines()[:1]])
            fields, curve = {"status": "error", "error": message[:_LONGEST_MESSAGE]}, None
        yield Measured(entry.name, row | fields, curve)


def _first_fields(case: Case, method: str) -> Row:
    return case._asdict() | {"device": str(case.device), "method": method}


def _identity(row: Row) -> tuple[object, ...]:
    return tuple(row[name] for name in (*Case._fields, "method"))


class _Run(NamedTuple):
    method: Method
    batch: int
    settings: Settings

    def measured(self, problem: Problem, make: Callable[[], Problem], is_drawn: bool) -> tuple[Row, Curve | None]:
        device = problem.x0.device
        warm_up = self._seconds_for(problem, _COMPILER_WARM_UP) if self.settings.compile else None
        if warm_up is None:  # the first call of a device's libraries takes seconds, which no time limit should count
            self._seconds_for(make(), min(self.settings.max_iter, 1))
        trace, scores = self._traced(problem, is_scored=is_drawn)
        last = trace.last
        row: Row = {"status": trace.status, "iterations": last.k}
        row |= {"evaluations": last.evaluations, "projections": last.projections, "residual": math.inf}
        pictures = None
        if trace.status != "nonfinite":
            point, residual = last.judged()
            row["residual"] = float(residual.max())
            if isinstance(problem, Deblurring):
                scores[last.k] = scores_of(point, problem.sharp)
                row |= scores[last.k]
                first = point.reshape(-1, *problem.sharp.shape)[0]
                pictures = Pictures(problem.sharp.cpu(), problem.blurred.cpu(), first.cpu(), scores)

        if device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(device)
        # A new F would be compiled again.
        fresh = (problem if self.settings.compile else make() for _ in range(self.settings.repeats))
        seconds = min(self._seconds_for(one, last.k) for one in fresh)
        row |= {"seconds": seconds, "warm_up_seconds": warm_up}
        if device.type == "cuda":
            row["peak_mib"] = torch.cuda.max_memory_allocated(device) / 2**20
        if not is_drawn:
            return row, None
        times = [spent * seconds / trace.seconds[-1] for spent in trace.seconds]
        return row, Curve(self._tol(problem), trace.errors, trace.evaluations, times, pictures)

    def _tol(self, problem: Problem) -> float:
        if isinstance(problem, Deblurring) and self.settings.stop == "residual":
            return problem.tol
        return self.settings.tol

    def _updates(self, problem: Problem) -> Iterator[Update]:
        tol = self._tol(problem) if self.settings.stop == "residual" else None
        method = self.method
        if isinstance(problem, Deblurring) and isinstance(method, Auto):
            method = Accelerated()  # as in `deblur`
        return updates_on(problem, method, batched=self.batch > 1, tol=tol, compile=self.settings.compile)

    def _traced(self, problem: Problem, is_scored: bool) -> tuple[Trace, dict[int, dict[str, float]]]:
        settings = self.settings
        rule = rule_for(settings.stop, problem, self.batch)
        scores = {}

        def scoring_rule(update: Update, before: Tensor) -> float:
            if is_scored and isinstance(problem, Deblurring) and update.k % max(update.k // _SCORED_SHARE, 1) == 0:
                scores[update.k] = scores_of(update.x, problem.sharp)
            return rule(update, before)

        limits = Limits(self._tol(problem), settings.max_iter, settings.time_limit)
        return run_until(self._updates(problem), scoring_rule, limits, problem.x0.device), scores

    def _seconds_for(self, problem: Problem, iterations: int) -> float:
        """With the set-up, and with no check."""
        updates = itertools.islice(self._updates(problem), iterations, None)
        with TimeLimit(self.settings.time_limit):
            return timed(updates.__next__, device=problem.x0.device)[1]
