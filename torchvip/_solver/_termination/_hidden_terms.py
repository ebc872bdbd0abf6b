"""Terms that cancel inside F, as the sums in a likelihood's gradient do. Only their rounding shows them.

Differences along a short line measure it (Moré and Wild, 2011).
"""

import torch
from torch import Tensor

from ..._lcp import LIMITS
from ._probes import MOVE, Probe, changes_near, values_near

_POINTS = 8  # on each side of x, within a probe's move. So close, curvature adds less than the loose tolerance
_REACH = 2.0**-6  # of each unknown's size: after this move a row's slope shows above its rounding
_ROUGHEST = 10  # times the imbalance that the limits allow: a rougher row has too few digits to count as met


def with_hidden_terms(probe: Probe, tol: Tensor) -> Probe:
    """With terms so much larger that `tol` allows each row its measured rounding."""
    vi, x, fx, *_ = probe
    near = _roughness(probe, MOVE[x.dtype], order=2)
    # A term that is nearly flat has its stairs far apart. On so long a line, only higher differences cancel curvature.
    far = _roughness(probe, _REACH, order=4)
    terms = changes_near(vi, x, fx, _REACH * probe.directions * probe.sizes).amax(0) / _REACH + fx.abs()
    most = _ROUGHEST * LIMITS[x.dtype].imbalance * terms
    rounding = torch.maximum(near.where(near <= most, 0), far.where(far <= most, 0))
    return probe._replace(terms=probe.terms + rounding / tol)


def _roughness(probe: Probe, reach: float, order: int) -> Tensor:
    """The largest difference of that order, on the smoother side of x. A true jump of F lies on one side only."""
    spacing = reach / _POINTS * probe.directions[0] * probe.sizes
    moves = torch.stack([k * spacing for k in range(1, _POINTS + 1)])
    ahead, behind = (values_near(probe.vi, probe.x, side * moves).diff(n=order, dim=0) for side in (1, -1))
    return torch.stack([ahead, behind]).abs().nan_to_num(0, 0, 0).amax(1).amin(0)
