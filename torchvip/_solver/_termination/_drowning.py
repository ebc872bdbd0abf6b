"""Points so far out that the rounding of F's terms hides its constant part. There every row seems to be met."""

import math

import torch
from torch import Tensor

from ..._lcp import LIMITS
from ..._linalg import quotient
from ...methods import VI
from ._history import Trail
from ._probes import ROUNDING, Probe, terms_near

_FURTHER = 4  # times x. A power of two adds no rounding of its own
_TOWARD_ORIGIN = 2.0**-40  # F at this multiple of x is its constant part, and a logarithm is still finite
_PULL = 10  # times the imbalance that the limits allow: a weaker pull at the origin may be the point's own error


def is_drowned(probe: Probe, trail: Trail) -> Tensor:
    """Per item: whether that is so, with nothing in F that calls for so large a point."""
    vi, x, fx, *_ = probe
    limits = LIMITS[x.dtype]
    constants = torch.maximum(_without(probe, x != 0), trail.first_value.abs())
    scale = constants.where(constants > 0, math.inf)
    move, room, step = probe.moves(ROUNDING * limits.eps)
    violations = quotient((move.abs() - room).relu(), step).nan_to_num(math.inf)
    may_hide_pull = probe.is_any(ROUNDING * limits.eps * probe.terms > _PULL * limits.imbalance * scale)
    suspects = probe.is_any(_needed(violations, probe.terms) > scale)
    if not (suspects | may_hide_pull).any():
        return suspects

    is_loose = _is_loose(probe, constants)
    weights = x.abs() * is_loose
    terms = terms_near(vi, x, fx, probe.directions * weights).amax(0)
    constants = torch.maximum(constants, _without(probe, is_loose))
    weights = weights.where(constants.isfinite(), 0)  # an unknown that C holds out there excuses no other
    constant = vi.dot(weights, constants.nan_to_num())
    is_hidden = (constant > 0) & ~(vi.dot(weights, _needed(violations, terms)) <= constant)
    return (suspects & is_hidden) | (may_hide_pull & _pulls_as_at_origin(probe, is_loose))


def further_out(probe: Probe, trail: Trail) -> tuple[Tensor, Tensor]:
    """Whether F or C resists a move further out, so that x is large for a reason, and whether F only pulls on."""
    vi, x, fx, *_ = probe
    far = vi.project(_FURTHER * x)
    move = far - x
    rounding = _FURTHER**2 * torch.finfo(move.dtype).eps * vi.norm(probe.terms * move)
    is_held = (vi.dot(vi.operator(far) - fx, move).abs() > rounding) | (vi.norm(move) < vi.norm(x))
    has_grown = vi.norm(x) > vi.norm(trail.start)
    return is_held, has_grown & ~is_held & (vi.dot(fx, move) < -rounding)


def push_back(vi: VI, x: Tensor) -> Tensor:
    """How hard F resists further out on the ray through x."""
    far = vi.project(_FURTHER * x)
    return quotient(vi.dot(vi.operator(far), far - x), vi.norm(far - x))


def _is_loose(probe: Probe, constants: Tensor) -> Tensor:
    """The unknowns whose size neither their own row's constant explains, nor C. The others count as constants."""
    vi, x, fx, *_ = probe
    limits = LIMITS[x.dtype]
    ratio = limits.imbalance / limits.accepted
    is_flat = ratio * (probe.terms - fx.abs()) <= fx.abs()
    return (probe.terms > ratio * constants) | (is_flat & (vi.project(_FURTHER * x).abs() > _FURTHER / 2 * x.abs()))


def _pulls_as_at_origin(probe: Probe, unknowns: Tensor) -> Tensor:
    """Whether F pulls these unknowns further out, at least half as hard as it does where they are zero.

    A row's rounding may hide that pull, but a sum over the rows still shows it.
    """
    vi, x, fx, *_ = probe
    far, inner = (vi.project(torch.where(unknowns, factor * x, x)) for factor in (_FURTHER, _TOWARD_ORIGIN))
    move = far - x
    constants = vi.operator(inner)
    pull = -vi.dot(constants, move)
    is_clear = pull > _PULL * LIMITS[x.dtype].imbalance * vi.dot(constants.abs(), move.abs())
    return is_clear & (-vi.dot(fx, move) > pull / 2) & (vi.norm(move) > vi.norm(unknowns * x))


def _without(probe: Probe, unknowns: Tensor) -> Tensor:
    """|F| with these unknowns as near zero as C allows. Infinite if that is not far from x, and zero if unknown."""
    vi, x, fx, *_ = probe
    inner = vi.project(torch.where(unknowns, _TOWARD_ORIGIN * x, x))
    value = (vi.operator(inner) - _TOWARD_ORIGIN * fx).abs().nan_to_num(math.inf).where(inner.isfinite(), 0)
    return torch.where(unknowns & (inner.abs() > x.abs() / 2), math.inf, value)


def _needed(violations: Tensor, terms: Tensor) -> Tensor:
    """The least constants beside which both the violations and the rounding of the terms are negligible."""
    limits = LIMITS[terms.dtype]
    return torch.maximum(violations / limits.imbalance, limits.eps / limits.noise * terms)
