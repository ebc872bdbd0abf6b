"""How nearly a point solves a complementarity problem. Each row is judged beside its own terms, so no unit matters."""

import math
from typing import NamedTuple

import numpy as np
import torch

from .._linalg import TINY, Array, as_numpy, copied, largest, length, like_array, namespace
from ._problem import Lcp

_LEAST_LINK = 1e-4  # of a row's largest term: an unknown with a smaller term does not account for the row's size
_VOID = 256 * 2.0**-52  # of the largest constant in a connected problem: what sums in float64 may leave of a zero


class Limits(NamedTuple):
    """For answers in one dtype."""

    eps: float
    aim: float  # the backward error at which to stop
    settled: float  # under this one, a slow step shows rounding. Far from the origin a larger one may be a long way
    accepted: float  # the one that still counts as solved, once rounding has ended all progress
    stalled: float  # the same where F hides terms that cancel, as sigmoid(x) - 1/2 does
    imbalance: float  # the largest violation, as a share of the constants that a row balances
    noise: float  # the largest rounding error of its terms, as a share of those constants
    vanishing: float  # under this share of the largest size that it had, an unknown may be on its way to zero
    least_move: float = 1e-9  # of the constants: a tiny row counts only if its slope would move its unknown further


LIMITS = {
    torch.float32: Limits(
        eps=2.0**-23, aim=3e-7, settled=1e-6, accepted=1e-6, stalled=2e-5, imbalance=1e-4, noise=1e-2, vanishing=1e-4
    ),
    torch.float64: Limits(
        eps=2.0**-52, aim=1e-12, settled=1e-11, accepted=1e-8, stalled=1e-8, imbalance=1e-6, noise=1e-4, vanishing=1e-2
    ),
}


def least_sizes(peak: Array, limits: Limits) -> Array:
    """Below these, an unknown may be on its way to zero. They end a stage's steps, but no status rests on them."""
    return limits.vanishing * peak.clip(0, 1)


def violations(value: Array, w: Array, lower: Array, upper: Array) -> Array:
    """|K w + c|, where no bound takes it up."""
    return abs(value) * namespace(w).where(value > 0, w > lower, w < upper)


def kkt_residual(value: Array, w: Array, lower: Array, upper: Array) -> Array:
    """The norm of the violations. It bounds the natural residual, up to the rounding of the rows."""
    return length(violations(value, w, lower, upper))


def backward_error(
    problem: Lcp, w: Array, limits: Limits, sizes: Array | None = None, value: Array | None = None
) -> Array:
    """The least relative change of each entry of K and c that makes w a solution (Oettli and Prager, 1964):

        max over the rows of  violation / (|K| |w| + |c|)

    A row that is nothing but rounding counts as met. The error is infinite if rounding has drowned the constants.
    `sizes` may stand in for |w|, and `value` is K w + c if that is known.
    """
    value = problem.value(w) if value is None else value
    terms = problem.terms(w if sizes is None else sizes) + TINY
    errors = violations(value, w, problem.lower, problem.upper) / terms
    if not (errors <= limits.aim).all():
        errors = _without_void_rows(problem, w, terms, errors, limits)
    error = largest(errors)
    xp = namespace(w)
    error = xp.nan_to_num(error, nan=math.inf, posinf=math.inf)
    is_accepted = error <= limits.accepted
    if not is_accepted.any():
        return error
    is_tight = (abs(value) <= limits.accepted * terms) & is_accepted & (problem.c != 0)
    needed = xp.where(is_tight, (errors / limits.imbalance).clip(limits.eps / limits.noise), 0.0)
    if not (abs(problem.c) < needed * terms).any():
        return error
    return xp.where(_is_drowned(problem, w, terms, needed), math.inf, error)


def _constants(problem: Lcp, w: Array, is_free: Array) -> Array:
    """|c|, and the terms of the entries that are held at a bound."""
    return abs(problem.c) + problem.K.magnitudes_times(abs(w) * ~is_free)


def _without_void_rows(problem: Lcp, w: Array, terms: Array, errors: Array, limits: Limits) -> Array:
    """The rows' errors, but none where all terms are below the rounding of the constants that they are connected with.

    Such a row should be 0 = 0, and data like x + y = -1e-16 with x, y >= 0 cannot be met in any other sense. But a row
    whose own slope would move its unknown is weak, not void, and keeps its error.
    """
    scale = problem.K.equilibrated()[1]
    is_free = (w > problem.lower) & (w < problem.upper)
    scaled = scale * terms
    tight = scale * is_free * _constants(problem, w, is_free)
    is_void = (scaled <= _VOID * largest(tight).clip(1)) & (errors > limits.aim)
    # Only an item that this could make pass is worth the search of its graph.
    is_hopeful = is_void.any(1) & (largest(errors * ~is_void)[:, 0] <= limits.accepted)
    if not is_hopeful.any():
        return errors * ~is_void
    constants = _connected_constants(problem, tight, is_hopeful)
    slopes = _own_slopes(problem, scale + 0 * w)
    is_weak = (slopes > 0) & (errors * scaled / limits.least_move > constants * slopes)
    return errors * ~(is_void & (scaled <= _VOID * constants) & ~is_weak)


def _connected_constants(problem: Lcp, constants: Array, wanted: Array) -> Array:
    """For each row of the wanted items, the largest that it is connected with. Where there is none, one stands in."""
    found = namespace(constants).ones_like(constants) * largest(constants).clip(1)
    for item in np.flatnonzero(as_numpy(wanted)):
        rows, columns, values = problem.K.listed(int(item))
        own = _largest_connected(as_numpy(constants[item]), rows[values != 0], columns[values != 0])
        found[item] = like_array(np.where(own > 0, own, 1), constants)
    return found


def _own_slopes(problem: Lcp, scale: Array) -> Array:
    """The equilibrated diagonal. It is zero where the rest of M's row drowns it, as in a product of rounding errors."""
    of_unknowns = copied(scale)
    of_unknowns[:, problem.K.border :] = 0
    slopes = problem.K.diagonal() * scale
    return scale * slopes * (slopes >= _LEAST_LINK * problem.K.magnitudes_times(of_unknowns))


def _is_drowned(problem: Lcp, w: Array, terms: Array, needed: Array) -> Array:
    """Whether some row's constant is less than the `needed` share of its terms, and no other row explains their size.

    (1e17, -1e17) has no backward error for x + y = 1 and x + y = 2, but no constant calls for so large a point.
    """
    size = w.shape[1]
    is_free = (w > problem.lower) & (w < problem.upper)
    shares = _constants(problem, w, is_free) / terms
    # One step along the links explains nearly every row of a dense problem, and costs far less than its graph.
    is_explained = abs(w) * problem.K.transposed().magnitudes_times((shares >= largest(needed)) / terms) > _LEAST_LINK
    needed = needed * (problem.K.magnitudes_times(abs(w) * is_free * is_explained) < terms / 4)
    is_drowned = as_numpy((shares < needed).any(1))
    for item in np.flatnonzero(is_drowned):
        rows, columns, values = problem.K.listed(int(item))
        parts = abs(values) * as_numpy(abs(w[item]) * is_free[item])[columns]
        largest_parts = np.zeros(size)
        np.maximum.at(largest_parts, rows, parts)
        is_link = parts > _LEAST_LINK * largest_parts[rows]
        # The graph has a node for each row, and after them one for each unknown.
        nodes = np.r_[as_numpy(shares[item]), np.zeros(size)]
        # A multiplier may be too small to lead any row. The rows of its constraint's leading unknowns still bound it.
        in_constraint = is_link & (rows >= problem.K.border)
        np.maximum.at(nodes, size + rows[in_constraint], nodes[columns[in_constraint]])
        best = _largest_connected(nodes, rows[is_link], size + columns[is_link])
        is_drowned[item] = (best[:size] < as_numpy(needed[item])).any()
    return like_array(is_drowned[:, None], w)


def _largest_connected(values: np.ndarray, tails: np.ndarray, heads: np.ndarray) -> np.ndarray:
    """For each node of a graph with these edges, the largest value in its connected component."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    graph = sparse.coo_matrix((np.ones(len(tails)), (tails, heads)), (len(values), len(values)))
    count, labels = connected_components(graph, directed=False)
    largest_values = np.zeros(count)
    np.maximum.at(largest_values, labels, values)
    return largest_values[labels]
