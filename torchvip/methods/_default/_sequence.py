"""Takes the stages in turn, one step of one stage for each update of the loop."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._linalg import LARGEST_UNBLOCKED, Array, entry_sizes, probe_vectors, quotient, typical_size
from .._parts import VI, Feedback, Method, Report, State, first_step, natural_residual, relaxed
from ._costs import FEWEST_STEPS
from ._descent import Descent
from ._hopeless import has_way_out, is_crossing_plateau, is_monotone_between
from ._newton import ConicNewton, Handover, Iterate, JosephyNewton, Origin, Progress, Stage, per_item
from ._pace import Pace, has_waited_enough, is_diverging, is_flat, remaining_steps
from ._spectral import Spectral
from ._stages import Plan, affine_opening, finish, opening, retries
from ._stochastic import Stochastic, noise_at
from ._visits import Visit, has_run, visit

_FIRST_ORDER = "first-order"
_PATIENCE_WITHOUT_HOPE = 150  # first-order steps, whose length grows fast enough to cross a plateau in fewer
_RESTART_OFFSET = 0.1  # it breaks the symmetries of the start
_SUFFICIENT_DECREASE = 0.5  # a stage's point is kept only if it leaves no more of the residual
_FAR = 1e3  # times the best point's size
_BEYOND = 10  # likewise, if F pushes back at least half as hard as it pulled
_DECREASE_FAR_OUT = 1e-2  # that only a point near a solution has


class Run(NamedTuple):
    """All that the sequence remembers."""

    make_first_order: Callable[[], Method]
    start: Iterate
    best: Iterate  # where the next stage begins, unless it has an origin of its own
    queue: tuple[Stage, ...]  # the stages that wait
    patience: float
    is_start_promising: bool = False
    progress: Progress | None = None  # of the second-order stage that made the last update
    first_order: tuple[Method, State] | None = None
    pace: Pace = Pace()
    feedback: Feedback | None = None
    stages: tuple[str, ...] = ()  # that have run
    visits: tuple[Visit, ...] = ()  # where each began
    is_monotone: Tensor | bool = True  # as far as the stages' ends show
    first_call: Iterate | None = None  # of F, if that was outside C


def start(vi: VI, x: Tensor, make_first_order: Callable[[], Method]) -> State:
    structure = vi._structure
    if structure.is_sharded or x.is_meta:  # first-order steps alone
        method = make_first_order()
        state = method.init(vi, x, x)
        point = Iterate(state.x, state.fx)
        return _state(point, Run(make_first_order, point, point, (), math.inf, True, first_order=(method, state)))

    plan = Plan(())
    is_affine = structure.coefficients is not None
    if is_affine and structure.facets:
        plan = affine_opening(vi)
        if plan.stages and (structure.facets.equal.shape[0] or not x.any()):  # the start is not worth a look
            point = Iterate(x, None)
            return _state(point, Run(make_first_order, point, point, plan.stages, math.inf))

    # A start in C is not worth a solve of its own, unless f must not rise above its value there.
    is_outside = structure.relaxed is not None and structure.objective is None
    point = Iterate(x, None).evaluated(relaxed(vi) if is_outside else vi)
    if not plan.stages:
        noise = None if is_affine else noise_at(relaxed(vi), point)
        plan = Plan((Stochastic(noise.size),)) if noise and noise.hinders_steps else opening(vi, point)
    if is_outside:
        outside = Iterate(point.x, None)
        return _state(outside, Run(make_first_order, outside, outside, plan.stages, plan.patience, first_call=point))
    is_promising = not plan.stages or _may_be_a_solution(relaxed(vi), point)
    patience = plan.patience if plan.stages else math.inf
    return _state(point, Run(make_first_order, point, point, plan.stages, patience, is_promising))


def _may_be_a_solution(vi: VI, point: Iterate) -> bool:
    """A guess, which saves most solves the first check. A start where F is not finite needs that check too."""
    x, fx = point
    residuals = x - vi.project(x - fx)
    residual, value, size = vi.norm(torch.stack([residuals, fx, x])).numpy(force=True)
    share = torch.finfo(x.dtype).eps ** 0.5
    is_far = residual > (vi._structure.tol or share * size)
    if vi._structure.tol is None and not is_far.all():  # large unknowns may hide the small ones
        is_far |= vi.norm(residuals / entry_sizes(x)).numpy(force=True) > share * x.shape[-1] ** 0.5
    return not (is_far & (value < math.inf)).all()


def _state(point: Iterate, run: Run) -> State:
    return State(point.x, point.x, None, point.fx, run)


def step(vi: VI, state: State) -> State:
    run: Run = state.memory
    if run.feedback is not None and run.feedback.is_uphill.any():
        feedback = run.feedback._replace(is_uphill=run.feedback.is_uphill & False)
        return _begun(vi, run._replace(feedback=feedback, queue=()), Descent(), run.start)
    if run.progress is not None and not run.progress.is_over:
        return _second_order_step(vi, run, run.progress.stage, run.progress.memory)

    if run.progress is not None:
        run = _after_stage(vi, run, run.progress)
    elif run.pace.is_review_due and not vi._structure.is_sharded:
        run = _reviewed(vi, run)
    while run.queue:
        stage, *waiting = run.queue
        origin = _origin(vi, stage.origin, run, state)
        if not has_run(run.visits, visit(stage, origin.x, _guess(run, stage))):
            return _begun(vi, run._replace(queue=tuple(waiting)), stage, origin)
        run = run._replace(queue=_without_finish(tuple(waiting)))
    return _first_order_step(vi, run)


@np.errstate(all="ignore")  # a stage tests its points for overflow itself
def _begun(vi: VI, run: Run, stage: Stage, origin: Iterate) -> State:
    step_size = run.first_order[1].step if run.first_order else None
    guess = _guess(run, stage)
    memory = stage.start(vi, Handover(origin, _running(run), step_size, run.pace.steps, guess))
    return _second_order_step(vi, run._replace(visits=(*run.visits, visit(stage, origin.x, guess))), stage, memory)


def _guess(run: Run, stage: Stage) -> Array | None:
    return run.progress.guess if run.progress and stage.origin is Origin.LAST else None


def _has_finish(queue: tuple[Stage, ...]) -> bool:
    """Whether the next stage would begin where the one before it ends."""
    return bool(queue) and queue[0].origin is Origin.LAST


def _without_finish(queue: tuple[Stage, ...]) -> tuple[Stage, ...]:
    return queue[1:] if _has_finish(queue) else queue


def _after_stage(vi: VI, run: Run, progress: Progress) -> Run:
    if isinstance(progress.stage, Descent):  # all stages begin anew, further down
        return run._replace(start=progress.point, best=progress.point, first_order=None, pace=Pace())
    run = _with_better_point(vi, run, progress)
    if progress.primal_dual and run.feedback and run.feedback.is_unfinished.any():
        return run._replace(queue=(finish(vi, progress), *run.queue))
    # Noise that was slight beside the residual at a far start may be what has stopped this stage.
    noise = None if vi._structure.coefficients else noise_at(vi, run.best)
    if noise and noise.hinders_steps:
        return run._replace(queue=(Stochastic(noise.size),))
    if noise and noise.spoils_differences:
        return run._replace(queue=())
    return run if progress.is_worth_finishing else run._replace(queue=_without_finish(run.queue))


def _origin(vi: VI, origin: Origin, run: Run, state: State) -> Iterate:
    if origin is Origin.BEST:
        return run.best
    if origin is Origin.LAST:
        return Iterate(state.x, state.fx)
    if origin is Origin.START:
        return run.start
    x = run.start.x
    is_large = x.abs().amax(-1, keepdim=True) > 1
    size = torch.maximum(x.abs(), typical_size(x)).clamp_min(1)
    (probe,) = probe_vectors(x, 1)
    point = Iterate(torch.where(is_large, x / size + _RESTART_OFFSET * probe, x + probe.abs()), None).evaluated(vi)
    return point.where(vi.norm(point.fx).isfinite(), run.start)


@np.errstate(all="ignore")
def _second_order_step(vi: VI, run: Run, stage: Stage, memory: object) -> State:
    progress = stage.step(vi, memory, _running(run))
    if progress.is_worth_finishing and _has_finish(run.queue):
        progress = progress._replace(may_have_solved=False)  # the finish lands on the face, and has its multipliers
    return _state(progress.point, run._replace(progress=progress, stages=_noted(run.stages, progress.names)))


def _first_order_step(vi: VI, run: Run) -> State:
    if run.first_order is None:
        method = run.make_first_order()
        state = method.init(vi, run.best.x, run.best.x)
    else:
        method, state = run.first_order
    pace = run.pace._replace(steps=run.pace.steps + 1)
    state = method.step(vi, state, pace.steps)
    point = Iterate(state.x, state.fx)
    stages = _noted(run.stages, (_FIRST_ORDER,))
    return _state(point, run._replace(best=point, progress=None, first_order=(method, state), pace=pace, stages=stages))


def _noted(stages: tuple[str, ...], names: tuple[str, ...]) -> tuple[str, ...]:
    if stages[-1:] == names:
        return stages
    return stages + names


def _running(run: Run) -> np.ndarray | None:
    return None if run.feedback is None else run.feedback.is_running


def _with_better_point(vi: VI, run: Run, progress: Progress) -> Run:
    """Keeps a finished stage's point if it is clearly better, and if the loop has not found it a false solution."""
    old = run.best.evaluated(vi)
    new = progress.point.evaluated(vi)
    if run.first_order is not None:
        step = run.first_order[1].step
    elif vi._structure.is_projection_costly:  # the secant needs no projection
        step = quotient(vi.norm(new.x - old.x), vi.norm(new.fx - old.fx), 1.0)
    else:
        step = first_step(vi, old.x, None, fx=old.fx)
    before, after = (natural_residual(vi, *point, step) for point in (old, new))
    is_sure = after + torch.finfo(step.dtype).eps * vi.norm(new.x) < _DECREASE_FAR_OUT * before
    is_better = (after < _SUFFICIENT_DECREASE * before) & (is_sure | ~_has_overshot(vi, old, new))
    if found := progress.primal_dual or progress.on_cones:
        is_better = is_better | per_item(found.holds, step)
    if run.feedback is not None:
        is_better = is_better & ~per_item(run.feedback.is_false_convergence, step)

    first = run.start.evaluated(vi)
    is_monotone = run.is_monotone & is_monotone_between(vi, new, old, step) & is_monotone_between(vi, new, first, step)
    run = run._replace(start=first, best=new.where(is_better, old), is_monotone=is_monotone)
    if not vi._structure.is_projection_costly:
        run = run._replace(pace=run.pace.with_least(natural_residual(vi, *new)))
    if run.first_order is None or not is_better.any():
        return run
    method, state = run.first_order
    restarted = method._restarted(state, new.x, new.fx, is_better)
    return run._replace(first_order=(method, restarted), pace=run.pace._replace(pause=2))


def _has_overshot(vi: VI, old: Iterate, new: Iterate) -> Tensor:
    """Whether the new point lies far out, and F points back. A bounded F may be small there, but steps never return."""
    growth = vi.norm(new.x) / vi.norm(old.x).clamp_min(1)
    pull, push = -vi.dot(old.fx, new.x - old.x), vi.dot(new.fx, new.x - old.x)
    return ((growth > _FAR) & ~(push <= 0)) | ((growth > _BEYOND) & (push > pull.abs() / 2))


def _reviewed(vi: VI, run: Run) -> Run:
    """Fills the queue if F has turned out noisy, or if first-order steps are slower than the next retry."""
    point = run.best
    residual = natural_residual(vi, *point)
    pace = run.pace._replace(residuals=(*run.pace.residuals, residual)).with_least(residual)
    pace = pace._replace(is_on_plateau=_is_on_plateau(vi, run, pace), last_x=point.x)
    pace = pace._replace(is_hopeless=not pace.is_on_plateau and _is_hopeless(vi, run, pace))
    run = run._replace(pace=pace)
    if pace.is_hopeless or not pace.may_retry:
        return run
    diverging = is_diverging(pace)
    estimates = torch.where(diverging, math.inf, remaining_steps(pace, vi._structure.tol))
    remaining, is_failing = torch.stack([estimates, diverging]).reshape(2, -1).numpy(force=True)
    if run.feedback is not None:
        remaining = np.where(run.feedback.is_running, remaining, 0)
    if not (remaining > FEWEST_STEPS).any():
        return run

    noise = None if vi._structure.coefficients else noise_at(vi, point)
    if noise and noise.hinders_steps:
        return run._replace(queue=(Stochastic(noise.size),))
    first = run.start.evaluated(vi)  # unless F is monotone, first-order steps may lead away from a good start
    point = point.where(pace.residuals[-1] < natural_residual(vi, *first), first)
    plans = pace.retries or retries(vi, point, _has_opened(run))
    plan = plans[pace.attempts % len(plans)]
    pace = pace._replace(retries=plans)
    if not (remaining.max() > plan.cost and (has_waited_enough(pace, plan.cost) or is_failing.any())):
        return run._replace(pace=pace)
    pace = pace._replace(attempts=pace.attempts + 1, last_attempt=pace.steps, least_before_attempt=pace.least, pause=4)
    return run._replace(
        start=first, best=point, queue=plan.stages, pace=pace, patience=min(run.patience, plan.patience)
    )


def _has_opened(run: Run) -> bool:
    return any(name not in (_FIRST_ORDER, Spectral.name, Descent.name) for name in run.stages)


def _is_on_plateau(vi: VI, run: Run, pace: Pace) -> bool:
    """For some running item. Then the steps must go on, however long they gain nothing."""
    if not pace.attempts or pace.last_x is None or vi._structure.coefficients:
        return False
    running = _running(run)
    is_crossing = run.is_monotone & is_crossing_plateau(vi, run.start.x, pace.last_x, run.best)
    return bool((is_crossing if running is None else is_crossing & per_item(running, run.best.x)).any())


def _is_hopeless(vi: VI, run: Run, pace: Pace) -> bool:
    """For all running items. Krylov steps alone prove little on a large problem, which may only be stiff."""
    has_had_factors = vi._structure.size <= LARGEST_UNBLOCKED or bool(
        {JosephyNewton.name, ConicNewton.name} & {*run.stages}
    )
    if not (pace.attempts and has_had_factors and pace.steps >= 4 * FEWEST_STEPS):
        return False
    running = _running(run)
    is_over = False if running is None else ~per_item(running, run.best.x)
    assert run.first_order
    is_monotone = run.is_monotone & is_monotone_between(vi, run.best, run.start, run.first_order[1].step)
    is_stuck = is_monotone & is_flat(pace, natural_residual(vi, *run.start))
    return bool((is_stuck | is_over).all()) and bool((has_way_out(vi, run.best) | is_over).all())


def informed(state: State, feedback: Feedback) -> State:
    return state._replace(memory=state.memory._replace(feedback=feedback))


def report(state: State) -> Report:
    run: Run = state.memory
    progress = run.progress
    if progress is not None:
        is_check_due = progress.is_check_due or (progress.is_over and progress.may_have_solved)
        if progress.noise is not None:
            return Report(run.stages, is_check_due, noise=progress.noise, is_noise_averaged_out=progress.is_over)
        if progress.on_cones and progress.on_cones.is_local:  # all other stages need projections
            return Report(run.stages, is_check_due, patience=0, on_cones=progress.on_cones)
        return Report(
            run.stages, is_check_due, has_stages_left=True, primal_dual=progress.primal_dual, on_cones=progress.on_cones
        )
    if not run.stages:
        return Report((), run.is_start_promising, has_stages_left=True, start=run.first_call)
    patience = _PATIENCE_WITHOUT_HOPE if run.pace.is_hopeless else run.patience
    return Report(run.stages, None, run.pace.has_retries_left, math.inf if run.pace.is_on_plateau else patience)
