"""Exact projection onto a polyhedron, by an active-set Newton method on the dual."""

import math

import torch
from torch import Tensor

from ..._core import is_late
from ..._linalg import dot, matvec, norm, quotient, solve_linear

_SLOPE_ERROR = 1e-4
_LARGEST_MULTIPLIER = 1e3  # times the data: the Gram matrix squares the conditioning that this shows


class DualNewton:
    """Projects v onto {rows z <= sides (= where `equal`), lower <= z <= upper}.

    For multipliers m the nearest point of the box is z(m) = clip(v - rows' m), and the dual function is concave and
    piecewise quadratic with gradient rows z(m) - sides. Each round takes a Newton step in the working rows, then an
    exact line search. `slack` is the data's relative rounding error: rows that disagree by less count as consistent.
    """

    def __init__(self, rows: Tensor, sides: Tensor, equal: Tensor, lower: Tensor, upper: Tensor, slack: float) -> None:
        lengths = norm(rows.detach())
        lengths = torch.where(lengths > 0, lengths, 1)
        self.eps = torch.finfo(rows.dtype).eps
        self.rows = rows / lengths
        self.lengths = lengths.squeeze(-1)
        self.sides = sides.clamp_max(torch.finfo(rows.dtype).max ** 0.5) / lengths.squeeze(-1)
        self.equal = equal
        self.lower = lower
        self.upper = upper
        self.slack = max(slack, self.eps)
        self.multipliers = torch.zeros_like(sides)
        self.identity = torch.eye(rows.shape[-2], dtype=rows.dtype, device=rows.device)

    def nearest(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """The projection and the rows' multipliers, or NaN for an item that it cannot settle."""
        finite = v.isfinite().all(-1, keepdim=True)
        v = torch.where(finite, v, 0)
        # The multipliers of a far point would cancel to leave nothing but their rounding error.
        warm = torch.where(norm(self.multipliers) <= 100 * norm(v), self.multipliers, 0)
        multipliers, point, solved = self._ascend(v, warm)
        multipliers = torch.where(solved, multipliers, 0)
        self.multipliers = multipliers
        far = solved & (norm(v) > 1e3 * norm(point))
        if far.any():
            # Cancellation leaves the projection of a far point slightly outside the set.
            _, again, repaired = self._ascend(point, torch.zeros_like(multipliers))
            point = torch.where(far & repaired, again, point)
        return torch.where(solved & finite, point, math.nan), multipliers / self.lengths

    def _free(self, shifted: Tensor) -> Tensor:
        return (shifted > self.lower) & (shifted < self.upper)

    def _ascend(self, v: Tensor, multipliers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        size = norm(v)
        magnitudes = self.rows.abs()
        solved = torch.zeros_like(size, dtype=torch.bool)
        has_failed = solved
        for attempt in range(200 + 20 * self.rows.shape[-2]):
            shifted = v - matvec(self.rows.mT, multipliers)
            point = torch.clamp(shifted, self.lower, self.upper)
            gap = matvec(self.rows, point) - self.sides
            held = self.equal | (multipliers > 0)
            error = torch.where(held, gap.abs(), gap).amax(-1, keepdim=True)
            terms = torch.where(held | (gap > 0), matvec(magnitudes, point.abs()) + self.sides.abs(), 0)
            scale = norm(terms) + size
            multiplier_norm = norm(multipliers)
            noise = (4 + attempt) * self.eps * (scale + multiplier_norm)
            # Multipliers that dwarf the data mean an empty set, or nearly parallel rows.
            has_failed = has_failed | (multiplier_norm > _LARGEST_MULTIPLIER * scale)
            solved = solved | (~has_failed & (error <= noise))
            if (solved | has_failed).all() or is_late():
                break
            allowed = noise + 4 * self.slack * norm(terms)
            direction, inconsistency = self._direction(
                self._free(shifted), gap, held, held | (gap > noise / 2), allowed
            )
            solved = solved | (~has_failed & (error <= noise + 2 * norm(inconsistency)))
            motion = matvec(self.rows.mT, direction)
            rounding = allowed * norm(direction)
            length = self._exact_length(shifted, motion, norm(direction), dot(gap - inconsistency, direction), rounding)
            room = torch.where(~self.equal & (direction < 0), multipliers / -direction, math.inf)
            length = torch.minimum(length, room.amin(-1, keepdim=True))
            has_failed = has_failed | (~solved & ~length.isfinite())
            moved = torch.where(room <= length, 0, multipliers + length * direction)
            multipliers = torch.where(solved | has_failed, multipliers, moved)
        return multipliers, point, solved

    def _direction(
        self, free: Tensor, gap: Tensor, held: Tensor, working: Tensor, allowed: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The Newton direction in the working rows, less those whose zero multiplier it would make negative.

        Where the rows are dependent, no move closes all of the gap. If what remains is within rounding, it
        is left out of the direction, and returned.
        """
        gram = (self.rows * free.unsqueeze(-2)) @ self.rows.mT
        ridge = self.eps**0.7
        while True:
            matrix = gram * (working.unsqueeze(-1) & working.unsqueeze(-2)) + ridge * self.identity
            direction = solve_linear(matrix, torch.where(working, gap, 0))
            inconsistency = ridge * direction
            inconsistency = inconsistency * (
                (norm(inconsistency) <= allowed) & (norm(inconsistency) > 1e-8 * norm(torch.where(working, gap, 0)))
            )
            if inconsistency.any():
                direction = direction - solve_linear(matrix, inconsistency)
            blocked = working & ~held & (direction < 0)
            if not blocked.any():
                return direction, inconsistency
            working = working & ~blocked

    def _exact_length(self, shifted: Tensor, motion: Tensor, size: Tensor, slope: Tensor, rounding: Tensor) -> Tensor:
        """The step at which the dual stops rising, or infinity, which proves the polyhedron empty.

        The slope falls at the rate motion_j^2 while coordinate j is between its bounds.
        """
        moving = motion.abs() > 16 * self.eps * size
        first = (shifted - self.upper) / motion
        second = (shifted - self.lower) / motion
        enters = torch.where(moving, torch.minimum(first, second).clamp_min(0), 0)
        leaves = torch.where(moving, torch.maximum(first, second).clamp_min(0), 0)
        rate = torch.where(leaves > enters, motion.square(), 0)
        times, order = torch.cat([enters, leaves], -1).sort(-1)
        changes = torch.cat([rate, -rate], -1).gather(-1, order)
        rates = torch.where(changes.sign().cumsum(-1) > 0, changes.cumsum(-1), 0)[..., :-1]
        drops = torch.where((rates > 0) & times[..., :-1].isfinite(), rates * times.diff(dim=-1), 0)
        total = drops.cumsum(-1)
        # What is left of the slope after a kink may be the direction's own error, and is not worth following.
        most = total[..., -1:]
        ends = (1 - _SLOPE_ERROR) * slope <= total[..., -1:] + rounding
        needed = torch.minimum(slope, most)
        piece = (total < (1 - _SLOPE_ERROR) * needed).sum(-1, keepdim=True).clamp_max(total.shape[-1] - 1)
        before = torch.where(piece > 0, total.gather(-1, (piece - 1).clamp_min(0)), 0)
        length = times.gather(-1, piece) + quotient(needed - before, rates.gather(-1, piece))
        return torch.where(ends, torch.minimum(length, times.gather(-1, piece + 1)).clamp_min(0), math.inf)
