"""Second opinions on a point whose residual is small in norm. Each asks F about points near it, within C."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._lcp import LIMITS, is_runaway
from .._linalg import irregular, quotient
from ..methods import VI

_PROBES, _REACH = 4, 2.0**-6  # of each coordinate's size: far above rounding, and still local
_TOWARD_ORIGIN, _MUCH_SMALLER = 2.0**-40, 100
# A coordinate that tends to zero has no size of its own. It gets this share of the largest that it had, up to one.
_FADED_SHARE = {torch.float32: 1e-4, torch.float64: 1e-2}
# One that the projection couples to others also gets this share of theirs, since their rounding reaches it.
_COUPLED_SHARE = {torch.float32: 1e-2, torch.float64: 1e-6}


class Trail(NamedTuple):
    """Where a solve has been."""

    start: Tensor
    force: Tensor  # F there
    peak: Tensor  # each coordinate's largest size


class Probe:
    def __init__(
        self, vi: VI, x: Tensor, fx: Tensor, step: Tensor, trail: Trail, coupled: Tensor | bool, n: int
    ) -> None:
        """`step` is 1 / L, and `n` counts the coordinates."""
        self.vi, self.x, self.fx, self.trail, self.limits = vi, x, fx, trail, LIMITS[x.dtype]
        self.sizes = torch.maximum(x.abs(), _FADED_SHARE[x.dtype] * trail.peak.clamp_max(1))
        self.sizes = torch.maximum(self.sizes, coupled * (_COUPLED_SHARE[x.dtype] * vi.norm(x) / n**0.5))
        self.signs, changes = irregular(x, _PROBES), []
        for signs in self.signs:
            changes.append((vi.operator(vi.project(x + _REACH * signs * self.sizes)) - fx).abs().nan_to_num(0, 0, 0))
        self.terms = torch.stack(changes).amax(0) / _REACH + fx.abs()  # the size of what cancels in each entry of F
        self.coupled, self.least_step, self.n = coupled, step, n

    def _without_noise(self, tol: float) -> tuple[Tensor, Tensor, Tensor]:
        """F, a change of each entry that `tol` allows, and a step long enough for the weakest coordinate to show.

        An entry that is within its tolerance is cut down to the size of those that are not. Left as it is, the noise
        of a strong entry would reach the weak ones through the projection, and hide their error.
        """
        vi, allowed, least = self.vi, tol * self.terms, self.least_step
        is_noise = self.fx.abs() <= allowed
        allowed = torch.where(
            is_noise, torch.minimum(allowed, 1.5 * vi.norm(torch.where(is_noise, 0, self.fx))), allowed
        )
        force = torch.where(is_noise, self.fx.clamp(-allowed, allowed), self.fx)
        longest = vi.norm(quotient(self.sizes, self.terms).clamp_max(1e15 * least) / least) * least
        resolvable = quotient(self.limits.eps**-0.35 * vi.norm(self.sizes), vi.norm(self.coupled * force), math.inf)
        return force, allowed, torch.maximum(torch.minimum(longest, resolvable), least)

    def _move(self, force: Tensor, step: Tensor) -> Tensor:
        return self.x - self.vi.project(self.x - step * force)

    def excess(self, tol: float) -> Tensor:
        """Zero if each coordinate's residual is within what a relative change of F's terms by `tol` could cause."""
        (force, allowed, step), vi, coupled = self._without_noise(tol), self.vi, self.coupled
        move, nudges = self._move(force, step), [allowed, *(allowed * signs.sign() for signs in self.signs[:2])]
        spread = torch.stack([self._move(force + side * nudge, step) - move for nudge in nudges for side in (1, -1)])
        rounding = coupled * (8 * self.limits.eps * (vi.norm(coupled * self.x) + step * vi.norm(coupled * force)))
        room = spread.abs().amax(0) + tol * self.sizes + rounding / self.n**0.25
        return vi.norm((move.abs() / room.clamp_min(torch.finfo(move.dtype).tiny)).sub(1).clamp(0, 1e15))

    def is_runaway(self) -> Tensor:
        """Whether x is so far out that F's constant part has drowned in rounding."""
        vi, x, sizes = self.vi, self.x, self.x.abs()
        inner = vi.project(_TOWARD_ORIGIN * x)
        if not (is_far := vi.norm(x) > _MUCH_SMALLER * vi.norm(inner)).any():
            return is_far
        constant = (vi.operator(inner) - _TOWARD_ORIGIN * self.fx).abs()
        load = torch.maximum(vi.dot(sizes, constant).nan_to_num(math.inf), vi.dot(sizes, self.trail.force.abs()))
        force, allowed, step = self._without_noise(20 * self.limits.eps)
        residual = (self._move(force, step).abs() / step - allowed).relu()
        return is_far & is_runaway(vi.dot(sizes, residual), vi.dot(sizes, self.terms), load, self.limits)

    def has_faded(self) -> Tensor:
        """Whether an entry of F is zero only because it dies away toward infinity, as tanh(x) - 1 does.

        Some way back from where such an entry first vanishes, it is still next to nothing. At a root it is not.
        """
        vi, (start, force, _), eps = self.vi, self.trail, self.limits.eps
        is_flat = (self.terms <= 4 * eps / _REACH * force.abs()) & (force != 0) & (self.x != start)
        if not (found := vi.norm(is_flat * torch.ones_like(force)) > 0).any():
            return found

        # Beyond a root F changes sign, and beyond a bound there is nothing.
        beyond = vi.project(torch.where(is_flat, 2 * self.x - start, self.x))
        is_flat = (
            is_flat
            & (vi.operator(beyond).sign() * force.sign() >= 0)
            & ((beyond - self.x).abs() > (self.x - start).abs() / 2)
        )
        found = vi.norm(is_flat * torch.ones_like(force)) > 0

        def strength(share: Tensor) -> Tensor:
            point = vi.project(torch.where(is_flat, torch.lerp(start, self.x, share), self.x))
            return vi.norm(torch.where(is_flat, vi.operator(point) / force, 0))

        low, high = (
            torch.full_like(self.least_step, -120),
            torch.zeros_like(self.least_step),
        )  # binary logarithms of the share
        for _ in range(12):
            is_gone = strength(((low + high) / 2).exp2()) <= 16 * eps
            low, high = torch.where(is_gone, low, (low + high) / 2), torch.where(is_gone, (low + high) / 2, high)
        return found & (strength(0.75 * high.exp2()) <= eps**0.5)
