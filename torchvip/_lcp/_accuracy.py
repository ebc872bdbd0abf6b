"""How nearly a point solves a complementarity problem, whatever the scale of each row and column."""

import math
from typing import NamedTuple

import torch

from .._linalg import Array, largest, total
from ._problem import Lcp

_EPS = 2.0**-52


class Limits(NamedTuple):
    """For answers in one dtype."""

    eps: float
    aim: float  # the backward error at which to stop
    accepted: float  # the one that still counts as solved
    floor: float  # a row's terms count as at least this share of the largest row's, whose rounding reaches it
    imbalance: float  # see `is_runaway`
    noise: float


LIMITS = {
    torch.float32: Limits(2.0**-23, 3e-7, 1e-6, 1e-7, 1e-4, 1e-2),
    torch.float64: Limits(_EPS, 1e-12, 1e-8, 1e-3, 1e-6, 1e-4),
}


def is_runaway(imbalance: Array, terms: Array, load: Array, limits: Limits) -> Array:
    """Whether a point is so far out that rounding, not balance, makes F small there.

    Each argument is a sum of forces times lengths, so no scaling of the unknowns changes the verdict: of the residual,
    of the terms that cancel in it, and of the constant part of F that they are meant to balance.
    """
    return (load > 0) & ((imbalance > limits.imbalance * load) | (limits.eps * terms > limits.noise * load))


def backward_error(problem: Lcp, w: Array, limits: Limits, slack: float = 0.0) -> Array:
    """The least relative change of each entry of K and c that makes w a solution (Oettli and Prager, 1964).

    It is infinite at a runaway point. `slack` is the relative error with which K w + c itself is known.
    """
    K, xp, size = problem.K, problem.K.xp, abs(w)
    force, terms = problem.force(w), K.magnitudes_times(size) + abs(problem.c)
    is_off = xp.where(force > 0, w > problem.lower, w < problem.upper)
    is_free = (w > problem.lower) & (w < problem.upper)
    residual = (abs(force) * is_off - slack * terms).clip(0)
    error = largest(residual / (terms + 1e-300))
    if not (error <= limits.aim).all():
        scale = K.equilibrated()[1]
        error = largest(residual / (terms + limits.floor * largest(terms * scale * is_free) / scale + 1e-300))
    moving = size * is_free
    load = total(moving * (abs(problem.c) + K.magnitudes_times(size - moving)))
    load = load + (load > 0) * _EPS * total(abs(problem.c)) * largest(size)  # x itself may be nothing but rounding
    is_lost = is_runaway(total(moving * residual), total(moving * terms), load, limits) | ~(error < math.inf)
    return xp.where(is_lost, math.inf, error)


def imbalance(problem: Lcp, w: Array) -> Array:
    """The norm of the forces that no bound takes up. It bounds the natural residual, to the rows' rounding."""
    force = problem.force(w)
    return total((force * problem.K.xp.where(force > 0, w > problem.lower, w < problem.upper)) ** 2) ** 0.5
