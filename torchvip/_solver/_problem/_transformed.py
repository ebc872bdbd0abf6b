"""A problem inside the transforms of `torch.func`, as one in plain tensors. Each `vmap` adds items to it."""

import contextlib
from typing import Any

from torch import Tensor

from ..._conic import lowered_form
from ..._core import Map, Transforms, are_transforms_active, no_derivatives
from ...operators import AffineOperator
from ...penalties import Penalty
from ...sets import ConvexSet, PreparedSet, prepare
from ._canonical import Canonical


def transforms_of(problem: Canonical) -> tuple[Transforms, PreparedSet | None]:
    """The active transforms, with each `vmap` that the problem depends on. If there are any, also the set in them."""
    if not are_transforms_active():
        return Transforms(), None
    with no_derivatives():
        prepared = prepare(problem.C, problem.start, problem.batched)
        x = prepared.project(problem.start)
        if prepared.form:  # it must be made inside the transforms
            form = prepared.form()
            prepared = prepared._replace(form=lambda: form)
        values = [function(x) for function in (problem.operator, problem.Q) if function]
        if prepared.prox:
            values.append(prepared.prox(x, x.new_ones(len(x) if problem.batched else 1, 1)))
    return Transforms(x, problem.previous, *values), prepared


class _AlreadyPrepared(ConvexSet):
    _is_entrywise = True

    def __init__(self, prepared: PreparedSet) -> None:
        self._prepared = prepared

    def _prepare(self, like: Tensor, batched: bool) -> PreparedSet:
        return self._prepared


def plain_problem(problem: Canonical, transforms: Transforms, prepared: PreparedSet | None) -> Canonical:
    """To be called from `outside`."""
    if prepared is None:
        return problem
    shape = (*transforms.shape, *problem.start.shape)
    merged_shape = (-1, *problem.start.shape[problem.batched :]) if transforms.levels else problem.start.shape

    def lowered(function: Map) -> Map:
        call = transforms.lowered(function)
        return lambda x: call(x.reshape(shape)).reshape(x.shape)

    def lowered_prox(x: Tensor, step: Tensor) -> Tensor:
        assert prepared.prox
        return transforms.lowered(prepared.prox)(x.reshape(shape), step.reshape(*transforms.shape, -1, 1)).reshape(
            x.shape
        )

    def plain(value: Any, otherwise: Any) -> Any:
        """Our own sets and operators keep their structure if they hold nothing but tensors."""
        with contextlib.suppress(LookupError):
            if not transforms.levels:
                return transforms.plain_copy(value, (ConvexSet, Penalty, AffineOperator))
        return otherwise

    objective = problem.objective
    lowered_set = PreparedSet(lowered(prepared.project), prox=lowered_prox if prepared.prox else None)
    if prepared.form:
        form = lowered_form(prepared.form(), transforms)
        lowered_set = lowered_set._replace(form=lambda: form)
    if prepared.relaxed:
        lowered_set = lowered_set._replace(relaxed=lowered(prepared.relaxed), is_costly=True)
    return Canonical(
        F=plain(problem.F, lowered(problem.operator)),
        C=plain(problem.C, _AlreadyPrepared(lowered_set)),
        Q=lowered(problem.Q) if problem.Q else None,
        start=transforms.lower(problem.start).reshape(merged_shape),
        previous=transforms.lower(problem.previous).reshape(merged_shape),
        batched=problem.batched or bool(transforms.levels),
        evaluations=problem.evaluations + 1,
        has_user_projection=problem.has_user_projection,
        objective=objective and (lambda x: transforms.lowered(objective)(x.reshape(shape))),
    )
