"""Measures methods on cases. One run of a method finds its counts and its curve, and another its time."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core import TimeLimit, silenced
from .._solver import Update
from ..methods import Accelerated, Auto, Method, as_method
from ..problems import Problem
from ._cases import Case, NotAProblem, as_built, built, seeded, warn_of_ignored_options
from ._deblurring import Deblurring, scores_of
from ._measures import curve_of, flat, measures_of
from ._records import Row
from ._stopping import Limits, Trace, run_until, updates_on
from ._timing import timed

_COMPILER_WARM_UP = 40  # updates, within which every branch of a step has been compiled
_SCORED_SHARE = 16  # a picture is scored whenever k has grown by one in so many, since SSIM costs more than a step
_LONGEST_MESSAGE = 120
Contestant = Method | Callable[[Problem], Method | str]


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
    answer: tuple[Tensor, Tensor] | None = None  # the truth and the last iterate, where the problem is about a signal


Curves = dict[str, dict[str, Curve]]  # by problem and size, and then by method


class Run(NamedTuple):
    """The last iterate, and arrays with an entry for the start and one for each update. A run that raised has none."""

    x: Any
    curves: dict[str, np.ndarray]


class Measured(NamedTuple):
    name: str
    row: Row
    run: Run
    curve: Curve | None = None
    scores: tuple[str, ...] = ()


class Entry(NamedTuple):
    """One method on one case."""

    case: Case
    label: str

    @property
    def name(self) -> str:
        return " ".join(map(str, (*self.case[:-1], self.label, self.case.seed)))


def measured_all(
    entries: Iterable[Entry],
    methods: Mapping[str, Contestant],
    sources: Mapping[str, Problem | Callable[..., Problem]],
    settings: Settings,
    done: Collection[Row] = (),
) -> Iterator[Measured]:
    """A case that comes out as an earlier one, or as a row that is `done`, is passed over."""
    seen = {_identity(row) for row in done}
    drawn = set()
    for entry in entries:
        case = entry.case
        source = sources[case.problem]
        make = functools.partial(built, source, case)
        row = _first_fields(case, entry.label)
        try:
            with silenced(), seeded(case):
                problem = make()
                row = _first_fields(as_built(case, problem), entry.label)
                is_repeated = _identity(row) in seen
                warn_of_ignored_options(source, case, problem, is_repeated)
                if is_repeated:
                    continue
                seen.add(_identity(row))
                panel = (row["problem"], row["n"], row["method"])
                found = _Runner(methods[entry.label], case, settings).measured(problem, make, panel not in drawn)
                drawn.add(panel)
        except (NotAProblem, Warning):
            raise
        except Exception as error:
            message = ": ".join([type(error).__name__, *str(error).splitlines()[:1]])
            warnings.warn(f"{entry.label} raised on {case.problem}: {message}", stacklevel=3)
            found = Measured("", {"status": "error", "error": message[:_LONGEST_MESSAGE]}, Run(None, {}))
        yield found._replace(name=entry.name, row=row | found.row)


def _first_fields(case: Case, method: str) -> Row:
    return case._asdict() | {"device": str(case.device), "method": method}


def _identity(row: Row) -> tuple[object, ...]:
    return tuple(row[name] for name in (*Case._fields, "method"))


class _Runner(NamedTuple):
    method: Contestant
    case: Case
    settings: Settings

    def measured(self, problem: Problem, make: Callable[[], Problem], is_drawn: bool) -> Measured:
        settings = self.settings
        device = flat(problem.x0).device
        # The first call of a device's libraries takes seconds, which no time limit should count.
        warm_up = self._seconds_for(problem, _COMPILER_WARM_UP if settings.compile else min(settings.max_iter, 1))
        problem = problem if settings.compile else make()  # a new F would be compiled again
        trace, curves, scores = self._traced(problem, is_scored=is_drawn)
        last = trace.last
        row: Row = {"status": trace.status, "iterations": last.k}
        row |= {"evaluations": last.evaluations, "projections": last.projections}
        row |= {name: float(values[-1]) for name, values in curves.items() if name != "step"}
        row |= {"residual": row["residual"] if trace.status != "nonfinite" else math.inf}
        row |= {"first_residual": float(curves["residual"][0])}
        pictures = None
        if trace.status != "nonfinite" and isinstance(problem, Deblurring):
            point = last.judged().x
            scores[last.k] = scores_of(point, problem.sharp)
            row |= scores[last.k]
            first = point.reshape(-1, *problem.sharp.shape)[0]
            pictures = Pictures(problem.sharp.cpu(), problem.blurred.cpu(), first.cpu(), scores)

        if device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(device)
        fresh = (problem if settings.compile else make() for _ in range(settings.repeats))
        seconds = min(self._seconds_for(one, last.k) for one in fresh)
        row |= {"seconds": seconds, "warm_up_seconds": warm_up if settings.compile else None}
        if device.type == "cuda":
            row["peak_mib"] = torch.cuda.max_memory_allocated(device) / 2**20
        times = [spent * seconds / trace.seconds[-1] for spent in trace.seconds]
        run = Run(last.x, curves | {"evaluations": np.array(trace.evaluations), "seconds": np.array(times)})
        answer = None
        if "truth" in problem.data:
            truth = flat(problem.data["truth"]).cpu()
            answer = truth, flat(last.x)[: len(truth)].cpu()
        curve = Curve(self._tol(problem), trace.errors, trace.evaluations, times, pictures, answer)
        return Measured("", row, run, curve if is_drawn else None, tuple(problem.scores))

    def _tol(self, problem: Problem) -> float:
        if isinstance(problem, Deblurring) and self.settings.stop == "residual" and self.settings.tol:
            return problem.tol or self.settings.tol
        return self.settings.tol

    def _updates(self, problem: Problem) -> Iterator[Update]:
        tol = (self._tol(problem) or None) if self.settings.stop == "residual" else None
        method = self.method if isinstance(self.method, Method) else as_method(self.method(problem))
        if isinstance(problem, Deblurring) and isinstance(method, Auto):
            method = Accelerated()  # as in `deblur`
        return updates_on(problem, method, batched=self.case.batch > 1, tol=tol, compile=self.settings.compile)

    def _traced(self, problem: Problem, is_scored: bool) -> tuple[Trace, dict[str, np.ndarray], dict[int, Row]]:
        """Also each measure's curve, and a picture's scores at some updates."""
        settings = self.settings
        measures = measures_of(problem, self.case.batch)
        deciding = curve_of(settings.stop, measures)
        curves: dict[str, list[float]] = {name: [] for name in measures}
        scores = {}

        def rule(update: Update, before: Any) -> float:
            if is_scored and isinstance(problem, Deblurring) and update.k % max(update.k // _SCORED_SHARE, 1) == 0:
                scores[update.k] = scores_of(update.x, problem.sharp)
            for name, measure in measures.items():
                curves[name].append(measure(update, before))
            return curves[deciding][-1]

        limits = Limits(self._tol(problem), settings.max_iter, settings.time_limit)
        with seeded(self.case):
            trace = run_until(self._updates(problem), rule, limits, flat(problem.x0).device)
        lost = [math.inf] * (len(trace.errors) - len(curves[deciding]))  # an iterate that is not finite is not measured
        return trace, {name: np.array(values + lost) for name, values in curves.items()}, scores

    def _seconds_for(self, problem: Problem, iterations: int) -> float:
        """With the set-up, and with no check."""
        updates = itertools.islice(self._updates(problem), iterations, None)
        with TimeLimit(self.settings.time_limit), seeded(self.case):
            return timed(updates.__next__, device=flat(problem.x0).device)[1]
