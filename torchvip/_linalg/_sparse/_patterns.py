"""A sparse matrix from a few of its products: the pattern, and then the values by colouring.

A row with many entries would need as many colours. Where the transposed product is at hand, such rows are read with it
instead (Coleman and Verma, 1998).
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._core import is_late
from .._limits import DENSEST_SPARSE, MOST_SPARSE_ENTRIES

Product: TypeAlias = Callable[[np.ndarray], np.ndarray]  # from vectors (count, size) to each B v (count, items, size)

_SPLIT = 4  # each round of the search cuts the blocks of columns into so many parts
_SPARE_GROUPS = 1.5  # groups of blocks for each that a row may touch: with fewer, too many empty blocks would stay
_SAMPLED_COLUMNS = 3
_ENTRIES_PER_STACK = 2**16  # of the vectors that are multiplied at once: more would leave the cache
_MISMATCH = 1e-3  # of a row's terms: a product that is further off shows an entry outside the pattern


class Part(NamedTuple):
    """The places of entries, and a colour for each column, so that no row has two of one colour.

    The entries are in the order of their columns' colours.
    """

    rows: np.ndarray
    columns: np.ndarray
    colours: np.ndarray  # -1 for a column without entries
    ends: np.ndarray  # of each colour's entries

    def values(self, times: Product) -> np.ndarray:
        """(items, entries)."""
        images = _images(times, self.colours, np.ones(len(self.colours)), len(self.ends))
        groups = np.split(self.rows, self.ends[:-1])
        return np.concatenate([image.take(rows, 1) for rows, image in zip(groups, images, strict=True)], 1)


class Pattern(NamedTuple):
    sparse_rows: Part
    dense_rows: Part  # as a part of the transposed matrix

    @property
    def rows(self) -> np.ndarray:
        return np.concatenate([self.sparse_rows.rows, self.dense_rows.columns])

    @property
    def columns(self) -> np.ndarray:
        return np.concatenate([self.sparse_rows.columns, self.dense_rows.rows])

    @property
    def products(self) -> int:
        """That it takes to read the values."""
        return sum(len(part.ends) for part in self)


def has_sparse_columns(times: Product, size: int) -> bool:
    columns = np.random.default_rng(0).choice(size, _SAMPLED_COLUMNS)
    return bool(times(1.0 * (np.arange(size) == columns[:, None])).any(1).mean(1).min() <= DENSEST_SPARSE)


def _images(times: Product, labels: np.ndarray, weights: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """For each label, the product with the weights of the columns that have it."""
    stack = max(_ENTRIES_PER_STACK // len(labels), 1)
    for first in range(0, count, stack):
        yield from times(weights * (labels == np.arange(first, min(first + stack, count))[:, None]))


def find_pattern(
    times: Product, transposed_times: Product | None, size: int, known: Pattern | None = None
) -> Pattern | None:
    """Of all the items together, with the `known` entries of its sparse rows. None if memory or time runs out."""
    found = _search(times, np.arange(size), size, may_skip=transposed_times is not None)
    if found is None:
        return None
    rows, columns, skipped = found
    if known is not None:
        old = known.sparse_rows
        places = np.union1d(rows * size + columns, (old.rows * size + old.columns)[~np.isin(old.rows, skipped)])
        rows, columns = np.divmod(places, size)
    sparse_rows = _coloured(rows, columns, size)
    if transposed_times is None or len(skipped) == 0:
        return Pattern(sparse_rows, _coloured(skipped, skipped, size))
    found = _search(transposed_times, skipped, size, may_skip=False)
    return None if found is None else Pattern(sparse_rows, _coloured(found[0], found[1], size))


def _search(times: Product, columns: np.ndarray, size: int, may_skip: bool) -> tuple[np.ndarray, ...] | None:
    """The rows and columns of the entries in these columns, and the rows that were skipped as dense.

    Each row starts with one block of all columns. A round splits every block, and one product with a group of blocks
    clears those rows of the group that come out as zero.
    """
    weights = np.random.default_rng(0).uniform(0.5, 1, size)  # so that no entries cancel
    rows = np.arange(size)
    blocks = np.zeros(size, np.int64)
    is_skipped = np.zeros(size, bool)
    widths = [_SPLIT**power for power in range(len(np.base_repr(len(columns) - 1, _SPLIT)))][::-1]
    groups = 0
    for last_width, width in itertools.pairwise([_SPLIT * widths[0], *widths, 1]):
        parts = last_width // width
        if may_skip:
            is_dense = _are_dense(np.bincount(rows, minlength=size))
            if is_dense.any():
                is_skipped |= is_dense
                rows, blocks = rows[~is_dense[rows]], blocks[~is_dense[rows]]
        if parts * len(rows) > MOST_SPARSE_ENTRIES or is_late():
            return None
        count = -(-len(columns) // width)
        if parts == 1 and groups == count:  # the last round only clears what the one before has left in doubt
            break
        # A prime that differs from the last round's keeps the strides of a grid from hiding the same blocks again.
        groups = min(_prime_from(int(_SPARE_GROUPS * parts * np.bincount(rows, minlength=1).max()), groups), count)
        labels = np.full(size, -1)
        labels[columns] = np.arange(len(columns)) // width % groups
        rows, blocks = _touched_parts(_images(times, labels, weights, groups), groups, rows, parts * blocks, parts)
        is_inside = blocks < count
        rows, blocks = rows[is_inside], blocks[is_inside]
    return rows, columns[blocks], np.flatnonzero(is_skipped)


def _touched_parts(
    images: Iterator[np.ndarray], groups: int, rows: np.ndarray, firsts: np.ndarray, parts: int
) -> tuple[np.ndarray, np.ndarray]:
    """Of each row's blocks `first` to `first + parts - 1`, those whose group's product is not zero in that row."""
    by_first = [(rows[places], firsts[places]) for places in _grouped(firsts % groups, groups)]
    found_rows = []
    found_blocks = []
    for group, image in enumerate(images):
        is_touched = np.asarray(image.any(0))
        for part in range(parts):
            own_rows, own_firsts = by_first[(group - part) % groups]
            kept = np.flatnonzero(is_touched[own_rows])
            found_rows.append(own_rows[kept])
            found_blocks.append(own_firsts[kept] + part)
    return np.concatenate(found_rows), np.concatenate(found_blocks)


def _are_dense(counts: np.ndarray) -> np.ndarray:
    """The rows that cost fewer products one by one than they would add to the next round."""
    descending = np.sort(counts)[::-1]
    costs = _SPARE_GROUPS * _SPLIT * descending + np.arange(len(counts))
    return counts > descending[costs.argmin()]


def _prime_from(least: int, other_than: int) -> int:
    return next(
        k for k in itertools.count(max(least, 2)) if k != other_than and all(k % d for d in range(2, int(k**0.5) + 1))
    )


def _grouped(labels: np.ndarray, count: int) -> list[np.ndarray]:
    """For each label, the places that have it."""
    order = labels.astype(np.min_scalar_type(count)).argsort(kind="stable")  # small integers are sorted in one pass
    return np.split(order, np.bincount(labels, minlength=count).cumsum()[:-1])


def _coloured(rows: np.ndarray, columns: np.ndarray, size: int) -> Part:
    """Each column in turn gets the first colour that none of its rows has (Curtis, Powell and Reid, 1974)."""
    colours = np.full(size, -1)
    own_rows = rows[columns.argsort(kind="stable")].tolist()
    ends = np.bincount(columns, minlength=size).cumsum().tolist()
    used = [0] * size  # each row's colours, as the bits of an integer
    for column, (start, end) in enumerate(itertools.pairwise([0, *ends])):
        if start == end:
            continue
        members = own_rows[start:end]
        taken = 0
        for row in members:
            taken |= used[row]
        first_free = ~taken & (taken + 1)
        for row in members:
            used[row] |= first_free
        colours[column] = first_free.bit_length() - 1
    own_colours = colours[columns]
    order = np.concatenate(_grouped(own_colours, colours.max() + 1))
    return Part(rows[order], columns[order], colours, np.bincount(own_colours).cumsum())


def values_on(pattern: Pattern, times: Product, transposed_times: Product | None) -> tuple[np.ndarray, bool]:
    """The entries (items, entries), and whether one more product shows that the matrix has no others."""
    size = len(pattern.sparse_rows.colours)
    probe = np.random.default_rng(0).uniform(0.5, 1, size)
    (image,) = times(probe[None])
    products = zip(pattern, (times, transposed_times), strict=True)
    values = np.concatenate([image[:, :0], *(part.values(by) for part, by in products if by and len(part.rows))], 1)
    rows = pattern.rows
    for terms, row_sums in zip(values * probe[pattern.columns], image, strict=True):
        if (abs(row_sums - np.bincount(rows, terms, size)) > _MISMATCH * np.bincount(rows, abs(terms), size)).any():
            return values, False
    return values, True
