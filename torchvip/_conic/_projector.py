"""The projection onto a form is Newton's method on F(x) = x - v."""

import math

import numpy as np
import torch
from torch import Tensor

from .._core import Transforms, are_transforms_active, has_derivative, is_late, no_derivatives
from .._lcp import LIMITS
from .._linalg import TINY, Array, as_numpy, as_tensor, length, namespace, selection, total
from ._certificates import is_empty
from ._derivatives import implicit_on_cones, lifted
from ._form import Form, lowered_form
from ._maps import chosen
from ._newton import finished, start
from ._program import Field, Program
from ._rows import Rows
from ._run import Run

_GRACE = 0.1  # of a time limit that has passed: the best point so far must still be brought into the set
_NEARER = 30  # than a solve's aim, since that is measured with projections
_EXACT = 4 * 2.0**-52  # of the problem's size: the residual that rounding leaves
_NEARER_POINT = 1e-6  # times a point whose projection has failed
_ALIGNED = 0.5  # the least cosine between the last normal and the way to the new point, for a warm start


class ConicProjector:
    """Projects points (items, n), each time from the last answer."""

    def __init__(self, form: Form) -> None:
        self._form = form
        self._last: Run | None = None
        self._is_empty: np.ndarray | None = None  # once a projection has failed

    def project(self, v: Tensor) -> Tensor:
        """The projection, or NaN for an item that has none."""
        is_followed = has_derivative(v)
        parameters = self._form.tensors(v.detach()) if torch.is_grad_enabled() or are_transforms_active() else []
        transforms = Transforms(v, *parameters)
        with transforms.outside(), no_derivatives():
            plain = ConicProjector(lowered_form(self._form, transforms)) if transforms.is_active else self
            run = plain.nearest(transforms.lower(v).detach().flatten(0, -2))
            is_sound = run.holds
            found = chosen(is_sound, run.x, 0.0)
        x = lifted(found, v, transforms)
        if is_followed or has_derivative(*parameters):
            root = implicit_on_cones(run.point, x, lambda z: z - v, None, Rows.of(self._form), is_sound, transforms)
            if root is None:
                raise RuntimeError(
                    "cannot differentiate the projection: autograd must be able to differentiate its parts"
                )
            x = root[0]
        return torch.where(lifted(is_sound, v, transforms), x, math.nan)

    def empty(self, like: Tensor) -> Tensor:
        if self._last is None:
            with no_derivatives():
                self.nearest(like.detach())
        if self._is_empty is None:
            return torch.zeros_like(like[:, 0], dtype=torch.bool)
        return as_tensor(self._is_empty[:, 0]).to(like.device)

    @np.errstate(all="ignore")
    def nearest(self, v: Tensor) -> Run:
        """For plain tensors, without derivatives."""
        last = self._last
        program = last.point.program.with_anchor(v) if last else Program(self._form, _distance_from(v))
        target = program.array(v)
        is_wanted = np.isfinite(as_numpy(total(target)))
        if self._is_empty is not None:
            is_wanted = is_wanted & ~self._is_empty
        cold = _cold_start(program, namespace(target).nan_to_num(target))

        def has_failed(run: Run) -> bool:
            return bool((is_wanted & ~run.holds).any()) and not is_late(_GRACE)

        run = _projected(program, is_wanted, *(_warm_start(last, target, cold) if last else cold))
        if last and has_failed(run):
            x, y = chosen(run.holds, run.point.x, cold[0]), chosen(run.holds, run.point.pair.y, cold[1])
            run = _projected(program, is_wanted, x, y)
        if self._is_empty is None and has_failed(run) and not self._form.irregular_kind:
            self._is_empty = ~run.holds & is_empty(program, run.x, _GRACE)
        if self._is_empty is not None and has_failed(run) and (is_wanted & ~run.holds & ~self._is_empty).any():
            run = _by_way_of_nearer_point(program, is_wanted & ~self._is_empty, run, v)
        self._last = run
        return run


@np.errstate(all="ignore")
def run_at(form: Form, x: Tensor, value: Tensor, stiffness: Tensor) -> Run:
    """For a solution x at which F has that value. It solves value + stiffness (z - x) with the same multipliers."""
    slopes = selection(torch.arange(x.shape[1], device=x.device), x)._replace(values=stiffness)
    program = Program(form, Field(x, value.nan_to_num(0, 0, 0), slopes))
    start = program.within_bounds(program.array(x))
    return _solved(program, as_numpy(total(value).isfinite()), start, namespace(start).zeros_like(program.offset))


def _distance_from(v: Tensor) -> Field:
    return Field(v, torch.zeros_like(v), selection(torch.arange(v.shape[1], device=v.device), v))


def _solved(program: Program, is_wanted: np.ndarray, x: Array, y: Array) -> Run:
    limits = LIMITS[program.field.anchor.dtype]
    run = start(program, limits._replace(aim=limits.aim / _NEARER) if program.is_wide else limits, x, y)
    error = np.where(is_wanted, run.error, math.inf)
    return finished(run._replace(active=run.active & is_wanted, error=error), _GRACE)


def _projected(program: Program, is_wanted: np.ndarray, x: Array, y: Array) -> Run:
    """An entry of v next to zero makes a row that is all rounding. It need not be met if the whole is exact."""
    run = _solved(program, is_wanted, x, y)
    is_exact = is_wanted & ~run.holds & (run.merit <= _EXACT * run.size) & np.isfinite(run.size)
    return run._replace(error=np.where(is_exact, 0.0, run.error))


def _by_way_of_nearer_point(program: Program, is_wanted: np.ndarray, failed: Run, v: Tensor) -> Run:
    """From very far off the steps may get lost. A nearer point's answer lies on the same face, or close to it."""
    nearer = _NEARER_POINT * v
    near = _projected(program.with_anchor(nearer), is_wanted, *_cold_start(program, program.array(nearer)))
    x = chosen(failed.holds, failed.point.x, near.point.x)
    y = chosen(failed.holds, failed.point.pair.y, near.point.pair.y / _NEARER_POINT)
    return _projected(program, is_wanted, x, y)


def _cold_start(program: Program, v: Array) -> tuple[Array, Array]:
    """The projection onto the bounds, and its multipliers. It is the answer if no other constraint is in the way."""
    x = program.within_bounds(v)
    y = namespace(v).zeros_like(program.offset)
    y[:, : program.rows.n] = v - x
    return x, y


def _warm_start(last: Run, v: Array, cold: tuple[Array, Array]) -> tuple[Array, Array]:
    """The last answer, for the items whose v lies along its normal. The multipliers grow with the distance."""
    x = last.point.x
    normal = -last.point.f
    distance = length(v - x)
    is_warm = last.holds & as_numpy(total(normal * (v - x)) > _ALIGNED * distance * length(normal))
    y = last.point.pair.y * distance / (length(normal) + TINY)
    return chosen(is_warm, x, cold[0]), chosen(is_warm, y, cold[1])
