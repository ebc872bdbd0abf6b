"""Terms that cancel inside F, as the sums in a likelihood's gradient do. Only their rounding shows them.

Second differences along a short line measure it (Moré and Wild, 2011).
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
    spacing = MOVE[x.dtype] / _POINTS * probe.directions[0] * probe.sizes
    ahead, behind = (_roughness(probe, side * spacing) for side in (1, -1))
    rounding = torch.minimum(ahead, behind)  # a true jump of F lies on one side only
    terms = changes_near(vi, x, fx, _REACH * probe.directions * probe.sizes).amax(0) / _REACH + fx.abs()
    rounding = rounding.where(rounding <= _ROUGHEST * LIMITS[x.dtype].imbalance * terms, 0)
    return probe._replace(terms=probe.terms + rounding / tol)


def _roughness(probe: Probe, spacing: Tensor) -> Tensor:
    values = values_near(probe.vi, probe.x, torch.stack([k * spacing for k in range(1, _POINTS + 1)]))
    return values.diff(n=2, dim=0).abs().nan_to_num(0, 0, 0).amax(0)
