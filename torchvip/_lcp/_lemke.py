"""Lemke's complementary pivoting (1965) on a box, from any start (Talman and Van der Heyden, 1983).

It follows the piecewise linear path of the solutions of

    0 in K w + c + t r sign(w - start) + N(w)

from a large t, where w = start, to t = 0. N is the box's normal cone, and r > 0 the covering vector. From the origin of
an orthant this is Lemke's own path. K need not be monotone: the path reaches a solution if the box is bounded, or if K
is copositive-plus and the problem feasible. It runs on the host.
"""

import math
from typing import NamedTuple

import numpy as np

from .._core import is_late

# Along the path each entry lies in one of five cells, numbered upwards. It is free in the odd ones.
_AT_LOWER, _BELOW_START, _AT_START, _ABOVE_START, _AT_UPPER = range(-2, 3)
_PIVOTS_PER_ENTRY = 10
_MOST_EXTRA_PIVOTS = 100
_LEAST_RATE = 1e-11  # of the direction's largest entry: a slower approach to a cell's end is rounding


class _Data(NamedTuple):
    K: np.ndarray  # (items, n, n)
    c: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray
    cover: np.ndarray


class _Path(NamedTuple):
    point: np.ndarray  # (items, n + 1): w, then t
    cells: np.ndarray
    inverse: np.ndarray  # of the basis: one equation for each entry, and last the variable that drives the path
    sense: np.ndarray  # (items,): whether that variable rises or falls


def lemke(
    K: np.ndarray, c: np.ndarray, lower: np.ndarray, upper: np.ndarray, start: np.ndarray, cover: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The path's end, and for each item whether that is at t = 0. `cover` must be generic, which rules out ties."""
    items, n = c.shape
    data = _Data(np.broadcast_to(K, (items, n, n)), c, lower, upper, start, cover)
    t = 2 * (abs(_times(data.K, start) + c) / cover).max(1, keepdims=True)
    inverse = np.tile(np.eye(n + 1), (items, 1, 1))
    path = _Path(np.concatenate([start, t], 1), np.zeros((items, n), int), inverse, -np.ones(items))
    answer = start.copy()
    is_solved = np.zeros(items, bool)
    places = np.arange(items)
    for _ in range(_PIVOTS_PER_ENTRY * n + _MOST_EXTRA_PIVOTS):
        direction = path.sense[:, None] * path.inverse[:, :, n]
        step, event = _ratio_test(data, path, direction)
        path = path._replace(point=path.point + step[:, None] * direction)
        has_arrived = (event == 2 * n) & (step < math.inf)
        active = ~has_arrived & (step < math.inf)  # an infinite step is a secondary ray
        if not active.all():
            answer[places[has_arrived]] = _held(data, path)[has_arrived]
            is_solved[places[has_arrived]] = True
            data = _Data(*(part[active] for part in data))
            path = _Path(*(part[active] for part in path))
            places = places[active]
        if len(places) == 0 or is_late():
            break
        path = _pivoted(data, path, event[active])
    return answer, is_solved


def _times(K: np.ndarray, w: np.ndarray) -> np.ndarray:
    return (K @ w[:, :, None])[:, :, 0]


def _held(data: _Data, path: _Path) -> np.ndarray:
    """w, without the rounding errors of the entries that are not free."""
    w = path.point[:, :-1]
    return np.choose(path.cells - _AT_LOWER, [data.lower, w, data.start, w, data.upper])


def _ratio_test(data: _Data, path: _Path, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The step to the first event: entry j leaves its cell downwards (j) or upwards (n + j), or t reaches 0 (2 n)."""
    cells = path.cells
    w, t = np.split(path.point, [-1], 1)
    dw, dt = np.split(direction, [-1], 1)
    value = _times(data.K, w) + data.c
    change = _times(data.K, dw)
    is_free = cells % 2 == 1
    cover_below = np.sign(cells - 1) * data.cover
    cover_above = np.sign(cells + 1) * data.cover

    floor = np.where(cells < _AT_START, data.lower, data.start)
    ceiling = np.where(cells < _AT_START, data.start, data.upper)
    room_below = np.where(is_free, w - floor, -value - t * cover_below)
    room_above = np.where(is_free, ceiling - w, value + t * cover_above)
    rate_below = np.where(is_free, -dw, change + dt * cover_below)
    rate_above = np.where(is_free, dw, -change - dt * cover_above)
    rate_below[(cells == _AT_LOWER) | ((cells == _AT_START) & (data.start <= data.lower))] = 0
    rate_above[(cells == _AT_UPPER) | ((cells == _AT_START) & (data.start >= data.upper))] = 0

    room = np.concatenate([room_below, room_above, t], 1)
    rate = np.concatenate([rate_below, rate_above, -dt], 1)
    is_closing = rate > _LEAST_RATE * abs(direction).max(1, keepdims=True)
    steps = np.where(is_closing, np.maximum(room, 0) / rate, math.inf)
    steps[:, -1] *= 1 - 1e-9  # a degenerate solution ties with the end
    return steps.min(1), steps.argmin(1)


def _pivoted(data: _Data, path: _Path, event: np.ndarray) -> _Path:
    """The entry moves to the next cell. That cell's equation enters the basis, and the old one drives the path."""
    items, n = path.cells.shape
    item = np.arange(items)
    entry = event % n
    sense = np.where(event < n, -1, 1)
    cells = path.cells.copy()
    cells[item, entry] += sense
    cell = cells[item, entry]

    # Both forms rise with the cell's number: w_j for an entry that is held, and -(K w + t r sign)_j for a free one.
    is_free = cell % 2 == 1
    equation = np.concatenate([data.K[item, entry], (cell * data.cover[item, entry])[:, None]], 1)
    equation *= -1.0 * is_free[:, None]
    equation[item, entry] += ~is_free

    row = (equation[:, None] @ path.inverse)[:, 0]
    column = path.inverse[:, :, n] / row[:, n:]
    inverse = path.inverse - column[:, :, None] * row[:, None]
    inverse[:, :, n] = inverse[item, :, entry]
    inverse[item, :, entry] = column
    return _Path(path.point, cells, inverse, sense)
