"""Three ways to solve a system. Each works on the items that the one before has left unsolved."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core import is_late
from .._linalg import (
    LARGEST_FOR_LEMKE,
    Array,
    Entries,
    as_numpy,
    copied,
    entry_sizes,
    largest,
    like_array,
    namespace,
    places_of,
)
from . import _compiled, _triton
from ._accuracy import LIMITS, Limits, backward_error, least_sizes
from ._active_set import Face, block_pivoting, face_by_elimination, face_of, first_face, polished
from ._certificates import find_certificate, is_certificate
from ._facets import Facets
from ._interior import Settings, interior_point
from ._lemke import lemke
from ._problem import Lcp
from ._system import System
from ._weak_slopes import blind_to_slopes, error_but_for_noise, with_weak_slopes

# A proximal term, and a start near the bounds, keep multipliers that are not unique from growing, but slow the way
# to a far solution. So the later attempts have a weaker term, and one of them a wider margin.
_FIRST_ATTEMPT = Settings(proximal_weight=1e-8, margin=1.0)
_LATER_ATTEMPTS = (Settings(1e-10, 30.0), Settings(1e-10, 1.0), Settings(1e-7, 0.03))
_FOR_CERTIFICATES = Settings(1e-10, 1.0)
_ROUGH = LIMITS[torch.float64]._replace(aim=1e-9, imbalance=math.inf, noise=math.inf)
# The covering vector's entries for unknowns without bounds. A small one keeps equality constraints all along the
# path, which then ends on every bounded polyhedron. A large one has the better conditioned bases.
_COVERS_OF_EQUATIONS = (1e-4, 1.0)
_LEAST_ROOM = 1e-30  # of an entry's size: it keeps the weight of one at its bound finite


class Solution(NamedTuple):
    w: Array  # the point, then the rows' multipliers
    error: Array  # (items, 1): its backward error
    certificate: Array | None = None  # per item: zeros, or a direction that shows that there is no solution
    algorithms: tuple[str, ...] = ("active-set",)  # that it took

    def is_open(self, bound: float) -> Array:
        """For each item, whether its error exceeds the bound and it may yet have a solution."""
        is_open = self.error[:, 0] > bound
        if self.certificate is None:
            return is_open
        return is_open & (largest(abs(self.certificate))[:, 0] == 0)


def solve_system(system: System, q: Array, start: Array, limits: Limits) -> Solution:
    """Each algorithm in turn. `start` is a point, or a point with the multipliers of a like problem."""
    found = by_active_set(system, q, start, limits, is_warm=start.shape[1] > system.constraints.n)
    if not found.is_open(limits.aim).any():
        return found
    found = with_certificate(system, q, by_interior_point(system, q, found, limits), limits)
    if not found.is_open(limits.accepted).any() or system.constraints.size > LARGEST_FOR_LEMKE:
        return found._replace(algorithms=("active-set", "interior-point"))
    return by_lemke(system, q, found, start, limits)._replace(algorithms=("active-set", "interior-point", "lemke"))


def nearest_inside(facets: Facets, point: Tensor) -> Tensor:
    """The nearest point in a norm that moves each entry in proportion to its distance from its bounds."""
    x = point.reshape(facets.lower.shape).to(facets.lower.dtype)
    room = torch.minimum(x - facets.lower, facets.upper - x).clamp(_LEAST_ROOM * entry_sizes(x), entry_sizes(x))
    places = torch.arange(x.shape[1], device=x.device)
    system = System.of(Entries(places, places, 1 / room, (len(places), len(places))), facets)
    constraints = system.constraints
    found = solve_system(system, -constraints.array(x / room), constraints.array(x), LIMITS[x.dtype])
    return constraints.points(found.w[:, : constraints.n], point)


def by_active_set(system: System, q: Array, start: Array, limits: Limits, is_warm: bool) -> Solution:
    """`is_warm` says that `start` has the multipliers of a like problem's solution, so that its face is known."""
    start = system.constraints.padded(start)
    if system.is_compiled:
        w, _, summary = _compiled.solve(system.compiled_data(), system.constant(q), start, is_warm, limits)
        return Solution(w, summary[:, :1])

    def work(problem: Lcp, w: Array) -> tuple[Array, Array]:
        xp = namespace(w)
        w = problem.clipped(w)
        face = face_of(problem, w) if is_warm else first_face(problem, w)
        # Most faces of a game or a linear program are singular.
        is_regular = is_warm or problem.K.diagonal()[:, : problem.K.border].any()
        if problem.K.is_pivoted and is_regular and not (is_warm and system.is_sparse):
            face = face if is_warm else face_by_elimination(problem, w, face)
            w = problem.clipped(xp.nan_to_num(block_pivoting(problem, w, face), nan=0.0, posinf=0.0, neginf=0.0))
            return w, backward_error(problem, w, limits)
        has_one_face = not (xp.isfinite(problem.lower) | xp.isfinite(problem.upper)).any()
        is_chosen = (w != problem.clipped(0 * w)).any()  # any start but zero may be a like problem's solution
        if is_warm or is_chosen or has_one_face:
            return _polished_from(problem, w, face, limits)
        return w, xp.full_like(w[:, :1], math.inf)

    proposed = _by_triton(system, q, limits)
    if proposed is None:
        return Solution(*system.each(work, q, start))
    return _improved(proposed, proposed.is_open(limits.aim), system, work, q, start)


def _by_triton(system: System, q: Array, limits: Limits) -> Solution | None:
    dtype = torch.float32 if limits.eps >= LIMITS[torch.float32].eps else torch.float64
    if not system.suits_triton(dtype):
        return None
    problem = system.problem(q)
    proposal = _triton.propose(problem, dtype)
    if proposal is None:
        return None
    w = problem.clipped(proposal.w.nan_to_num(0.0, 0.0, 0.0))
    return Solution(w, backward_error(problem, w, limits))


def _polished_from(problem: Lcp, w: Array, face: Face, limits: Limits) -> tuple[Array, Array]:
    scaled, scale = problem.equilibrated()
    w, error = polished(scaled, w / scale, face, namespace(w).ones_like(w), limits)
    return w * scale, error


def by_interior_point(
    system: System, q: Array, known: Solution, limits: Limits, settings: Settings | None = None
) -> Solution:
    """For a monotone system. With `settings` it is a further attempt, on the items that are not even accepted."""

    def work(problem: Lcp) -> tuple[Array, Array]:
        scaled, scale = problem.equilibrated()
        w, error = interior_point(scaled, blind_to_slopes(limits), settings or _FIRST_ATTEMPT)
        return with_weak_slopes(problem, w * scale, error, limits)

    bound = limits.accepted if settings else limits.aim
    return _improved(known, known.is_open(bound), system, work, q)


def with_certificate(system: System, q: Array, known: Solution, limits: Limits) -> Solution:
    """Seeks a certificate for the items that the interior-point method left, and tries those without one again."""
    if not known.is_open(100 * limits.aim).any() and not known.is_open(limits.accepted).any():
        return known
    # Pivoted factors reach the aim wherever there is a solution, so a near miss may be a slight inconsistency.
    doubtful = known.is_open(limits.accepted if system.is_sparse else min(100 * limits.aim, limits.accepted))
    known = known._replace(certificate=certificate_of(system, q, doubtful, limits))
    for settings in _LATER_ATTEMPTS if system.is_sparse else _LATER_ATTEMPTS[:1]:
        known = by_interior_point(system, q, known, limits, settings)
    return known


def certificate_of(system: System, q: Array, wanted: Array, limits: Limits) -> Array | None:
    """For each item zeros, or a direction that shows that it has no solution. None if no search was made."""
    if is_late() or not wanted.any():
        return None
    eps = max(system.constraints.facets.eps, limits.eps)

    def work(problem: Lcp) -> list[Array]:
        scaled, scale = problem.equilibrated()
        return [scale * find_certificate(scaled, lambda easy: interior_point(easy, _ROUGH, _FOR_CERTIFICATES)[0], eps)]

    certificate = namespace(q).zeros_like(system.constraints.lower)
    (certificate[wanted],) = system.each(work, q, wanted=wanted)
    return certificate


def by_lemke(system: System, q: Array, known: Solution, start: Array, limits: Limits) -> Solution:
    """For any system of at most `LARGEST_FOR_LEMKE` unknowns and rows."""
    for cover_of_equations in _COVERS_OF_EQUATIONS:

        def work(problem: Lcp, w: Array, cover_of_equations: float = cover_of_equations) -> tuple[Array, Array]:
            scaled, scale = problem.equilibrated()
            K, c, lower, upper, first = map(as_numpy, (scaled.K.dense(), *scaled[1:], scaled.clipped(w / scale)))
            is_equation = np.isinf(lower) & np.isinf(upper)
            generic = 1 + 0.1 * np.random.default_rng(0).random(is_equation.shape[1])
            cover = generic * np.where(is_equation, cover_of_equations, 1.0)
            with np.errstate(all="ignore"):
                end, has_arrived = lemke(K, c, lower, upper, first, cover)
            w = like_array(end, w) * scale
            if not has_arrived.any():
                return w, namespace(w).full_like(w[:, :1], math.inf)
            w, error = _polished_from(problem, problem.clipped(w), face_of(problem, w), blind_to_slopes(limits))
            return with_weak_slopes(problem, w, error, limits)

        known = _improved(known, known.is_open(limits.accepted), system, work, q, system.constraints.padded(start))
        constraints = system.constraints
        is_equation = (constraints.lower == -math.inf) & (constraints.upper == math.inf)
        if is_equation.all() or not is_equation.any():
            break
    return known


def _improved(
    known: Solution, wanted: Array, system: System, work: Callable[..., Sequence[Array]], q: Array, *vectors: Array
) -> Solution:
    """The better of the known solution and of the one that `work` finds for the wanted items."""
    places = places_of(wanted)
    if len(places) == 0 or is_late():
        return known
    xp = namespace(known.w)
    new_w, new_error = system.each(work, q, *vectors, wanted=wanted)
    w = copied(known.w)
    error = copied(known.error)
    w[places] = xp.where(new_error <= error[places], new_w, w[places])
    error[places] = xp.minimum(new_error, error[places])
    return Solution(w, error, known.certificate)


def error_of(system: System, q: Array, w: Array, limits: Limits, sizes: Array | None = None) -> Array:
    """The `backward_error` of w."""
    if sizes is None:
        sizes = abs(w)
    if system.is_compiled:
        return _compiled.backward_error(system.compiled_data(), system.constant(q), w, sizes, limits)
    return system.each(lambda problem, w, sizes: [error_but_for_noise(problem, w, limits, sizes)], q, w, sizes)[0]


def error_at(system: System, w: Array, fx: Array, peak: Array, limits: Limits) -> Array:
    """The `backward_error` of w for a nonlinear F, whose value there is fx and whose Jacobian is the system's M.

    An unknown that tends to zero never gets there exactly, so it is measured by `peak`, the largest size that it had.
    """
    constraints = system.constraints
    sizes = namespace(w).maximum(abs(w), constraints.padded(least_sizes(peak, limits)))
    return error_of(system, fx - system.times(w[:, : constraints.n]), w, limits, sizes)


def is_infeasible(system: System, q: Array, certificate: Array, limits: Limits) -> Array:
    """Checks a certificate."""
    eps = max(system.constraints.facets.eps, limits.eps)
    return system.each(lambda problem, d: [is_certificate(problem, d, eps)], q, certificate)[0]
