"""Whether a constraint is active with a zero multiplier, where the solution has no derivative."""

import torch
from torch import Tensor

from ..._core import Map
from ..._lcp import System
from ..._linalg import Array, largest, namespace, probe_vectors, typical_size

KINKED = "a constraint is active with a zero multiplier, so the solution has a kink here, and this is one side's slope"
WIDTH = {torch.float32: 4e-7, torch.float64: 1e-9}  # relative: about what a converged solve can resolve
_MARGIN = 3  # on that width, in the test that only decides whether to look closer


def may_be_kinked(system: System, w: Array, value: Array, dtype: torch.dtype) -> bool:
    """Whether some slack and its multiplier are both small. Dependent rows give this without a kink."""
    constraints = system.constraints
    n = constraints.n
    sizes = abs(w)
    pulls = abs(value)
    slack = namespace(w).minimum(w - constraints.lower, constraints.upper - w)
    width = _MARGIN * WIDTH[dtype]
    terms = pulls[:, :n] + system.magnitudes_times(sizes[:, :n])
    if constraints.m:
        terms = terms + abs(constraints.kkt_value(w, 0 * terms)[:, :n])
    is_doubtful = (slack[:, :n] <= width * largest(sizes[:, :n])) & (pulls[:, :n] <= width * largest(terms))
    if not constraints.m or is_doubtful.any():
        return bool(is_doubtful.any())
    row_terms = abs(constraints.sides) + largest(abs(value[:, n:] - constraints.sides))
    return bool(((slack[:, n:] <= width * largest(sizes[:, n:])) & (pulls[:, n:] <= width * row_terms)).any())


def can_show_kinks(coupled: Tensor | bool, x: Tensor) -> bool:
    """In float32 a kink shows only in entries that no other's rounding reaches."""
    return x.dtype != torch.float32 or not torch.as_tensor(coupled, device="cpu").all()


def is_kinked(project: Map, coupled: Tensor, v: Tensor) -> Tensor:
    """For each entry, whether the projection bends at v."""
    (probe,) = probe_vectors(v, 1)
    typical = typical_size(v)
    width = WIDTH[v.dtype] * (v.abs() + torch.where(coupled, 1, 1e-3) * typical) + 1e-30
    below, middle, above = (project(v + side * width * probe) for side in (-1, 0, 1))
    if v.dtype == torch.float32:
        return ~coupled & ((above == middle) != (below == middle))
    return (above + below - 2 * middle).abs() > 0.1 * width + 4 * torch.finfo(v.dtype).eps * middle.abs()
