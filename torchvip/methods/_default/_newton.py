"""An active-set Newton finish, for affine operators on polyhedra."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import matvec, quotient
from .._parts import VI, Method, State
from ._anderson import Anderson
from ._faces import FaceSolver, SparseFaceSolver

_ROUNDS = 100
_TRIES = 10  # Newton steps on one proximal subproblem before it is made easier


@dataclass(frozen=True, kw_only=True)
class Newton(Anderson):
    """`Anderson`, finished by semismooth Newton steps, for `Affine` and `MatrixGame` on a polyhedral set.

    A Newton step reads the active face off P(z - s G(z)) and solves G = 0 along it (Hintermueller, Ito and Kunisch,
    2002). Here G(z) = F(z) + sigma (z - c) is a proximal subproblem around the last accepted point c, which keeps
    the steps sound on games and singular faces; sigma starts at zero, and adapts. The finish is tried after 4 to 64
    steps and whenever the count has quadrupled. Its point is kept only if the residual halves, so the guarantee of
    `Anderson` stands. It factors a matrix of the face's size per round (a sparse one by SciPy, on the host), and
    reads from the device.

    >>> import torch, torchvip as vip
    >>> F = vip.operators.Affine([[2.0, 1.0], [-1.0, 2.0]], [-2.0, 3.0])
    >>> vip.solve(F, vip.sets.Orthant(), torch.zeros(2), method=Newton()).x
    tensor([1., 0.])
    """

    def _resolve(self, vi: VI) -> Method:
        if not applies(vi):
            raise ValueError(
                "the Newton method needs an Affine or MatrixGame operator, a polyhedral set, and one vector per item"
            )
        return self

    def _finish(self, vi: VI, state: State, k: int) -> State:
        assert vi._structure.jacobian
        doublings = k.bit_length() - min(max(4, vi._structure.size // 60), 64).bit_length()
        if doublings < 0 or doublings % 2:
            return state
        jacobian = vi._structure.jacobian()
        solver = FaceSolver(jacobian) if jacobian.layout == torch.strided else SparseFaceSolver(jacobian)
        if isinstance(solver, SparseFaceSolver) and not solver.affordable():
            return state
        return self._jumped(state, *_polish(vi, state, jacobian, solver))


def applies(vi: VI) -> bool:
    return vi._structure.jacobian is not None and vi._structure.face is not None


class _Point(NamedTuple):
    """A point of a proximal subproblem, which need not lie in C."""

    z: Tensor
    fz: Tensor

    def where(self, mask: Tensor, other: "_Point") -> "_Point":
        return _Point(torch.where(mask, self.z, other.z), torch.where(mask, self.fz, other.fz))


class _Subproblem(NamedTuple):
    """The inequality for G(z) = F(z) + sigma (z - center). `shift` is sigma times the step, so it has no unit."""

    vi: VI
    step: Tensor
    center: _Point
    shift: Tensor

    def push(self, point: _Point) -> Tensor:
        return self.step * point.fz + self.shift * (point.z - self.center.z)

    def residual(self, point: _Point) -> Tensor:
        return self.vi.norm(point.z - self.vi.project(point.z - self.push(point)))

    def search(self, start: _Point, end: _Point, ceiling: Tensor, wanted: Tensor) -> tuple[_Point, Tensor]:
        """Halves the move until the residual is under `ceiling`. Returns the point, and where that failed."""
        for _ in range(7):
            if not (wanted := wanted & ~(self.residual(end) <= ceiling)).any():
                break
            end = _Point((start.z + end.z) / 2, (start.fz + end.fz) / 2).where(wanted, end)
        return end, wanted


def _polish(vi: VI, state: State, jacobian: Tensor, solver: FaceSolver) -> tuple[Tensor, Tensor, Tensor]:
    """The best point found, F there, and the items for which it is a clear gain."""
    assert vi._structure.face
    step, eps, start = state.step, torch.finfo(state.x.dtype).eps, _Point(state.x, state.fx)
    plain = _Subproblem(vi, step, start, torch.zeros_like(step))
    opening, first_size = plain.residual(start), vi.norm(state.x)
    cautious_shift = quotient(10 * opening, first_size, 1.0).clamp_max(0.03)
    # Plain Newton comes first: it is the fastest where it works.
    sub, point, best_point, best = plain._replace(shift=plain.shift + eps), start, start, opening
    tries, active = torch.zeros_like(step), opening > 0
    for _ in range(_ROUNDS):
        v = point.z - sub.push(point)
        face = vi._structure.face(v)
        vi._projections += 1
        p = _Point(face.point, vi.operator(face.point))
        residual = plain.residual(p)
        best_point, best = (
            p.where(active & (residual < best), best_point),
            torch.where(active, best.fmin(residual), best),
        )
        size = torch.maximum(vi.norm(p.z), 1e-3 * first_size) + step * vi.norm(torch.where(face.free, p.fz, 0))
        if not (active := active & ~(residual <= max(8 * eps, 1e-13) * size)).any():
            break
        gap = vi.norm(point.z - p.z)
        solved = (tries > 0) & (gap <= 0.5 * sub.shift * vi.norm(p.z - sub.center.z) + 8 * eps * size)
        shift = torch.where(solved, sub.shift / torch.where(tries > 1, 3, 30), sub.shift).clamp_min(eps)
        sub, point = sub._replace(center=p.where(solved, sub.center), shift=shift), p.where(solved, point)
        tries = torch.where(solved, 0, tries) + 1
        # v - p is normal to the face: adding it changes no solution, and keeps the multipliers small.
        move = solver.solve(face, step, shift, sub.push(p) + (v - p.z), active)
        newton = _Point(p.z + move, p.fz + matvec(jacobian, move))
        point, failed = sub.search(point, newton, 3 * torch.where(solved, residual, gap), active)
        failed = failed | (tries > _TRIES)
        active = active & ~(failed & (shift >= 1))
        raised = torch.where(shift > eps, 4 * shift, cautious_shift.clamp_min(4 * eps))
        sub, point = sub._replace(shift=torch.where(failed, raised, shift)), sub.center.where(failed, point)
        tries = torch.where(failed, 0, tries)
    return *best_point, best < 0.5 * opening
