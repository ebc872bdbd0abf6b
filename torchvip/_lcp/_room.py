"""Points of a polyhedron for finite differences, from one projection and not from one for each unknown."""

import torch
from torch import Tensor

from .._linalg import Entries, as_dense, length
from ._accuracy import LIMITS
from ._facets import Facets
from ._solve import by_active_set, by_interior_point
from ._system import System

_FURTHEST = 10  # times the lengths: a Jacobian from further off is not the one at x


def stencil_inside(facets: Facets, point: Tensor, lengths: Tensor) -> Tensor | None:
    """A centre near the point, and then its moves by each of the lengths, along the equations. All lie in the set.

    The centre is the projection onto the set with a margin for those moves. None if that set is empty, or is not near.
    """
    lower, upper, rows, sides, equal, _ = facets
    x, wanted = (part.reshape(lower.shape).to(lower.dtype) for part in (point, lengths))
    n = x.shape[1]
    steps = torch.minimum(wanted, (upper - lower) / 4)
    A = as_dense(rows)
    equations = A[..., equal, :] * steps[:, None]
    equations = torch.nn.functional.normalize(equations, dim=2, eps=torch.finfo(x.dtype).tiny)
    moves = torch.diag_embed(steps) - steps[..., None] * (torch.linalg.pinv(equations) @ equations)
    narrower = facets._replace(
        lower=lower - moves.amin(2).clamp_max(0),
        upper=upper - moves.amax(2).clamp_min(0),
        sides=sides - ~equal * (A @ moves).amax(2).clamp_min(0),
    )

    places = torch.arange(n, device=x.device)
    system = System.of(Entries(places, places, wanted**-2, (n, n)), narrower)
    constraints = system.constraints
    q = -constraints.array(x / wanted**2)
    limits = LIMITS[point.dtype]
    found = by_interior_point(system, q, by_active_set(system, q, constraints.array(x), limits, False), limits)
    centre = constraints.points(found.w[:, :n], x)
    if found.is_open(limits.accepted).any() or not (length((centre - x) / wanted) <= _FURTHEST * n**0.5).all():
        return None
    points = torch.cat([centre[None], centre + moves.movedim(2, 0)])
    return points.clamp(lower, upper).to(point.dtype).reshape(n + 1, *point.shape)
