"""Whether a user's function is a projection. With any other map, a small residual does not make a solution."""

import torch
from torch import Tensor

from ..._core import refuse
from ..._linalg import probe_vectors
from ...methods import VI

# Of the point's size. A projection that is itself an iteration may be this inexact.
_ALLOWANCE = {torch.float32: 1e-4, torch.float64: 1e-5}
_SIDESTEP = 0.05  # of the distance from the set: short enough for a curved set to be nearly flat
_LARGEST_SHARE = 0.25  # of a move, that may go where a projection's would not
_ADVICE = "For the proximal map of a penalty, use torchvip.penalties.Prox"


def check_projection(vi: VI, v: Tensor) -> None:
    """Raises ValueError unless P(v) stays where it is, and no point of C beside it is nearer to v."""
    p = vi.project(v)
    normal = v - p
    distance = vi.norm(normal)
    allowance = _ALLOWANCE[v.dtype] * vi.norm(v)
    drift = vi.norm(vi.project(p) - p)
    refuse(drift > _LARGEST_SHARE * distance + allowance, f"C is not a projection: P(P(x)) is not P(x). {_ADVICE}")

    (probe,) = probe_vectors(v, 1)
    sidestep = _SIDESTEP * torch.minimum(distance, vi.norm(p)) / vi.norm(probe) * probe
    for side in (sidestep, -sidestep):
        move = vi.project(p + side) - p
        is_nearer = vi.dot(normal, move) > distance * (_LARGEST_SHARE * vi.norm(move) + allowance)
        refuse(is_nearer, f"C is not a projection: P(x) is not the nearest point of the set. {_ADVICE}")
