"""What autograd knows of F at a solution, and whether a derivative can rest on that."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core import Linearised, Map, no_derivatives
from ..._linalg import entry_sizes, has_hidden_term, norm, probe_vectors, quotient, undefined_rows
from ...methods import relaxed
from .._termination import on_device
from ._solved import Solved

_MOST_NAMED = 3  # entries
_FURTHEST = 100  # times the step: a small F leaves x - s F(x) beside all the kinks of the projection
_HIDDEN = (
    "{} changes in a way that autograd does not see, so the gradient leaves that part out. Some term may go through "
    "NumPy, `detach`, `item` or `no_grad`: write it in torch"
)


class Slopes(NamedTuple):
    is_opaque: bool = False  # autograd sees nothing of F
    is_held: Tensor | None = None  # the entries in which F has no slope, like a root at zero, and which C holds fast
    refusal: str | None = None
    warning: str | None = None
    graph: Linearised | None = None  # of an F that is not affine


def slopes_at(solved: Solved) -> Slopes:
    """From `outside`. An affine F needs no look."""
    flat = solved.flat
    x = solved.sound_points
    is_sound = on_device(solved.is_sound, x)
    with no_derivatives():
        warning = _other_hidden_term(solved, x, is_sound)
        if flat.structure.coefficients:
            return Slopes(warning=warning)
        graph = Linearised.at(flat.vi.operator, x)
        if graph is None:
            return Slopes(is_opaque=True)

        is_undefined = is_sound & ~graph.column_sums.isfinite()
        is_held = None
        if is_undefined.any():
            is_held = is_undefined & _is_held(solved)
            if (is_moving := is_undefined & ~is_held).any():
                return Slopes(refusal=_undefined_slope(solved, undefined_rows(graph, is_moving) & is_sound, is_moving))

        def project(v: Tensor) -> Tensor:
            return relaxed(flat.vi).project(v if is_held is None else torch.where(is_held, x, v))

        if has_hidden_term(flat.vi.operator, graph, project, is_sound):
            warning = _HIDDEN.format("F")
    return Slopes(is_held=is_held, warning=warning, graph=graph)


def _other_hidden_term(solved: Solved, x: Tensor, is_sound: Tensor) -> str | None:
    """Of the user's other functions."""
    vi = solved.flat.vi

    def hides(function: Map, point: Tensor, project: Map) -> bool:
        graph = Linearised.at(function, point)
        return graph is not None and has_hidden_term(function, graph, project, is_sound)

    if solved.problem.Q is not None and hides(vi.fixed_point, x, vi.project):
        return _HIDDEN.format("fixed_point")
    if solved.problem.has_user_projection or (solved.set.prox and solved.set.l1_weights is None):
        step, _ = solved.measured_step
        step = step * quotient(norm(x), step * norm(solved.outcome.fx), 1.0).clamp(1, _FURTHEST)
        if hides(lambda v: vi.prox(v, step), x - step * solved.outcome.fx, lambda v: v):
            return _HIDDEN.format("C")
    return None


def _is_held(solved: Solved) -> Tensor:
    """The entries that a slight push, one way or the other, leaves where they are."""
    x = solved.outcome.x
    step, _ = solved.measured_step
    v = x - step * solved.outcome.fx
    push = torch.finfo(x.dtype).eps ** 0.5 * entry_sizes(x) * probe_vectors(x, 1)[0]
    ahead, behind = (solved.flat.vi.prox(v + side * push, step) == x for side in (1, -1))
    return ahead | behind


def _undefined_slope(solved: Solved, rows: Tensor, columns: Tensor) -> str:
    where = f"of {_named(solved, 'F', rows)} " if rows.any() else ""
    return (
        f"cannot differentiate the solution, because autograd's slope {where}in {_named(solved, 'x', columns)} is not "
        "finite. It has met 0 x infinity, as in the root of a term that is zero, or in the unused branch of a `where`"
    )


def _named(solved: Solved, symbol: str, flags: Tensor) -> str:
    """The items of a `vmap` share their names."""
    places = np.flatnonzero(flags.numpy(force=True).reshape(-1, solved.problem.start.numel()).any(0))
    names = [solved.problem.name_of(symbol, int(place)) for place in places[:_MOST_NAMED]]
    return ", ".join(names + ["..."] * (len(places) > _MOST_NAMED))
