"""Proofs that a set is empty, by Farkas's lemma.

Let y be a normal of the cones at s, with g'(x)' y = 0. By convexity <y, g(z) - s> >= <y, g(x) - s> for every z, however
far, while a z of the set has <y, g(z) - s> <= 0. The x whose g(x) is nearest to the cones has such a y, g(x) - s.
"""

import numpy as np
import torch

from .._lcp import LIMITS
from .._linalg import Array, as_numpy, total
from ._convexity import may_be_convex
from ._maps import times
from ._newton import finished, start
from ._program import Program

_ROUNDING = 30  # times eps: what rounding may leave of a sum that is zero
_EXACT = LIMITS[torch.float64]._replace(aim=1e-14, accepted=1e-12)


def is_empty(program: Program, x: Array, grace: float) -> np.ndarray:
    """Per item, whether a certificate has been found from x, and checked."""
    limits = LIMITS[program.field.anchor.dtype]
    eps = max(limits.eps, program.form.facets.eps)
    run = finished(start(program.of_least_distance(), _EXACT if program.is_wide else limits, x), grace)
    program, model, _, x, pair, _, _, g, normal, *_ = run.point
    y = pair.y
    gap = total(y * (g - pair.s))
    terms = abs(g) + abs(pair.s) + model.rows_times(abs(x), model.magnitudes)
    # At the least value of one c, nothing cancels. Its slope must then be too slight to close the gap.
    allowed = model.columns_times(program.pooled(y * y) ** 0.5, model.magnitudes) * run.limits.accepted
    if model.H is not None:
        allowed = allowed + (run.limits.accepted * gap * times(abs(model.H), 0 * x + 1)) ** 0.5
    is_normal = total(~(abs(normal) <= allowed)) == 0
    has_gap = gap > _ROUNDING * eps * total(abs(y) * terms)
    return run.holds & as_numpy(is_normal & has_gap & may_be_convex(run.point, eps))
