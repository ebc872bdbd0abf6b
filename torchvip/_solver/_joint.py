"""A set with several constraints: the default method solves for the point and their multipliers together."""

import dataclasses
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import are_transforms_active, no_derivatives
from ..methods import Method
from ..sets import JointForm, prepare
from ._loop import Options
from ._pipeline import Answer, answer_to
from ._problem import Canonical, Packing
from ._result import HasMultipliers, Result
from ._sensitivity import Multipliers


def joint_answer_to(problem: Canonical, method: Method, options: Options) -> Answer:
    """A joint solution meets the default tolerance. Any other verdict is reached on the problem as it was stated."""
    form = JointForm(problem.C, problem.start, problem.batched)
    joint, failed = answer_to(_joint_problem(problem, form), method, _joint_options(problem, form, options))
    x = form.point(joint.x)
    if failed is None and options.tol is None:
        source = _joint_source(problem, form, joint)
        return Answer(dataclasses.replace(joint, x=problem.unpack(x), _source=source), None)

    verdict = failed or joint
    updates = options.max_iter if are_transforms_active() else int(torch.as_tensor(verdict.iterations).max())
    # After these the stated problem is only measured, not solved again.
    final_status = next((status for status in ("stopped", "noisy") if status in verdict.status), None)
    rest = options._replace(max_iter=0 if final_status else options.max_iter - updates)
    if options.callback:
        rest = rest._replace(callback=_continued(options.callback, updates))
    problem = problem._replace(start=x.detach(), previous=x.detach(), evaluations=joint.evaluations)
    result, failed = answer_to(problem, method, rest)
    result = _after(joint, result, final_status)
    return Answer(result, failed and dataclasses.replace(failed, status=result.status, stages=result.stages))


def _joint_problem(problem: Canonical, form: JointForm) -> Canonical:
    def F(w: Tensor) -> Tensor:
        return form.value(w, problem.F(form.point(w)))

    def empty() -> Tensor:
        is_empty = prepare(problem.C, problem.start, problem.batched).empty
        assert is_empty
        return is_empty()

    with no_derivatives():
        start = form.start(problem.start)
    joint = Canonical(F, form.set, None, start, start, problem.batched, evaluations=problem.evaluations)
    return joint if are_transforms_active() else joint._replace(empty=empty)


def _joint_options(problem: Canonical, form: JointForm, options: Options) -> Options:
    callback = options.callback
    if callback is None:
        return options._replace(tol=None)
    return options._replace(tol=None, callback=lambda k, w, r: callback(k, problem.unpack(form.point(w)), r))


def _continued(callback: Any, updates: int) -> Any:
    return lambda k, x, residual: callback(updates + k, x, residual)


def _after(first: Result, second: Result, final_status: str | None) -> Result:
    """The second result, with the work of both. `final_status` is why its budget was zero."""
    renamed = {"max_iter": final_status or "max_iter"}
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
    packing: Packing | None

    def multipliers(self) -> Multipliers:
        joint: Any = self.joint.multipliers()
        lower, upper = (part[..., : self.n].reshape(self.shape) for part in (joint.lower, joint.upper))
        if self.packing:
            lower = self.packing.unpack(lower)
            upper = self.packing.unpack(upper)
        return Multipliers(joint.ub, joint.eq, lower, upper, self.x[..., self.n :].clone())


def _joint_source(problem: Canonical, form: JointForm, joint: Result) -> _JointSource | None:
    if form.has_slacks or joint._source is None:
        return None
    return _JointSource(joint._source, joint._source.x, problem.start.shape, form.n, problem.packing)
