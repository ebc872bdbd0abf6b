"""How nearly a point solves a complementarity problem, whatever the scale of each row and column."""

import math
from typing import NamedTuple

import torch

from .._linalg import TINY, Array, largest, length, namespace, total
from ._problem import Lcp

_EPS = 2.0**-52


class Limits(NamedTuple):
    """For answers in one dtype."""

    eps: float
    aim: float  # the backward error at which to stop
    accepted: float  # the one that still counts as solved
    floor: float  # a row's terms count as at least this share of the largest row's, whose rounding reaches it
    imbalance: float  # the largest residual, as a share of F's constant part
    noise: float  # the largest rounding error of F's terms, as a share of that part


LIMITS = {
    torch.float32: Limits(eps=2.0**-23, aim=3e-7, accepted=1e-6, floor=1e-7, imbalance=1e-4, noise=1e-2),
    torch.float64: Limits(eps=_EPS, aim=1e-12, accepted=1e-8, floor=1e-3, imbalance=1e-6, noise=1e-4),
}


def is_runaway(residual: Array, terms: Array, constant: Array, limits: Limits) -> Array:
    """Whether a point is so far out that rounding, not balance, makes F small there.

    The arguments are the residual, the terms that cancel in it, and the constant part of F that they are meant to
    balance. Each is summed with the weights |x|, so no scaling of the unknowns changes the verdict.
    """
    is_unbalanced = residual > limits.imbalance * constant
    is_drowned = limits.eps * terms > limits.noise * constant
    return (constant > 0) & (is_unbalanced | is_drowned)


def violations(value: Array, w: Array, lower: Array, upper: Array) -> Array:
    """|K w + c|, where no bound takes it up."""
    return abs(value) * namespace(w).where(value > 0, w > lower, w < upper)


def backward_error(problem: Lcp, w: Array, limits: Limits, slack: float = 0.0) -> Array:
    """The least relative change of each entry of K and c that makes w a solution (Oettli and Prager, 1964).

    It is infinite at a runaway point. `slack` is the relative error with which K w + c itself is known.
    """
    K = problem.K
    terms = problem.terms(w)
    residual = (violations(problem.value(w), w, problem.lower, problem.upper) - slack * terms).clip(0)
    is_free = (w > problem.lower) & (w < problem.upper)
    error = largest(residual / (terms + TINY))
    if not (error <= limits.aim).all():
        scale = K.equilibrated()[1]
        floor = limits.floor * largest(terms * scale * is_free) / scale
        error = largest(residual / (terms + floor + TINY))

    size = abs(w)
    weights = size * is_free
    constants = abs(problem.c) + K.magnitudes_times(size - weights) * is_free
    constant = total(weights * constants)
    constant = constant + (constant > 0) * _EPS * total(abs(problem.c)) * largest(size)  # x may be only rounding
    is_lost = is_runaway(total(weights * residual), total(weights * terms), constant, limits)
    # Along a ray of solutions the weights hide the other rows, whose constants its rounding may have drowned.
    is_drowned = (constant > 0) & (limits.eps * largest(terms * is_free) > limits.noise * largest(constants))
    if is_drowned.any():
        scale = K.equilibrated()[1]
        is_drowned = is_drowned & (
            limits.eps * largest(scale * terms * is_free) > limits.noise * largest(scale * constants)
        )
    return namespace(w).where(is_lost | is_drowned | ~(error < math.inf), math.inf, error)


def kkt_residual(value: Array, w: Array, lower: Array, upper: Array) -> Array:
    """The norm of the violations. It bounds the natural residual, up to the rounding of the rows."""
    is_violated = ((value > 0) & (w > lower)) | ((value < 0) & (w < upper))
    return length(value * is_violated)
