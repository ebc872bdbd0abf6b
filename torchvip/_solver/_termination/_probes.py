"""The row-by-row test of `_lcp.backward_error` where no Jacobian is at hand. It evaluates F near x, within C."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._conic import apart_from
from ..._lcp import LIMITS, least_sizes
from ..._linalg import probe_vectors, quotient
from ...methods import VI
from ._balancing import balanced
from ._own_metric import moves_in_own_metric

_PROBES = 4  # in one direction a row's terms may cancel by chance, but hardly in four
# Of each unknown's size: a dozen times the widest tolerance. A longer move would take F's curvature for its slope.
MOVE = {torch.float32: 2.0**-12, torch.float64: 2.0**-23}
ROUNDING = 16  # times eps: the error of a projection, or of F, that takes a few sums
_STRONG = 100  # times the point's size: a row whose terms times the common step are more would spread too much doubt
_UNSEEN = 10  # times the common step: it shows too little of a row whose own is longer


class Probe(NamedTuple):
    vi: VI
    x: Tensor
    fx: Tensor
    coupled: Tensor | bool  # the entries that the projection mixes
    least_step: Tensor  # 1 / L
    directions: Tensor
    sizes: Tensor  # of each unknown
    terms: Tensor  # |J| sizes + |F|: the size of what cancels in each row
    least_terms: Tensor  # the same in the direction where it is least. The others may have met a stair of rounding
    l1_weights: Tensor | None = None  # of that penalty, which mixes no entries

    def excess(self, tol: float | Tensor) -> Tensor:
        """Zero if no entry's residual is more than a relative change of the rows' terms by `tol` could cause."""
        move, room, step = self.moves(tol)
        ratios = move.abs() / room.clamp_min(torch.finfo(move.dtype).tiny)
        excess = self.vi.norm(ratios.sub(1).clamp(0, 1 / torch.finfo(move.dtype).eps))
        if self.coupled is False or self.vi._structure.prox or excess.all():
            return excess
        excess = excess + self._has_better_point(tol) + self._hides_weak_row(tol, step)
        quiet = self._without_loud_factor(step)
        return excess if quiet is None else excess + quiet.excess(tol)

    def _without_loud_factor(self, step: Tensor) -> "Probe | None":
        """The same with F = 0 on a factor of C whose normal has kept the step too short for another factor."""
        vi = self.vi
        if not vi._structure.has_bare_projection():  # any other set's weak rows are tested in their own metric
            return None
        is_unseen = quotient(self.sizes, self.terms) > _UNSEEN * step
        is_loud = (step * self.fx.abs() > vi.norm(self.sizes)) & vi._any(is_unseen)
        if not (items := vi._any(is_loud)).any():
            return None
        is_apart = apart_from(is_loud, vi.project, self.x)
        items = items & vi._any(is_apart & is_unseen)
        return self._replace(fx=self.fx.where(is_apart & items, 0)) if items.any() else None

    def _hides_weak_row(self, tol: float | Tensor, step: Tensor) -> Tensor:
        """Whether a row that the common step is too short for is not met."""
        is_unseen = quotient(self.sizes, self.terms) > _UNSEEN * step
        suspects = self.vi._any(is_unseen)
        is_hidden = moves_in_own_metric(self.vi, self.x, self.fx, self.sizes, self.terms, suspects)
        if not suspects.any():
            return is_hidden
        rows = is_unseen & (self.fx.abs() > tol * self.terms)
        move = self._own_move(rows)
        # The projection's rounding in a strong row, even at an entry that is zero, would outweigh the weak ones.
        rounding = ROUNDING * torch.finfo(move.dtype).eps * self.vi.norm(self.coupled * self.x) * ~rows
        is_downhill = self._is_downhill(move.where(move.abs() > tol * self.sizes + rounding, 0), tol)
        return is_hidden | (suspects & is_downhill)

    def _has_better_point(self, tol: float | Tensor) -> Tensor:
        """Whether a z in C has <F(x), z - x> < 0. Each row takes its own step, so no weak one is missed."""
        return self._is_downhill(self._own_move(self.fx.abs() > tol * self.terms), tol)

    def _own_move(self, rows: Tensor) -> Tensor:
        return self.vi.project(self.x - quotient(self.sizes, self.terms) * self.fx.where(rows, 0)) - self.x

    def _is_downhill(self, move: Tensor, tol: float | Tensor) -> Tensor:
        allowed = tol * (self.vi.dot(self.terms, move.abs()) + self.vi.dot(self.fx.abs(), (move != 0) * self.sizes))
        return self.vi.dot(self.fx, move) < -ROUNDING * allowed

    def moves(self, tol: float | Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """x - P(x - s F(x)) for a step s that moves the weakest row too, the room that `tol` gives it, and s."""
        vi = self.vi
        eps = torch.finfo(self.x.dtype).eps
        own_steps = quotient(self.sizes, self.terms)
        if self.coupled is False:  # each entry can take its own step
            v = self.x - own_steps * self.fx
            if self.l1_weights is not None:
                v = v - v.clamp(-own_steps * self.l1_weights, own_steps * self.l1_weights)
            return self.x - vi.project(v), tol * self.sizes, own_steps

        # A strong row's noise would reach the weak ones through the projection, so any above their size is left out.
        allowed = tol * self.terms
        is_noise = self.fx.abs() <= allowed
        allowed = torch.where(
            is_noise, torch.minimum(allowed, 2 * _norm_at_any_scale(vi, self.fx * ~is_noise)), allowed
        )
        value = self.fx.where(~is_noise | (self.fx.abs() <= allowed), 0)
        # From further off than this, a projection would keep less than two thirds of its digits.
        longest = quotient(vi.norm(self.sizes) / eps ** (1 / 3), _norm_at_any_scale(vi, self.coupled * value), math.inf)
        ratios = (own_steps / self.least_step).clamp(eps, eps**-3)
        step = _norm_at_any_scale(vi, ratios) * self.least_step
        step = torch.maximum(torch.minimum(step, longest), self.least_step)

        v, p, doubt = self._with_strong_rows_balanced(self.x - step * value, step, allowed, tol)
        change = doubt + ROUNDING * eps * v.abs()
        changes = [change, *(change * direction.sign() for direction in self.directions[:2])]
        spread = torch.stack([vi.prox(v + side * change, step) - p for change in changes for side in (1, -1)])
        return self.x - p, spread.abs().amax(0) + tol * self.sizes, step

    def _with_strong_rows_balanced(
        self, v: Tensor, step: Tensor, allowed: Tensor, tol: float | Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """v, P(v) and the doubt in v."""
        vi = self.vi
        doubt = step * allowed
        is_strong = allowed < tol * self.terms
        if vi._structure.has_bare_projection():  # any other set's weak rows are tested in their own metric too
            is_strong = is_strong | (step * self.terms > _STRONG * vi.norm(self.sizes))
        is_strong = is_strong & (doubt > 0)
        if not vi._any(is_strong).any():
            return v, vi.prox(v, step), doubt
        room = is_strong * step * tol * self.terms
        v, p, left = balanced(vi, self.x, v, step, self.x - step * self.fx, room, tol * self.sizes)
        return v, p, torch.where(is_strong, doubt.minimum(left), doubt)

    def is_at_pole(self, tol: float | Tensor) -> Tensor:
        """Whether x passes only by being next to a bound, and F is not defined on that bound, like 1 / x."""
        move, _, _ = self.moves(tol)
        is_pressed = (move.abs() > 0) & (self.fx.abs() > MOVE[move.dtype] / 2 * self.terms)
        if not (suspects := self.vi._any(is_pressed)).any():
            return suspects
        value = self.vi.operator(self.vi.project(self.x - is_pressed * move))
        return self.vi._any(is_pressed & ~(value * move.sign() < math.inf))


def _norm_at_any_scale(vi: VI, v: Tensor) -> Tensor:
    """The squares of a weak row's value would underflow, and those of its step overflow."""
    total = vi.dot(v.abs(), torch.ones_like(v))
    return vi.norm(quotient(v, total)) * total


def values_near(vi: VI, x: Tensor, moves: Tensor) -> Tensor:
    return torch.stack([vi.operator(vi.project(x + move)) for move in moves])


def changes_near(vi: VI, x: Tensor, fx: Tensor, moves: Tensor) -> Tensor:
    """About |J m|, for each m of a stack."""
    return (values_near(vi, x, moves) - fx).abs().nan_to_num(0, 0, 0)


def probe_at(
    vi: VI, x: Tensor, fx: Tensor, step: Tensor, peak: Tensor, coupled: Tensor | bool, l1_weights: Tensor | None = None
) -> Probe:
    # An unknown at zero still needs a step, which must not underflow.
    sizes = x.abs().clamp_min(torch.finfo(x.dtype).tiny ** 0.5)
    directions = probe_vectors(x, _PROBES).reshape(_PROBES, *[1] * (x.ndim - 1), -1)
    if coupled is not False:  # a projection leaves each entry that it mixes with the error of the largest
        v = x - step * fx
        p = vi.prox(v, step)
        is_mixed = coupled & (vi.prox(v + directions[0].abs() * (v - p), step) != p)
        sizes = torch.maximum(sizes, is_mixed * least_sizes(peak.minimum(vi.norm(coupled * x)), LIMITS[x.dtype]))
    share = MOVE[x.dtype]
    terms = changes_near(vi, x, fx, share * directions * sizes) / share + fx.abs()
    terms = terms if l1_weights is None else terms + l1_weights
    return Probe(vi, x, fx, coupled, step, directions, sizes, terms.amax(0), terms.amin(0), l1_weights)
