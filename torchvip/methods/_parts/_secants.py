"""Anderson's extrapolation of a fixed-point iteration x -> t."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import quotient, solve_linear
from ._vi import VI


class Secants(NamedTuple):
    """A ring of differences between successive steps, each scaled so that its change of g = t - x has length one."""

    of_t: Tensor  # (..., memory, n)
    of_g: Tensor
    gram: Tensor  # (..., memory, memory)
    valid: Tensor  # (..., memory)
    t: Tensor  # of the last step
    g: Tensor
    linked: Tensor  # whether the last step may be compared with the next


def no_secants(x: Tensor, memory: int) -> Secants:
    *items, n = x.shape
    valid = x.new_zeros(*items, memory, dtype=torch.bool)
    rings = x.new_zeros(*items, memory, n), x.new_zeros(*items, memory, n), x.new_zeros(*items, memory, memory)
    return Secants(*rings, valid, x, torch.zeros_like(x), valid[..., :1].clone())


def forget(secants: Secants, where: Tensor) -> Secants:
    of_t, of_g, gram, valid, t, g, linked = secants
    return Secants(of_t, of_g, gram, valid & ~where, t, g, linked & ~where)


def extrapolate(vi: VI, secants: Secants, x: Tensor, t: Tensor, k: int) -> tuple[Secants, Tensor]:
    """Records the step from x to t, and returns the mix of recent steps whose g is least."""
    of_t, of_g, gram, valid, *_ = secants
    # A tensor as the index lets one compiled graph serve every slot.
    slot = torch.full((1,), k % valid.shape[-1], device=x.device)
    g = t - x
    change = g - secants.g
    scale = quotient(1, vi.norm(change))
    usable = secants.linked & (scale > 0) & scale.isfinite()
    change = torch.where(usable, scale * change, 0)
    of_g.index_copy_(-2, slot, change.unsqueeze(-2))
    of_t.index_copy_(-2, slot, torch.where(usable, scale * (t - secants.t), 0).unsqueeze(-2))
    valid.index_copy_(-1, slot, usable)
    row, target = vi._summed(torch.stack([change, g], -2) @ of_g.mT).unbind(-2)
    gram.index_copy_(-2, slot, row.unsqueeze(-2)).index_copy_(-1, slot, row.unsqueeze(-1))
    ridge = max(1e-6, 100 * torch.finfo(x.dtype).eps)
    system = torch.where(valid.unsqueeze(-1) & valid.unsqueeze(-2), gram, 0)
    system = system + ridge * torch.eye(valid.shape[-1], dtype=x.dtype, device=x.device)
    weights = solve_linear(system, torch.where(valid, target, 0))
    mixed = t - (weights.nan_to_num(0, 0, 0).unsqueeze(-2) @ of_t).squeeze(-2)
    return Secants(of_t, of_g, gram, valid, t, g, torch.ones_like(usable)), mixed
