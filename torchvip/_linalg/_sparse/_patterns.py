"""A sparse matrix from a few of its products: the pattern once, and then the values by colouring."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Product: TypeAlias = Callable[[np.ndarray], np.ndarray]  # v -> B v, for a square matrix B

# Primes, so that two columns that share a group under one of them do not under the next. A row can be read if some
# group holds only one of its unread entries, which limits rows to about 30 entries.
_GROUP_COUNTS = (1, 7, 11, 13, 17, 23, 31)
_MATCH = 0.4  # eps to this power is the relative error within which three products agree on one entry
_NOISE = 0.7  # and to this one, the share of a row's largest product that is rounding
_LEAST_READ = 0.02  # of the unread rows: if 11 groups or more read fewer, the matrix is dense


class Pattern(NamedTuple):
    """The places of a matrix's entries, and a colour for each column, so that no row has two of one colour."""

    rows: np.ndarray
    columns: np.ndarray
    colours: np.ndarray


def find_pattern(times: Product, size: int, eps: float) -> Pattern | None:
    """None if the matrix is not sparse. `eps` is the rounding error of the products.

    The columns are split into groups. Where a row has just one entry in a group, the products with the group's
    indicator and with its column numbers have that entry's column as their ratio, which a third product confirms.
    Entries that are known are subtracted, so that the next split reads more.
    """
    from scipy import sparse

    probe = np.random.default_rng(0).uniform(1, 2, size)
    whole = times(probe)
    known = sparse.csr_matrix((size, size))
    row_sizes = abs(whole)
    is_unread = whole != 0
    for count in _GROUP_COUNTS:
        found = [_lone_entries(times, known, probe, group, count, eps) for group in range(min(count, size))]
        rows, columns, values = map(np.concatenate, zip(*found, strict=True))
        known = known + sparse.csr_matrix((values, (rows, columns)), (size, size))
        row_sizes = np.maximum(row_sizes, abs(known) @ probe)
        was_unread = is_unread
        is_unread = ~(abs(whole - known @ probe) <= eps**_NOISE * row_sizes)
        if not is_unread.any():
            entries = known.tocoo()
            return Pattern(entries.row.astype(np.int64), entries.col.astype(np.int64), _coloured(known))
        if count > 7 and len(rows) < _LEAST_READ * was_unread.sum():
            break
    return None


def _lone_entries(
    times: Product, known: Any, probe: np.ndarray, group: int, count: int, eps: float
) -> tuple[np.ndarray, ...]:
    """The rows, columns and values of the unknown entries that are alone in their row of this group of columns."""
    members = np.arange(group, len(probe), count)
    products = []
    for weights in (1.0, np.arange(1.0, len(members) + 1), probe[members]):
        vector = np.zeros_like(probe)
        vector[members] = weights
        products.append(times(vector) - known @ vector)
    values, numbered, probed = products
    rows = np.flatnonzero(values)
    numbers = (numbered[rows] / values[rows]).round().clip(1, len(members))
    columns = members[np.nan_to_num(numbers, nan=1).astype(int) - 1]
    is_confirmed = abs(probed[rows] - values[rows] * probe[columns]) <= eps**_MATCH * abs(values[rows])
    return rows[is_confirmed], columns[is_confirmed], values[rows[is_confirmed]]


def _coloured(matrix: Any) -> np.ndarray:
    """Columns that share a row get different colours (Curtis, Powell and Reid, 1974)."""
    from pyamg.graph import vertex_coloring
    from scipy import sparse

    pattern = (matrix != 0).astype(np.float32)
    return vertex_coloring(sparse.csr_matrix(pattern.T @ pattern), "MIS")


def values_on(pattern: Pattern, times: Product, eps: float) -> np.ndarray | None:
    """The entries of a matrix, from one product for each colour. None if it has entries outside the pattern."""
    size = len(pattern.colours)
    products = np.stack([times((pattern.colours == colour) * 1.0) for colour in range(pattern.colours.max() + 1)])
    values = products[pattern.colours[pattern.columns], pattern.rows]
    probe = np.random.default_rng(0).uniform(1, 2, size)
    terms = values * probe[pattern.columns]
    error = times(probe) - np.bincount(pattern.rows, terms, size)
    if (abs(error) > eps**_MATCH * np.bincount(pattern.rows, abs(terms), size)).any():
        return None
    return values
