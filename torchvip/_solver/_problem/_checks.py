"""Whether a user's functions are what they are taken for. If not, a small residual does not make a solution."""

import numpy as np
import torch
from torch import Tensor

from ..._core import has_cut_work, refuse
from ..._linalg import entry_sizes, probe_vectors
from ...methods import VI, relaxed
from ._flat import Flat

# Of the point's size. A projection that is itself an iteration may be this inexact.
_ALLOWANCE = {torch.float32: 1e-4, torch.float64: 1e-5}
_SIDESTEP = 0.05  # of the distance from the set: short enough for a curved set to be nearly flat
_LARGEST_SHARE = 0.25  # of a move, that may go where a projection's would not
_NUDGE = 0.1  # of each entry's size
_ROUNDING = 1e3  # times eps: sums in no fixed order, as on a GPU, differ by less
_BEYOND_NOISE = 30  # times the difference between two calls at one point
_ADVICE = "For the proximal map of a penalty, use torchvip.penalties.Prox"


def _refuse_projection(faults: Tensor, cause: str) -> None:
    if not has_cut_work():  # a projection that the time limit has ended is not the user's fault
        refuse(faults, f"C is not a projection: {cause}. {_ADVICE}")


def check_projection(vi: VI, v: Tensor) -> None:
    """Raises ValueError unless P(v) stays where it is, and no point of C beside it is nearer to v."""
    p = vi.project(v)
    normal = v - p
    distance = vi.norm(normal)
    allowance = _ALLOWANCE[v.dtype] * vi.norm(v)
    drift = vi.norm(vi.project(p) - p)
    _refuse_projection(drift > _LARGEST_SHARE * distance + allowance, "P(P(x)) is not P(x)")

    (probe,) = probe_vectors(v, 1)
    sidestep = _SIDESTEP * torch.minimum(distance, vi.norm(p)) / vi.norm(probe) * probe
    for side in (sidestep, -sidestep):
        move = vi.project(p + side) - p
        is_nearer = vi.dot(normal, move) > distance * (_LARGEST_SHARE * vi.norm(move) + allowance)
        _refuse_projection(is_nearer, "P(x) is not the nearest point of the set")


def are_items_tied(problem: Flat, x: Tensor, fx: Tensor) -> bool:
    """Whether F's value for half of a batch's items changes when the others move, as under batch normalisation."""
    vi = relaxed(problem.vi)
    if problem.structure.coefficients or len(x) == 1:
        return False
    is_moved = torch.from_numpy(np.random.default_rng(0).permutation(len(x)) % 2 == 1).to(x.device)[:, None]
    nudged = vi.project(x + _NUDGE * entry_sizes(x) * probe_vectors(x, 1)[0])
    changes = vi.norm(vi.operator(torch.where(is_moved & nudged.isfinite(), nudged, x)) - fx).nan_to_num(0, 0, 0)
    leak = (changes * ~is_moved).max()
    if not leak > _ROUNDING * torch.finfo(x.dtype).eps * changes.max():
        return False
    return bool(leak > _BEYOND_NOISE * vi.norm(vi.operator(x) - vi.operator(x)).nan_to_num(0, 0, 0).max())
