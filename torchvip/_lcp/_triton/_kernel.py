"""Principal pivoting (Cottle and Dantzig, 1968) for v = K w + c on a box, with one program for each item.

Of each pair (w[i], v[i]) one is basic: w[i] if the entry is free, and v[i] if it is held. The tableau has the slopes of
the basic values in the others. An exchange within a pair is a rank-one update. All matrices are held transposed, so
that a thread has one entry of each vector, and the tableau stays in registers.

All unknowns are freed first. Then the worst constraint is driven to its limit, while no pair that is right turns wrong:
one that would is exchanged. So the wrong pairs get fewer, and without ties the method cannot cycle if M is strongly
monotone. For any other M it may end anywhere, which the caller's test shows.
"""

import math

import triton
import triton.language as tl
from triton.language import constexpr, tensor

_INFINITY = constexpr(math.inf)


@triton.jit
def _entry(vector: tensor, is_chosen: tensor) -> tensor:
    return tl.sum(tl.where(is_chosen, vector, 0.0), 0)


@triton.jit
def _column(tableau: tensor, is_chosen: tensor) -> tensor:
    return tl.sum(tl.where(is_chosen[:, None], tableau, 0.0), 0)


@triton.jit
def _exchanged(tableau: tensor, diagonal: tensor, is_pivot: tensor) -> tuple[tensor, tensor]:
    """The tableau and its diagonal, once the chosen pair has changed roles."""
    column = _column(tableau, is_pivot)
    row = tl.sum(tl.where(is_pivot[None, :], tableau, 0.0), 1)
    row = tl.where(is_pivot, -1.0, row)
    column = tl.where(is_pivot, 1.0, column) / _entry(column, is_pivot)
    kept = tl.where(is_pivot[:, None] | is_pivot[None, :], 0.0, tableau)
    return kept - row[:, None] * column[None, :], tl.where(is_pivot, 0.0, diagonal) - column * row


@triton.jit
def pivots(
    K: tensor,  # (1 or items, size, size). All arrays are contiguous, and the numbers in them are float64
    c: tensor,  # (items, size), like the next four
    lower: tensor,
    upper: tensor,
    point: tensor,  # gets w
    free: tensor,  # gets the face
    inverse: tensor,  # (items, size, size): gets that of K's free rows and the identity's others
    stride: int,  # between the items of K
    n: int,
    size: int,
    most_exchanges: int,
    PADDED: constexpr,  # the power of two that holds `size`
    DTYPE: constexpr,  # of the tableau
    ROUNDING: constexpr,  # of the largest size that a slope or a value has had: anything less may be zero
) -> None:
    item = tl.program_id(0).to(tl.int64)
    i = tl.arange(0, PADDED)
    is_used = i < size
    entries = item * size + i
    block = i[:, None] * size + i[None, :]
    is_in_block = is_used[:, None] & is_used[None, :]
    tableau = tl.load(K + item * stride + block, is_in_block, 0.0).to(DTYPE)
    diagonal = tl.load(K + item * stride + i * size + i, is_used, 0.0).to(DTYPE)
    basic = tl.load(c + entries, is_used, 0.0).to(DTYPE)
    low = tl.load(lower + entries, is_used, 0.0).to(DTYPE)  # the padding is fixed at zero, so it is never wrong
    high = tl.load(upper + entries, is_used, 0.0).to(DTYPE)
    other = tl.zeros([PADDED], DTYPE)

    freed = 0
    while freed < n:
        is_next = i == freed
        tableau, diagonal = _exchanged(tableau, diagonal, is_next)
        basic = tl.where(is_next, 0.0, basic) - _entry(basic, is_next) * _column(tableau, is_next)
        freed += 1
    is_free = i < n
    first_diagonal = tl.abs(diagonal)
    peak = tl.abs(basic)

    is_driven = i < 0
    left = most_exchanges
    while left > 0:
        least = tl.where(is_free, low, tl.where(other >= high, -_INFINITY, 0.0))
        most = tl.where(is_free, high, tl.where(other <= low, _INFINITY, 0.0))
        target = tl.minimum(tl.maximum(basic, least), most)
        gap = target - basic
        # The slack of a constraint that depends on the active ones has no pivot.
        is_slack = is_free == (i < n)
        has_pivot = diagonal > tl.where(is_slack, ROUNDING * first_diagonal, 0.0)
        is_wrong = is_driven | (tl.abs(gap) > tl.where(has_pivot, 0.0, ROUNDING * peak))
        urgency = tl.where(is_wrong, tl.abs(gap) / tl.sqrt(first_diagonal), -1.0)
        is_driven = (i == tl.argmax(tl.where(is_driven, _INFINITY, urgency), 0)) & is_wrong

        sign = tl.where(_entry(gap, is_driven) < 0, -1.0, 1.0)
        rates = sign * _column(tableau, is_driven)
        limit = tl.where(is_driven, target, tl.where(rates > 0, most, least))
        can_block = has_pivot & (rates != 0) & (is_wrong == is_driven)
        lengths = tl.where(can_block, tl.maximum((limit - basic) / rates, 0.0), _INFINITY)
        length = tl.min(lengths, 0)
        if length < _INFINITY:
            is_pivot = i == tl.argmin(lengths, 0)
            basic += length * rates
            other += tl.where(is_driven, sign * length, 0.0)
            peak = tl.where(is_slack, tl.maximum(peak, tl.abs(basic)), peak)
            basic, other = tl.where(is_pivot, other, basic), tl.where(is_pivot, limit, other)
            tableau, diagonal = _exchanged(tableau, diagonal, is_pivot)
            is_free = is_free != is_pivot
            is_driven = is_driven & (is_pivot == 0)
            left -= 1
        else:  # nothing is wrong, or nothing can mend it
            left *= 0

    held = tl.where(other <= low, tl.load(lower + entries, is_used), other)
    held = tl.where(other >= high, tl.load(upper + entries, is_used), held)
    tl.store(point + entries, tl.where(is_free, basic, held), is_used)
    tl.store(free + entries, is_free, is_used)
    identity = tl.where(i[:, None] == i[None, :], 1.0, 0.0)
    tl.store(inverse + item * size * size + block, tl.where(is_free[None, :], tableau, identity), is_in_block)
