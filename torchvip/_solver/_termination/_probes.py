"""Second opinions on a point whose residual is small in norm. Each asks F about points near it, within C."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._lcp import LIMITS, is_runaway
from ..._linalg import probe_vectors, quotient
from ...methods import VI, prox
from ._history import Trail

_PROBES = 4
_REACH = 2.0**-6  # of each coordinate's size: far above rounding, and still local
_TOWARD_ORIGIN = 2.0**-40
_MUCH_SMALLER = 100
_FAR = 1e6  # times the start's largest entry, or one
_BISECTIONS = 12
# A coordinate that tends to zero has no size of its own. It gets this share of the largest that it had, up to one.
_FADED_SHARE = {torch.float32: 1e-4, torch.float64: 1e-2}
# One that the projection couples to others also gets this share of theirs, since their rounding reaches it.
_COUPLED_SHARE = {torch.float32: 1e-2, torch.float64: 1e-6}


class Probe(NamedTuple):
    vi: VI
    x: Tensor
    fx: Tensor
    trail: Trail
    coupled: Tensor | bool
    n: int  # the number of coordinates
    least_step: Tensor  # 1 / L
    directions: Tensor
    sizes: Tensor  # of each coordinate
    terms: Tensor  # the size of what cancels in each entry of F

    def _without_noise(self, tol: float) -> tuple[Tensor, Tensor, Tensor]:
        """F, a change of each entry that `tol` allows, and a step long enough for the weakest coordinate to show.

        An entry that is within its tolerance is cut down to the size of those that are not. Left as it is, the noise
        of a strong entry would reach the weak ones through the projection, and hide their error.
        """
        vi = self.vi
        least = self.least_step
        allowed = tol * self.terms
        is_noise = self.fx.abs() <= allowed
        signal = vi.norm(torch.where(is_noise, 0, self.fx))
        allowed = torch.where(is_noise, torch.minimum(allowed, 1.5 * signal), allowed)
        value = torch.where(is_noise, self.fx.clamp(-allowed, allowed), self.fx)
        longest = vi.norm(quotient(self.sizes, self.terms).clamp_max(1e15 * least) / least) * least
        eps = LIMITS[value.dtype].eps
        resolvable = quotient(eps**-0.35 * vi.norm(self.sizes), vi.norm(self.coupled * value), math.inf)
        return value, allowed, torch.maximum(torch.minimum(longest, resolvable), least)

    def _move(self, value: Tensor, step: Tensor) -> Tensor:
        return self.x - prox(self.vi, self.x - step * value, step)

    def excess(self, tol: float) -> Tensor:
        """Zero if each coordinate's residual is within what a relative change of F's terms by `tol` could cause."""
        vi = self.vi
        coupled = self.coupled
        value, allowed, step = self._without_noise(tol)
        move = self._move(value, step)
        changes = [allowed]
        if coupled is not False:
            changes += [allowed * direction.sign() for direction in self.directions[:2]]
        spread = torch.stack([self._move(value + side * change, step) - move for change in changes for side in (1, -1)])
        room = spread.abs().amax(0) + tol * self.sizes
        if coupled is not False:
            rounding = 8 * LIMITS[value.dtype].eps * (vi.norm(coupled * self.x) + step * vi.norm(coupled * value))
            room = room + coupled * rounding / self.n**0.25
        return vi.norm((move.abs() / room.clamp_min(torch.finfo(move.dtype).tiny)).sub(1).clamp(0, 1e15))

    def is_runaway(self) -> Tensor:
        """Whether x is so far out that F's constant part has drowned in rounding."""
        vi = self.vi
        limits = LIMITS[self.x.dtype]
        inner = vi.project(_TOWARD_ORIGIN * self.x)
        is_far = vi.norm(self.x) > _MUCH_SMALLER * vi.norm(inner)
        if not is_far.any():
            return is_far
        sizes = self.x.abs()
        constant = vi.dot(sizes, (vi.operator(inner) - _TOWARD_ORIGIN * self.fx).abs()).nan_to_num(math.inf)
        constant = torch.maximum(constant, vi.dot(sizes, self.trail.first_value.abs()))
        value, allowed, step = self._without_noise(20 * limits.eps)
        residual = (self._move(value, step).abs() / step - allowed).relu()
        return is_far & is_runaway(vi.dot(sizes, residual), vi.dot(sizes, self.terms), constant, limits)

    def has_faded(self) -> Tensor:
        """Whether an entry of F is near zero only because it dies away toward infinity."""
        start, first_value, _ = self.trail
        eps = LIMITS[self.x.dtype].eps
        is_flat = (self.terms <= 4 * eps / _REACH * first_value.abs()) & (first_value != 0) & (self.x != start)
        start_size = self.vi.norm(start).clamp_min(1)
        is_far = (self.x.abs() > _FAR * start_size) & (self.terms <= eps**0.5 * self.vi.norm(first_value))
        suspects = self._any(is_flat | is_far)
        if not suspects.any():
            return suspects
        return self._dies_away(is_flat) | self._lacks_sign_change(is_far)

    def _any(self, flags: Tensor) -> Tensor:
        return self.vi.norm(flags.to(self.x.dtype)) > 0

    def _lacks_sign_change(self, is_far: Tensor) -> Tensor:
        """A far coordinate that F hardly depends on must have a bound at it, or F must change sign across it."""
        if not self._any(is_far).any():
            return self._any(is_far)
        vi = self.vi
        nearer = vi.project(torch.where(is_far, self.x / 2, self.x))
        farther = vi.project(torch.where(is_far, 2 * self.x, self.x))
        is_held = ((farther - self.x).abs() < self.x.abs() / 2) | ((nearer - self.x).abs() < self.x.abs() / 4)
        ratio = -vi.operator(nearer) / vi.operator(farther)  # of like size unless one of them is rounding
        return self._any(is_far & ~is_held & ~((ratio > 1e-2) & (ratio < 1e2)))

    def _dies_away(self, is_flat: Tensor) -> Tensor:
        """Some way back from where tanh(x) - 1 first vanishes, it is still next to nothing. At a root it is not."""
        if not self._any(is_flat).any():
            return self._any(is_flat)
        vi = self.vi
        start, first_value, _ = self.trail
        eps = LIMITS[self.x.dtype].eps
        # Beyond a root F changes sign, and beyond a bound there is nothing.
        beyond = vi.project(torch.where(is_flat, 2 * self.x - start, self.x))
        keeps_sign = vi.operator(beyond).sign() * first_value.sign() >= 0
        is_flat = is_flat & keeps_sign & ((beyond - self.x).abs() > (self.x - start).abs() / 2)

        def strength(share: Tensor) -> Tensor:
            point = vi.project(torch.where(is_flat, torch.lerp(start, self.x, share), self.x))
            return vi.norm(torch.where(is_flat, vi.operator(point) / first_value, 0))

        low = torch.full_like(self.least_step, -120)  # binary logarithms of the share of the way from the start
        high = torch.zeros_like(low)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_gone = strength(middle.exp2()) <= 16 * eps
            low = torch.where(is_gone, low, middle)
            high = torch.where(is_gone, middle, high)
        return self._any(is_flat) & (strength(0.75 * high.exp2()) <= eps**0.5)


def probe_at(vi: VI, x: Tensor, fx: Tensor, step: Tensor, trail: Trail, coupled: Tensor | bool, n: int) -> Probe:
    sizes = torch.maximum(x.abs(), _FADED_SHARE[x.dtype] * trail.peak.clamp_max(1))
    if coupled is not False:
        sizes = torch.maximum(sizes, coupled * (_COUPLED_SHARE[x.dtype] * vi.norm(x) / n**0.5))
    directions = probe_vectors(x, _PROBES)
    values = torch.stack([vi.operator(vi.project(x + _REACH * direction * sizes)) for direction in directions])
    terms = (values - fx).abs().nan_to_num(0, 0, 0).amax(0) / _REACH + fx.abs()
    return Probe(vi, x, fx, trail, coupled, n, step, directions, sizes, terms)
