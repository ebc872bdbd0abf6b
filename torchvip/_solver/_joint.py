"""A set with several constraints: the default method solves for the point and their multipliers together."""

import dataclasses
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import TimeLimit, are_transforms_active, is_any, no_derivatives
from ..methods import Method
from ..sets import JointForm, prepare
from ._loop import Options
from ._pipeline import Answer, answer_to
from ._problem import Canonical, Packing
from ._result import HasMultipliers, Result
from ._sensitivity import Multipliers

_SHARES = (0.25, 0.5, 0.75, 0.95)  # of the way from the start, at which f is compared with its chord
_BULGE = 1e-3  # of the rise: less may be rounding
_GRACE = 0.1  # of a time limit that has passed, in which the point is projected onto the set as it was stated


def joint_answer_to(problem: Canonical, method: Method, options: Options) -> Answer:
    """A joint solution meets the default tolerance. Any other verdict is reached on the problem as it was stated."""
    form = JointForm(problem.operator, problem.C, problem.start, problem.batched)
    problem = problem._replace(evaluations=problem.evaluations + form.evaluations)
    joint, failure, is_tied = answer_to(_joint_problem(problem, form), method, _joint_options(problem, form, options))
    x = form.point(joint.x)
    if _is_beyond_a_hill(problem, x.detach()):  # only the stated problem's steps can be kept going down
        return answer_to(problem._replace(evaluations=joint.evaluations), method, options)
    source = _joint_source(problem, form, joint)
    first = dataclasses.replace(
        joint, x=problem.unpack(x), _residuals=problem.unpacking(form.point(joint.residuals)), _source=source
    )
    if failure is None and options.tol is None:
        return Answer(first, None, is_tied)

    rest, final_status = _remaining(options, failure.result if failure else joint)
    stated = problem._replace(start=x.detach(), previous=x.detach(), evaluations=joint.evaluations, packing=None)
    second, failure, _ = answer_to(stated, method, _with_form_of(problem, rest))
    second = _after(joint, second, final_status)
    if problem.batched and options.tol is None and not are_transforms_active():
        second = _with_converged_items(second, joint, form)
    packed = second._source and second._source._replace(packing=problem.packing)  # type: ignore[attr-defined]
    result = dataclasses.replace(
        second, x=problem.unpack(second.x), _residuals=problem.unpacking(second.residuals), _source=packed
    )
    if failure:
        failure = failure._replace(
            result=dataclasses.replace(failure.result, status=result.status, stages=result.stages)
        )
    return Answer(result, failure, is_tied)


def _is_beyond_a_hill(problem: Canonical, x: Tensor) -> bool:
    """Whether f is higher than at the start, and not convex on the way. A convex f is so only for a start outside C."""
    f = problem.objective
    if f is None:
        return False
    with no_derivatives():
        first = f(problem.start)
        rise = f(x) - first
        return is_any(rise > 0) and any(
            is_any((rise > 0) & (f(problem.start.lerp(x, share)) - first > (share + _BULGE) * rise))
            for share in _SHARES
        )


def _remaining(options: Options, first: Result) -> tuple[Options, str | None]:
    """The options for the stated problem. If it is only to be measured, also the status that says why."""
    updates = options.max_iter if are_transforms_active() else int(torch.as_tensor(first.iterations).max())
    final_status = next((status for status in ("stopped", "noisy") if status in first.status), None)
    if options.time_limit.has_passed():
        final_status = final_status or "time_limit"
        options = options._replace(time_limit=TimeLimit(_GRACE * (options.time_limit.seconds or 0)))
    if callback := options.callback:
        options = options._replace(callback=lambda k, x, residual: callback(updates + k, x, residual))
    return options._replace(max_iter=0 if final_status else options.max_iter - updates), final_status


def _with_form_of(problem: Canonical, options: Options) -> Options:
    callback = options.callback
    return options._replace(callback=callback and (lambda k, x, residual: callback(k, problem.unpack(x), residual)))


def _with_converged_items(second: Result, joint: Result, form: JointForm) -> Result:
    """An item that the joint problem has solved keeps that answer, whatever became of the others."""
    is_kept = torch.as_tensor(joint.converged)
    entries = is_kept.reshape(-1, *[1] * (second.x.ndim - 1))
    statuses = zip(joint.status, second.status, strict=True)
    return dataclasses.replace(
        second,
        x=torch.where(entries, form.point(joint.x), second.x),
        _residuals=torch.where(entries, form.point(joint.residuals), second.residuals).clone,
        residual=torch.where(is_kept, joint.residual, second.residual),
        converged=is_kept | second.converged,
        status=tuple(old if old == "converged" else new for old, new in statuses),
    )


def _joint_problem(problem: Canonical, form: JointForm) -> Canonical:
    def F(w: Tensor) -> Tensor:
        return form.value(w, problem.operator(form.point(w)))

    def empty() -> Tensor:
        prepared = prepare(problem.C, problem.start, problem.batched)
        if prepared.empty:
            return prepared.empty()
        return problem.start.new_zeros(len(problem.start) if problem.batched else (), dtype=torch.bool)

    with no_derivatives():
        start = form.start(problem.start)
    joint = Canonical(F, form.set, None, start, start, problem.batched, evaluations=problem.evaluations)
    return joint if are_transforms_active() else joint._replace(empty=empty)


def _joint_options(problem: Canonical, form: JointForm, options: Options) -> Options:
    callback = options.callback
    if callback is None:
        return options._replace(tol=None)
    return options._replace(tol=None, callback=lambda k, w, r: callback(k, problem.unpack(form.point(w)), r))


def _after(first: Result, second: Result, final_status: str | None) -> Result:
    """The second result, with the work of both. `final_status` is why its budget was zero."""
    renamed = dict.fromkeys(["max_iter", "time_limit"], final_status) if final_status else {}
    status: str | tuple[str, ...]
    if isinstance(second.status, str):
        status = renamed.get(second.status, second.status)
    else:
        status = tuple(renamed.get(one, one) for one in second.status)
    history = second.history
    if first.history is not None and history is not None:
        history = torch.cat([first.history[:-1], history])
    return dataclasses.replace(
        second,
        status=status,
        iterations=first.iterations + second.iterations,
        projections=first.projections + second.projections,
        history=history,
        stages=(*(stage for stage in first.stages if stage not in second.stages), *second.stages),
    )


class _JointSource(NamedTuple):
    """The multipliers of the nonlinear constraints are a part of the joint solution."""

    joint: HasMultipliers
    x: Tensor
    shape: torch.Size  # of x0
    n: int
    units: Tensor  # the stated multipliers over the joint ones
    packing: Packing | None

    def multipliers(self) -> Multipliers:
        joint: Any = self.joint.multipliers()
        lower, upper = (part[..., : self.n].reshape(self.shape) for part in (joint.lower, joint.upper))
        if self.packing:
            lower = self.packing.unpack(lower)
            upper = self.packing.unpack(upper)
        return Multipliers(joint.ub, joint.eq, lower, upper, self.x[..., self.n :] * self.units)


def _joint_source(problem: Canonical, form: JointForm, joint: Result) -> _JointSource | None:
    if form.has_slacks or joint._source is None:
        return None
    return _JointSource(joint._source, joint._source.x, problem.start.shape, form.n, form.units, problem.packing)
