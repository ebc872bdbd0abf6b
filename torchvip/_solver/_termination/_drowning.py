"""Points so far out that the rounding of F's terms hides its constant part. There every row seems to be met."""

import math

import torch
from torch import Tensor

from ..._lcp import LIMITS
from ..._linalg import quotient, straight_slopes
from ...methods import VI
from ._history import Trail
from ._probes import MOVE, ROUNDING, Probe, changes_near
from ._rays import FURTHER, INMOST, has_room, outward, scaled

_PULL = 10  # times the imbalance that the limits allow: a weaker pull at the origin may be the point's own error


def drowning(probe: Probe, trail: Trail) -> tuple[Tensor, Tensor]:
    """Per item: whether that is so, with nothing in F that calls for so large a point.

    Also whether only the rows' violations are too large beside the constants, which further steps may mend.
    """
    vi, x, fx, *_ = probe
    limits = LIMITS[x.dtype]
    constants = torch.maximum(_without(probe, x != 0), trail.first_value.abs())
    scale = constants.where(constants > 0, math.inf)
    may_hide_pull = vi._any(ROUNDING * limits.eps * probe.terms > _PULL * limits.imbalance * scale)
    violations = _violations(probe)
    suspects = vi._any(_needed(violations, probe.terms) > scale)
    if not (suspects | may_hide_pull).any():
        return suspects, suspects

    is_loose = _is_loose(probe, constants)
    weights = x.abs() * is_loose
    moves = probe.directions * weights
    slopes = straight_slopes(lambda share: changes_near(vi, x, fx, share * moves).amax(0), MOVE[x.dtype], vi._any)
    terms = slopes + fx.abs()
    constants = torch.maximum(constants, _without(probe, is_loose))
    weights = weights.where(constants.isfinite(), 0)  # an unknown that C holds out there excuses no other
    constant = vi.dot(weights, constants.nan_to_num())

    def hides(violations: Tensor) -> Tensor:
        return suspects & (constant > 0) & ~(vi.dot(weights, _needed(violations, terms)) <= constant)

    is_hidden = hides(violations)
    is_pulled = may_hide_pull & _pulls_as_at_origin(probe, is_loose)
    return is_hidden | is_pulled, is_hidden & ~is_pulled & ~hides(torch.zeros_like(x))


def further_out(probe: Probe, trail: Trail) -> tuple[Tensor, Tensor]:
    """Whether F or C resists a move further out, so that x is large for a reason, and whether F only pulls on."""
    vi, x, fx, *_ = probe
    move, value = outward(vi, x)
    rounding = FURTHER**2 * torch.finfo(move.dtype).eps * vi.norm(probe.terms * move)
    is_held = (vi.dot(value - fx, move).abs() > rounding) | (vi.norm(move) < vi.norm(x))
    has_grown = vi.norm(x) > vi.norm(trail.start)
    return is_held, has_grown & ~is_held & (vi.dot(fx, move) < -rounding)


def push_back(vi: VI, x: Tensor) -> Tensor:
    """How hard F resists further out on the ray through x."""
    move, value = outward(vi, x)
    return quotient(vi.dot(value, move), vi.norm(move))


def _violations(probe: Probe) -> Tensor:
    """What is left of each row beyond rounding."""
    move, room, step = probe.moves(ROUNDING * LIMITS[probe.x.dtype].eps)
    return quotient((move.abs() - room).relu(), step).nan_to_num(math.inf)


def _is_loose(probe: Probe, constants: Tensor) -> Tensor:
    """The unknowns whose size neither their own row's constant explains, nor C. The others count as constants."""
    vi, x, fx, *_ = probe
    limits = LIMITS[x.dtype]
    ratio = limits.imbalance / limits.accepted
    is_flat = ratio * (probe.terms - fx.abs()) <= fx.abs()
    return (probe.terms > ratio * constants) | (is_flat & has_room(x, vi.project(FURTHER * x)))


def _pulls_as_at_origin(probe: Probe, unknowns: Tensor) -> Tensor:
    """Whether F pulls these unknowns further out, at least half as hard as it does where they are zero.

    A row's rounding may hide that pull, but a sum over the rows still shows it.
    """
    vi, x, fx, *_ = probe
    far, inner = (scaled(vi, x, unknowns, factor) for factor in (FURTHER, INMOST))
    move = far - x
    constants = vi.operator(inner)
    pull = -vi.dot(constants, move)
    is_clear = pull > _PULL * LIMITS[x.dtype].imbalance * vi.dot(constants.abs(), move.abs())
    return is_clear & (-vi.dot(fx, move) > pull / 2) & (vi.norm(move) > vi.norm(unknowns * x))


def _without(probe: Probe, unknowns: Tensor) -> Tensor:
    """|F| with these unknowns as near zero as C allows. Infinite if that is not far from x, and zero if unknown."""
    vi, x, fx, *_ = probe
    inner = scaled(vi, x, unknowns, INMOST)
    value = (vi.operator(inner) - INMOST * fx).abs().nan_to_num(math.inf).where(inner.isfinite(), 0)
    return torch.where(unknowns & (inner.abs() > x.abs() / 2), math.inf, value)


def _needed(violations: Tensor, terms: Tensor) -> Tensor:
    """The least constants beside which both the violations and the rounding of the terms are negligible."""
    limits = LIMITS[terms.dtype]
    return torch.maximum(violations / limits.imbalance, limits.eps / limits.noise * terms)
