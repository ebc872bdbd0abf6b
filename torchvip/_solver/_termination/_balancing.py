"""Strong rows beside weak ones, under one step. Their whole doubt would excuse any error in the weak rows."""

import torch
from torch import Tensor

from ..._linalg import quotient
from ...methods import VI

_MOST_ROUNDS = 30
_LONGEST = 1e4  # times the plain step, which is as short as the weak rows' share in the normal is small
_GROWTH = 10  # of the step in one round
_MARGIN = 4  # on what is left, which may reach the weak rows from all the others at once


def balanced(
    vi: VI, x: Tensor, v: Tensor, step: Tensor, centre: Tensor, room: Tensor, slack: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """v, P(v) and the doubt that is left in v, once its strong entries keep their own entries of P(v) at x.

    These are the ones with `room`, which they may take around `centre`. `slack` is the doubt in x itself.
    It is an ascent on a concave function, with the steps of Barzilai and Borwein (1988).
    """
    is_strong = room > 0
    slack = vi.norm(is_strong * slack)
    length = longest = torch.ones_like(slack)
    p = vi.prox(v, step)
    gap = is_strong * (x - p)
    best_v, best_p, least_gap = v, p, vi.norm(gap)
    for _ in range(_MOST_ROUNDS):
        move = (v + length * gap).clamp(centre - room, centre + room).where(is_strong, v) - v
        v = v + move
        p = vi.prox(v, step)
        last_gap, gap = gap, is_strong * (x - p)
        is_better = vi.norm(gap) < least_gap
        best_v, best_p = v.where(is_better, best_v), p.where(is_better, best_p)
        least_gap = vi.norm(gap).where(is_better, least_gap)
        secant = quotient(vi.dot(move, move), vi.dot(move, last_gap - gap), _LONGEST)
        length = secant.minimum(_GROWTH * length).clamp(1, _LONGEST)
        longest = longest.maximum(length.where(is_better, 1))
        if not (least_gap > slack / _MARGIN / longest).any():
            break
    left = _MARGIN * vi._structure.size**0.5 * least_gap.minimum(slack)  # a failure to balance excuses nothing
    return best_v, best_p, longest * (left + slack)
