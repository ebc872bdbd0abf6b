"""Rows that are exactly zero only because a tail has rounded to that, like tanh(x) - 1 or exp(-x^2) at x = 30.

The start may lie there already, so this looks toward the origin. On the way the row comes back as a low and wide stair
of rounding. Behind a true root, as of min(x - 1, 0), it would rise at once.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg import entry_sizes, probe_vectors
from ...methods import VI
from ._rays import FURTHER, INMOST, bracket, has_room, scaled

_WIDE = 2e-4  # of the unknown: within so much, even a Gaussian's last stair only doubles
_LEVEL = 3  # times the stair
_LOW = 1e-5  # of the row's size further in: a higher stair is a jump of F itself
_NEAR = (_WIDE, 100 * _WIDE)  # of the unknown: a root shows its slope after one of these moves


class Tails(NamedTuple):
    """For each row. Both are zero where it has none."""

    end: Tensor  # of its unknown, where it has rounded to zero
    floor: Tensor  # a smaller value counts as the tail

    def joined(self, other: "Tails | None") -> "Tails":
        if other is None:
            return self
        return Tails(*(mine.where(self.floor > 0, theirs) for mine, theirs in zip(self, other, strict=True)))

    def hold(self, vi: VI, x: Tensor) -> Tensor:
        """Per item: whether x lies on one of them."""
        rows = (self.floor > 0) & (x / self.end > 1 / 2)
        return vi._any(rows & (torch.maximum(*_sizes_outward(vi, x)) < self.floor))


def tails_behind(vi: VI, x: Tensor, rows: Tensor) -> Tails | None:
    """Of these rows, which are zero or subnormal at x. Most solves leave at one of the first two tests."""
    if not vi._any(rows).any():
        return None
    near, further = _sizes_outward(vi, x)
    rows = rows & ((near < torch.finfo(x.dtype).tiny) | (further <= _LEVEL * near))
    if not vi._any(rows).any():
        return None
    inmost = INMOST / vi.norm(x).clamp_min(1)
    height = _size_at(vi, x, rows, inmost)
    if not vi._any(rows & (height > 0)).any():
        return None

    sizes = [height]

    def is_back(share: Tensor) -> Tensor:
        sizes.append(_size_at(vi, x, rows, share))
        return vi._any(rows & (sizes[-1] > 0))

    edge, _ = bracket(is_back, inmost)
    height = functools.reduce(torch.fmax, sizes)
    floor = _LOW * height.nan_to_num(0, 0)
    stair, behind = (_size_at(vi, x, rows, share * edge) for share in (1, 1 - _WIDE))
    is_stair = (stair > 0) & (stair < floor) & (behind <= _LEVEL * stair)
    far = scaled(vi, x, rows, FURTHER)
    is_tail = rows & is_stair & has_room(x, far) & (vi.operator(far).abs() < floor)
    return Tails(is_tail * edge * x, floor.where(is_tail, 0))


def _sizes_outward(vi: VI, x: Tensor) -> list[Tensor]:
    """|F| after a short and a longer move of all unknowns. It is uneven, or a row like x - 2 y would stay zero."""
    direction = (entry_sizes(x) * probe_vectors(x, 1)[0]).copysign(x)
    return [vi.operator(vi.project(x + share * direction)).abs() for share in _NEAR]


def _size_at(vi: VI, x: Tensor, unknowns: Tensor, factors: Tensor | float) -> Tensor:
    return vi.operator(scaled(vi, x, unknowns, factors)).abs()
