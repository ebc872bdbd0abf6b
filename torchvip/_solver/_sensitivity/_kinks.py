"""Whether a constraint is active with a zero multiplier, where the solution has no derivative."""

import torch
from torch import Tensor

from ..._linalg import largest, namespace, probe_vectors, typical_size
from ...methods import PrimalDual
from .._problem import Flat

KINKED = "a constraint is active with a zero multiplier, so the solution has a kink here, and this is one side's slope"
WIDTH = {torch.float32: 4e-7, torch.float64: 1e-9}  # relative: about what a converged solve can resolve
_MARGIN = 3  # on that width, in the test that only decides whether to look closer


def may_be_kinked(found: PrimalDual, x: Tensor, fx: Tensor) -> bool:
    """Whether some slack and its multiplier are both small. Dependent rows give this without a kink."""
    constraints = found.system.constraints
    n = constraints.n
    w = found.w
    xp = namespace(w)
    f = constraints.vectors(fx)
    value = constraints.kkt_value(w, f)
    slack = xp.minimum(w - constraints.lower, constraints.upper - w)
    width = _MARGIN * WIDTH[x.dtype]
    terms = largest(abs(f) + found.system.magnitudes_times(abs(w[:, :n])))
    is_doubtful = (slack[:, :n] <= width * largest(abs(w[:, :n]))) & (abs(value[:, :n]) <= width * terms)
    if not constraints.m or is_doubtful.any():
        return bool(is_doubtful.any())
    row_terms = abs(constraints.sides) + largest(abs(value[:, n:] - constraints.sides))
    return bool(((slack[:, n:] <= width * largest(abs(w[:, n:]))) & (abs(value[:, n:]) <= width * row_terms)).any())


def can_show_kinks(problem: Flat, x: Tensor) -> bool:
    """In float32 a kink shows only in entries that no other's rounding reaches."""
    return x.dtype != torch.float32 or not torch.as_tensor(problem.set.coupled).all()


def is_kinked(problem: Flat, v: Tensor, step: Tensor, is_sound: Tensor) -> bool:
    """Whether the projection bends at v."""
    coupled = torch.as_tensor(problem.set.coupled, device=v.device).expand(problem.layout.shape).reshape(v.shape)
    (probe,) = probe_vectors(v, 1)
    typical = typical_size(v)
    width = WIDTH[v.dtype] * (v.abs() + torch.where(coupled, 1, 1e-3) * typical) + 1e-30
    below, middle, above = (problem.vi.prox(v + side * width * probe, step) for side in (-1, 0, 1))
    if v.dtype == torch.float32:
        is_bent = ~coupled & ((above == middle) != (below == middle))
    else:
        is_bent = (above + below - 2 * middle).abs() > 0.1 * width + 4 * torch.finfo(v.dtype).eps * middle.abs()
    return bool((is_bent & is_sound).any())
