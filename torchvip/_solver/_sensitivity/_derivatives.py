"""Derivatives of the solution, by the implicit function theorem.

A solution is a root of G(x) = x - P(x - s F(x)). Where a problem on a polyhedron was solved with its multipliers, the
equations of its face take G's place, and their factors give the inverse. So do those of the standard form.
"""

import functools

import torch
from torch import Tensor

from ..._conic import implicit_on_cones, lifted
from ..._core import (
    Linearised,
    Map,
    TimeLimit,
    cast,
    has_derivative,
    implicit_root,
    is_constant,
    may_be_differentiated,
    no_derivatives,
)
from ..._lcp import Facets, System, implicit_on_face
from ..._linalg import SOLVE_LIMITS, KrylovInverse, as_tensor, entry_sizes, norm, quotient
from ...methods import PrimalDual
from ...operators import AffineOperator
from .._termination import on_device
from ._alarms import refused, with_warning
from ._kinks import KINKED, WIDTH, can_show_kinks, is_kinked, may_be_kinked
from ._slopes import Slopes, slopes_at
from ._solved import Solved

_ROUNDING = 200  # times eps and a row's terms
_EVEN = 1e-4  # of the strongest row: on planted problems, the natural map is right if all rows are above that
_NOT_DIFFERENTIABLE = "cannot differentiate the solution, because autograd cannot differentiate F or C in x"


def differentiable_solution(solved: Solved, time_limit: TimeLimit) -> tuple[Tensor, Tensor | None]:
    """The flat answer, with derivatives if F or C depends on anything that is being differentiated.

    Where they come from the standard form, also its v, which holds the multipliers.
    """
    with solved.transforms.outside():
        x = solved.lifted(solved.outcome.x.clone())
    with time_limit:  # a projection that is cut short still shows whether it has derivatives
        inputs = _followed_inputs(solved, x)
    if not inputs:
        return x, None
    if solved.layout.total:
        return refused(x, inputs, "gradients through a sharded solve are not supported"), None

    with solved.transforms.outside():
        slopes = slopes_at(solved)
        is_hidden = slopes.is_opaque and solved.measured_step[1]
    if slopes.refusal or is_hidden:
        return refused(x, inputs, slopes.refusal or _NOT_DIFFERENTIABLE), None

    found = None if slopes.is_opaque else _with_latest_jacobian(solved)
    v = None
    if found and solved.set.facets:
        solution: Tensor | None = _by_face(solved, x, slopes, found, solved.set.facets())
    elif _suits_cones(solved):
        solution, v = _by_cones(solved, x, slopes) or (None, None)
    else:
        solution = _by_natural_map(solved, x, slopes)
    if solution is None:
        return refused(x, inputs, _NOT_DIFFERENTIABLE), None
    warning = slopes.warning or (KINKED if _has_kink(solved, is_by_cones=v is not None) else None)
    return with_warning(solution, warning) if warning else solution, v


def _followed_inputs(solved: Solved, x: Tensor) -> list[Tensor]:
    """Values that carry every derivative that F and C have. The list is empty if they have none."""
    problem = solved.problem
    if not may_be_differentiated():
        return []
    is_set_constant = problem.Q is None and solved.is_set_constant
    if is_set_constant and is_constant(problem.F, (AffineOperator,)):
        return []
    inputs = [solved.operator(x)]
    if not is_set_constant:
        inputs.append(solved.fixed_point(x))
        if solved.set.facets:
            inputs += solved.set.facets().tensors()
        elif _suits_cones(solved):
            inputs += solved.form.tensors(x.reshape(-1, x.shape[-1]))
        else:
            inputs.append(solved.prox(x))
    return inputs if has_derivative(*inputs) else []


def _has_kink(solved: Solved, is_by_cones: bool) -> bool:
    outcome = solved.outcome
    flat = solved.flat
    x = outcome.x
    with solved.transforms.outside(), no_derivatives():
        coupled = flat.set.coupled if flat.set.l1_weights is None else False
        if not can_show_kinks(coupled, x):
            return False
        if found := solved.primal_dual:
            constraints = found.system.constraints
            value = constraints.kkt_value(found.w, constraints.vectors(outcome.fx))
            if not may_be_kinked(found.system, found.w, value, x.dtype):
                return False
        run = solved.on_cones if is_by_cones else outcome.on_cones
        # Smoothing shows a kink, but a bare projection is not smoothed.
        if run and not (run.point.program.form.has_bare_projection or run.point.may_be_kinked(WIDTH[x.dtype])):
            return False
        step, _ = solved.measured_step
        coupled = torch.as_tensor(coupled, device=x.device).expand(flat.layout.shape).reshape(x.shape)
        is_bent_at = functools.partial(is_kinked, lambda v: flat.vi.prox(v, step), coupled)
        is_bent = is_bent_at(x - step * outcome.fx) & on_device(solved.is_sound, x)
        if run and is_bent.any() and not flat.set.prox and _weak_rows(solved.terms).any():  # one step hides normals
            is_bent = is_bent & is_bent_at(x + run.point.program.tensor(run.point.outward).reshape(x.shape))
        return bool(is_bent.any())


def _with_latest_jacobian(solved: Solved) -> PrimalDual | None:
    """A Newton stage's last Jacobian is from an earlier point."""
    found = solved.primal_dual
    if found is None or solved.flat.structure.coefficients:
        return found
    with solved.transforms.outside(), no_derivatives():
        matrix = found.jacobian(solved.outcome.x, solved.outcome.fx) if found.jacobian else None
        return None if matrix is None else found._replace(system=System.on(matrix, found.system.constraints))


def _operator(solved: Solved, slopes: Slopes) -> Map:
    """F, with no slope in the entries that cannot move. Theirs may be infinite, or a failed item's NaN."""
    if slopes.is_held is None and solved.is_sound.all():
        return solved.operator
    with solved.transforms.outside():
        plain = solved.sound_points
        is_still = ~on_device(solved.is_sound, plain) | (False if slopes.is_held is None else slopes.is_held)
        point, is_still = (solved.lifted(part.expand_as(plain)) for part in (plain, is_still))
    return lambda z: solved.operator(torch.where(is_still, point, z))


def _by_face(solved: Solved, x: Tensor, slopes: Slopes, found: PrimalDual, facets: Facets) -> Tensor:
    constraints = found.system.constraints
    with solved.transforms.outside():
        points = solved.sound_points.reshape(constraints.items, -1)
        w = torch.cat([points, cast(as_tensor(found.w[:, constraints.n :]), points)], 1)
        is_sound = solved.lifted(on_device(solved.is_sound, solved.outcome.x))
    operator = _operator(solved, slopes)

    def F(z: Tensor) -> Tensor:
        return operator(z.reshape(x.shape)).reshape(z.shape)

    is_affine = solved.flat.structure.coefficients is not None
    solution = implicit_on_face(w, F, facets, found.system, solved.is_sound[:, None], solved.transforms, is_affine)
    return torch.where(is_sound, solution[:, : constraints.n].reshape(x.shape), x)


def _suits_cones(solved: Solved) -> bool:
    """The natural map costs less where no run is at hand, but has one step for all rows."""
    if solved.problem.Q is not None:
        return False
    if solved.set.facets:
        return solved.flat.structure.has_slanted_boundary and _has_uneven_rows(solved)
    is_known = solved.outcome.on_cones is not None and not solved.transforms.levels
    is_stated = solved.set.form is not None or solved.set.l1_weights is not None
    if solved.set.relaxed is not None or (is_known and is_stated):
        return True
    if solved.set.prox or not _has_lost_normal(solved):
        return False
    with solved.transforms.outside():
        return bool(solved.on_cones.holds[solved.is_sound].all())


def _has_lost_normal(solved: Solved) -> bool:
    """Whether a constraint balances some weak row, but rounding hides that in x - s F(x)."""
    x, fx = solved.outcome.x, solved.outcome.fx
    share = SOLVE_LIMITS[x.dtype].residual
    with solved.transforms.outside(), no_derivatives():
        step, _ = solved.measured_step
        move = step * fx
        is_faint = share * move.abs() < torch.finfo(x.dtype).eps * norm(x)
        if not (is_faint & (move != 0)).any():
            return False
        v = x - move
        is_lost = is_faint & ((solved.flat.vi.project(v) - v - move).abs() > share * move.abs())
        if not is_lost.any():
            return False
        return bool((is_lost & _weak_rows(solved.terms) & (fx.abs() > share * solved.terms)).any())


def _has_uneven_rows(solved: Solved) -> bool:
    """Whether the natural map, with one step for all rows, may end on another face than the solution's."""
    with solved.transforms.outside():
        return bool(_weak_rows(solved.terms).any())


def _weak_rows(terms: Tensor) -> Tensor:
    return (terms > 0) & (terms < _EVEN * terms.amax(-1, keepdim=True))


def _by_cones(solved: Solved, x: Tensor, slopes: Slopes) -> tuple[Tensor, Tensor] | None:
    operator = _operator(solved, slopes)
    shape = solved.outcome.x.shape
    with solved.transforms.outside():
        run = solved.on_cones
        is_sound = solved.is_sound[:, None]
        plain_point = solved.sound_points.reshape(len(is_sound), -1)
        graph = slopes.graph
        if solved.outcome.on_cones is None or (graph is None and run.point.model.products):  # its M is not that of F
            graph = Linearised.at(
                lambda z: solved.flat.vi.operator(z.reshape(shape)).reshape(z.shape) + 0 * z, plain_point
            )
    point = lifted(plain_point, x, solved.transforms)

    def F(z: Tensor) -> Tensor:
        return operator(z.reshape(x.shape)).reshape(z.shape)

    is_own = solved.outcome.on_cones is not None
    root = implicit_on_cones(run.point, point, F, graph, solved.rows, is_sound, solved.transforms, is_own)
    if root is None:
        return None
    return torch.where(lifted(is_sound, x, solved.transforms), root[0], x).reshape(x.shape), root[1]


def _misleading_noise(solved: Solved, step: Tensor) -> Tensor:
    """F in the rows where it is all rounding, if the step could make that a move onto another face. Else zeros."""
    x, fx = solved.outcome.x, solved.outcome.fx
    eps = torch.finfo(x.dtype).eps
    least = x.abs().where(x.abs() > eps * (step * fx).abs(), torch.inf).amin(-1, keepdim=True)

    def misleads(value: Tensor) -> Tensor:
        return ((step * value).abs() > least / 2).any(-1, keepdim=True)

    if not misleads(fx).any():
        return torch.zeros_like(fx)
    noise = fx.where(fx.abs() <= _ROUNDING * eps * solved.terms, 0)
    if not (is_misleading := misleads(noise)).any():
        return torch.zeros_like(fx)
    # So small a row may also be a true multiplier. Without that, x would not stay.
    kept, dropped = (norm(x - solved.flat.vi.prox(x - step * value, step)) for value in (fx, fx - noise))
    return noise.where(is_misleading & (dropped <= kept + eps * norm(x)), 0)


def _by_natural_map(solved: Solved, x: Tensor, slopes: Slopes) -> Tensor | None:
    """None if autograd cannot see how F or the projection depends on x."""
    transforms = solved.transforms
    outcome = solved.outcome
    shape = (*transforms.shape, *x.shape)
    operator = _operator(solved, slopes)
    with transforms.outside():
        plain_step, _ = solved.measured_step
        if solved.flat.structure.is_box:
            # Beside the strongest row's step, rounding would hide that a weak row presses its entry against a bound.
            own_steps = quotient(entry_sizes(outcome.x), outcome.fx.abs())
            is_pressed = (solved.flat.vi.project(outcome.x - own_steps * outcome.fx) == outcome.x) & (own_steps > 0)
            plain_step = torch.where(is_pressed & own_steps.isfinite(), own_steps, plain_step)
        plain_sound = on_device(solved.is_sound, outcome.x)
        plain = solved.sound_points.reshape(shape)
        noise = _misleading_noise(solved, plain_step)
        point, step, is_sound, noise = map(solved.lifted, (plain, plain_step, plain_sound, noise))

        if not solved.set.facets and Linearised.at(transforms.lowered(solved.prox), plain) is None:
            return None

        def residual(z: Tensor) -> Tensor:
            move = step * torch.where(is_sound, operator(z) - noise, 0)  # a NaN would reach the parameters through P
            if solved.problem.is_fixed is not None:  # between bounds that meet, autograd would see a slope of one
                is_fixed = solved.layout.flatten(solved.problem.is_fixed.expand(solved.layout.shape))
                move = torch.where(is_fixed & (move == 0), 1 + point.abs(), move)
            v = z - move
            # As z - P(v), the slope of a weak row would be 1 - (1 - s J), and lose its digits.
            gap = move + (v - solved.prox(v, step))
            if solved.problem.Q is not None:
                gap = gap + z - solved.fixed_point(z)
            return torch.where(is_sound, gap, z - point)

        jacobian = Linearised.at(transforms.lowered(residual), plain)
    if jacobian is None:
        return None
    root = implicit_root(point, residual, KrylovInverse(jacobian, len(outcome.status)), transforms)
    return torch.where(is_sound, root, x)
