# cython: language_level=3, boundscheck=False, wraparound=False, initializedcheck=False, cdivision=True
"""The kernels. Each works on the items from `first` to `last`, with K = [M A'; -A 0] stored by rows."""

from libc.math cimport INFINITY, exp2, fabs, isfinite, log2, rint, sqrt
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

cdef extern from *:
    """
    /* The row operation that takes most of the time, in a second version for processors with AVX2. */
    #if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
    __attribute__((target_clones("avx2", "default")))
    #endif
    static void eliminate(double *lu, const Py_ssize_t *order, Py_ssize_t k, Py_ssize_t count) {
        const double *__restrict source = lu + order[k] * count;
        const double inverse = 1 / source[k];
        for (Py_ssize_t i = k + 1; i < count; i++) {
            double *__restrict row = lu + order[i] * count;
            if (row[k] == 0) continue;  /* as most are, in a sparse matrix */
            const double multiple = row[k] *= inverse;
            for (Py_ssize_t j = k + 1; j < count; j++) row[j] -= multiple * source[j];
        }
    }
    """
    void eliminate(double *lu, const Py_ssize_t *order, Py_ssize_t k, Py_ssize_t count) noexcept nogil

cdef enum:
    AT_LOWER = -1
    FREE = 0
    AT_UPPER = 1
    SETBACKS = 3  # rounds without fewer wrong signs, after which only one entry is swapped
    LEAST_ROUNDS = 25
    MOST_ROUNDS = 500
    MOST_REFINEMENTS = 4
    MOST_INTERIOR_STEPS = 50
    RUIZ_ROUNDS = 10  # this and the next three are those of the tensor path

cdef double VOID = 256 * 2.0 ** -52
cdef double LEAST_LINK = 1e-4
cdef double ACTIVE = 1e-6
cdef double WORK_ALLOWED = 2e7  # in size^3, beyond the least rounds: about what the interior-point method would cost
cdef double CONSTRAINT_WEIGHT = 2.0 ** 20  # as in the tensor path
cdef double LEAST_PIVOT = 1e-14  # of the pivot's row as it was given: a smaller one is likely rounding
cdef double SHIFT = 1e-9  # of each row's largest entry, added to the diagonal of a singular face
cdef double SIGN_TOLERANCE = 1e-14  # of a multiplier's terms
cdef double NEEDS_NO_REFINEMENT = 2e-14  # a backward error
cdef double TO_BOUNDARY = 0.995
cdef double NEAR = 1e-10  # of the first gap and residual: from here on the interior-point method's face is mostly right
cdef double ROUNDING = 1e-15
cdef double TINY = 1e-300

cdef struct Limits:
    double eps, aim, accepted, imbalance, noise, least_move

cdef struct Work:
    # One item's problem, and room to solve it.
    Py_ssize_t n, size, count  # the unknowns, with the rows, and the free entries
    double least_pivot  # of the pivot's row as it was given
    bint has_shifted  # whether some face counted as singular
    double *K
    double *c
    double *lower
    double *upper
    double *w
    double *start
    double *value  # K w + c
    double *residual  # its size, where no bound takes it up
    double *terms  # |K| |w| + |c|
    double *sizes  # of the free entries
    double *shares  # of the constants in each row's terms, or in those of a row that is linked to it
    double *scale
    double *lu  # (count, count)
    double *weights  # of the rows of the free block
    double *right
    double *barrier  # added to the diagonal, by the interior-point method
    double *t  # its slacks, first of the lower bounds and then of the upper ones
    double *z  # and their multipliers
    double *dt
    double *dz
    Py_ssize_t *face
    Py_ssize_t *next_face
    Py_ssize_t *places  # of the free entries
    Py_ssize_t *order  # of the pivots


cdef int allocate(Work *p, Py_ssize_t n, Py_ssize_t m) except -1:
    cdef Py_ssize_t size = n + m
    p.least_pivot = LEAST_PIVOT
    p.n = n
    p.size = size
    p.K = <double *> malloc((2 * size + 22) * size * sizeof(double) + 4 * size * sizeof(Py_ssize_t))
    if p.K == NULL:
        raise MemoryError()
    p.lu = p.K + size * size
    p.c = p.lu + size * size
    p.lower = p.c + size
    p.upper = p.lower + size
    p.w = p.upper + size
    p.start = p.w + size
    p.value = p.start + size
    p.residual = p.value + size
    p.terms = p.residual + size
    p.sizes = p.terms + size
    p.shares = p.sizes + size
    p.scale = p.shares + size
    p.weights = p.scale + size
    p.right = p.weights + size
    p.barrier = p.right + size
    p.t = p.barrier + size
    p.z = p.t + 2 * size
    p.dt = p.z + 2 * size
    p.dz = p.dt + 2 * size
    p.face = <Py_ssize_t *> (p.dz + 2 * size)
    p.next_face = p.face + size
    p.places = p.next_face + size
    p.order = p.places + size
    return 0


cdef Limits as_limits(limits):
    return Limits(limits.eps, limits.aim, limits.accepted, limits.imbalance, limits.noise, limits.least_move)


cdef void assemble(
    Work *p, const double[:, :, :] M, const double[:, :, :] A, Py_ssize_t item, Py_ssize_t first, bint is_transposed
) noexcept nogil:
    """K or its transpose. A matrix that all items share is assembled once."""
    cdef Py_ssize_t i, j, n = p.n, size = p.size
    cdef Py_ssize_t of_M = item % M.shape[0], of_A = item % A.shape[0]
    cdef double sign = -1 if is_transposed else 1
    if item == first or M.shape[0] > 1:
        for i in range(n):
            if is_transposed or M.strides[2] != sizeof(double):
                for j in range(n):
                    p.K[i * size + j] = M[of_M, j, i] if is_transposed else M[of_M, i, j]
            else:
                memcpy(p.K + i * size, &M[of_M, i, 0], n * sizeof(double))
    if item == first or A.shape[0] > 1:
        for i in range(n, size):
            for j in range(n):
                p.K[j * size + i] = sign * A[of_A, i - n, j]
                p.K[i * size + j] = -sign * A[of_A, i - n, j]
            for j in range(n, size):
                p.K[i * size + j] = 0


cdef inline void copy_row(double *target, const double[:, :] source, Py_ssize_t item) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(source.shape[1]):
        target[i] = source[item, i]


cdef inline double dot(const double *a, const double *b, Py_ssize_t size) noexcept nogil:
    """Four sums, because a compiler may not reorder a single one."""
    cdef Py_ssize_t i
    cdef double s0 = 0, s1 = 0, s2 = 0, s3 = 0
    for i in range(0, size - 3, 4):
        s0 += a[i] * b[i]
        s1 += a[i + 1] * b[i + 1]
        s2 += a[i + 2] * b[i + 2]
        s3 += a[i + 3] * b[i + 3]
    for i in range(size - size % 4, size):
        s0 += a[i] * b[i]
    return (s0 + s2) + (s1 + s3)


cdef inline double absolute_dot(const double *a, const double *b, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    cdef double s0 = 0, s1 = 0, s2 = 0, s3 = 0
    for i in range(0, size - 3, 4):
        s0 += fabs(a[i] * b[i])
        s1 += fabs(a[i + 1] * b[i + 1])
        s2 += fabs(a[i + 2] * b[i + 2])
        s3 += fabs(a[i + 3] * b[i + 3])
    for i in range(size - size % 4, size):
        s0 += fabs(a[i] * b[i])
    return (s0 + s2) + (s1 + s3)


cdef inline double largest_size(const double *a, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    cdef double m0 = 0, m1 = 0, m2 = 0, m3 = 0
    for i in range(0, size - 3, 4):
        m0 = max(m0, fabs(a[i]))
        m1 = max(m1, fabs(a[i + 1]))
        m2 = max(m2, fabs(a[i + 2]))
        m3 = max(m3, fabs(a[i + 3]))
    for i in range(size - size % 4, size):
        m0 = max(m0, fabs(a[i]))
    return max(m0, m1, m2, m3)


cdef inline double value_of(Work *p, Py_ssize_t i) noexcept nogil:
    return dot(p.K + i * p.size, p.w, p.size) + p.c[i]


cdef inline double terms_of(Work *p, Py_ssize_t i) noexcept nogil:
    return absolute_dot(p.K + i * p.size, p.w, p.size) + fabs(p.c[i])


# The free block's factors


cdef bint factor(Work *p, double shift, bint has_barrier=False) noexcept nogil:
    """LU of the free block, with each row scaled and partial pivoting. False if it is singular."""
    cdef Py_ssize_t i, j, k, best, count = 0
    cdef double peak, multiple
    cdef double *row
    cdef double *source
    for i in range(p.size):
        if p.face[i] == FREE:
            p.places[count] = i
            count += 1
    p.count = count

    for i in range(count):
        row = p.lu + i * count
        source = p.K + p.places[i] * p.size
        for j in range(count):
            row[j] = source[p.places[j]]
        if has_barrier:
            row[i] += p.barrier[p.places[i]]
        peak = largest_size(row, count)
        if peak == 0:
            peak = 1
        row[i] += shift * peak
        p.weights[i] = (CONSTRAINT_WEIGHT if p.places[i] >= p.n and not has_barrier else 1) / peak
        p.order[i] = i

    # The rows stay where they are, and `order` lists them.
    for k in range(count):
        best = k
        peak = 0
        for i in range(k, count):
            multiple = fabs(p.lu[p.order[i] * count + k]) * p.weights[p.order[i]]
            if multiple > peak and multiple > least_pivot(p, p.order[i], shift):
                peak = multiple
                best = i
        if peak == 0:
            return False
        p.order[k], p.order[best] = p.order[best], p.order[k]
        eliminate(p.lu, p.order, k, count)
    return True


cdef inline double least_pivot(Work *p, Py_ssize_t row, double shift) noexcept nogil:
    if shift > 0:
        return 0
    return p.least_pivot * (CONSTRAINT_WEIGHT if p.places[row] >= p.n else 1)


cdef void substitute(Work *p, const double *side) noexcept nogil:
    """Solves with the factors for the free entries of `side`. The answer is in `right`, in the order of `places`."""
    cdef Py_ssize_t k, count = p.count
    cdef double *row
    for k in range(count):
        row = p.lu + p.order[k] * count
        p.right[k] = side[p.places[p.order[k]]] - dot(row, p.right, k)
    for k in range(count - 1, -1, -1):
        row = p.lu + p.order[k] * count
        p.right[k] = (p.right[k] - dot(row + k + 1, p.right + k + 1, count - k - 1)) / row[k]


cdef void newton_step(Work *p) noexcept nogil:
    """Moves the free entries so that their values vanish."""
    cdef Py_ssize_t k
    for k in range(p.count):
        p.value[p.places[k]] = value_of(p, p.places[k])
    substitute(p, p.value)
    for k in range(p.count):
        p.w[p.places[k]] -= p.right[k]


# The backward error, as `_accuracy.backward_error` defines it


cdef inline bint is_inside(Work *p, Py_ssize_t i) noexcept nogil:
    return p.lower[i] < p.w[i] < p.upper[i]


cdef double plain_error(Work *p, const double *sizes) noexcept nogil:
    """Without the test for drowned constants. It fills `value`, `residual` and `terms`."""
    cdef Py_ssize_t i
    cdef double value, error = 0
    for i in range(p.size):
        value = value_of(p, i)
        if not isfinite(value):
            return INFINITY
        p.value[i] = value
        p.terms[i] = absolute_dot(p.K + i * p.size, sizes, p.size) + fabs(p.c[i]) + TINY
        p.residual[i] = fabs(value) if (p.w[i] > p.lower[i] if value > 0 else p.w[i] < p.upper[i]) else 0
        error = max(error, p.residual[i] / p.terms[i])
    return error


cdef double error_of(Work *p, Limits *limits, const double *sizes) noexcept nogil:
    cdef double error = plain_error(p, sizes)
    if limits.aim < error < INFINITY:
        error = without_void_rows(p, limits, error)
    return INFINITY if error <= limits.accepted and is_drowned(p, limits) else error


cdef inline double raise_peaks(
    double *peaks, double *scaled, const double *row, const double *scale, double own_scale, Py_ssize_t size
) noexcept nogil:
    """The columns' peaks take in one scaled row, whose own is returned. Apart, the two loops are vectorised."""
    cdef Py_ssize_t j
    for j in range(size):
        scaled[j] = fabs(row[j]) * own_scale * scale[j]
        peaks[j] = max(peaks[j], scaled[j])
    return largest_size(scaled, size)


cdef void equilibrate(Work *p) noexcept nogil:
    cdef Py_ssize_t i, _, size = p.size
    cdef double peak
    cdef bint is_unbalanced
    for i in range(size):
        p.scale[i] = 1
    for _ in range(RUIZ_ROUNDS):
        for i in range(size):
            p.right[i] = 0
        for i in range(size):
            peak = raise_peaks(p.right, p.sizes, p.K + i * size, p.scale, p.scale[i], size)
            p.right[i] = max(p.right[i], peak)
        is_unbalanced = False
        for i in range(size):
            if p.right[i] == 0:
                p.right[i] = 1
            is_unbalanced |= p.right[i] > 2 or p.right[i] < 0.5
        if not is_unbalanced:
            break
        for i in range(size):
            p.scale[i] /= sqrt(p.right[i])
    for i in range(size):
        p.scale[i] = exp2(rint(log2(p.scale[i])))


cdef void find_constants(Work *p) noexcept nogil:
    """Puts |c| and the terms of the held entries into `shares`, and leaves those entries in `right`."""
    cdef Py_ssize_t i
    for i in range(p.size):
        p.right[i] = 0 if is_inside(p, i) else p.w[i]
    for i in range(p.size):
        p.shares[i] = fabs(p.c[i]) + absolute_dot(p.K + i * p.size, p.right, p.size)


cdef bint is_weak(Work *p, Limits *limits, Py_ssize_t i, double constant) noexcept nogil:
    """Whether a void row's own slope would move its unknown."""
    cdef double slope = p.K[i * p.size + i] * p.scale[i]
    if slope <= 0 or p.residual[i] / limits.least_move <= constant * slope:
        return False
    return slope >= LEAST_LINK * absolute_dot(p.K + i * p.size, p.scale, p.n)


cdef double without_void_rows(Work *p, Limits *limits, double error) noexcept nogil:
    """The largest constant spreads along the entries of K, until no row is left that it makes void."""
    cdef Py_ssize_t i, j, size = p.size
    cdef double constant
    cdef bint has_spread = True
    equilibrate(p)
    find_constants(p)
    for i in range(size):
        p.right[i] = p.shares[i] * p.scale[i] if is_inside(p, i) else 0
    while has_spread and error > limits.aim:
        has_spread = False
        for i in range(size):
            for j in range(size):
                if p.K[i * size + j] != 0 and p.right[i] != p.right[j]:
                    p.right[i] = p.right[j] = max(p.right[i], p.right[j])
                    has_spread = True
        error = 0
        for i in range(size):
            constant = p.right[i] if has_spread or p.right[i] > 0 else 1
            if p.terms[i] * p.scale[i] <= VOID * constant and not is_weak(p, limits, i, constant):
                p.residual[i] = 0
            error = max(error, p.residual[i] / p.terms[i])
    return error


cdef bint lacks_share(Work *p, Limits *limits) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(p.size):
        if p.c[i] != 0 and fabs(p.value[i]) <= limits.accepted * p.terms[i]:
            if p.shares[i] < max(p.residual[i] / p.terms[i] / limits.imbalance, limits.eps / limits.noise):
                return True
    return False


cdef double least_link(Work *p, const double *row) noexcept nogil:
    """The term above which an unknown leads the row."""
    cdef Py_ssize_t j
    cdef double peak = 0
    for j in range(p.size):
        peak = max(peak, fabs(row[j]) * p.sizes[j])
    return LEAST_LINK * peak


cdef bint is_drowned(Work *p, Limits *limits) noexcept nogil:
    """The best share spreads from rows to their leading unknowns, and from these to other rows."""
    cdef Py_ssize_t i, j, size = p.size
    cdef double least, share
    cdef double *row
    cdef bint has_spread = True
    for i in range(size):
        p.shares[i] = fabs(p.c[i]) / p.terms[i]
    if not lacks_share(p, limits):
        return False
    find_constants(p)
    for j in range(size):
        p.shares[j] /= p.terms[j]
        p.sizes[j] = fabs(p.w[j] - p.right[j])
        p.right[j] = 0  # from here on, the unknown's share
    for i in range(p.n, size):  # a multiplier starts with that of the rows of its constraint's leading unknowns
        row = p.K + i * size
        least = least_link(p, row)
        for j in range(p.n):
            if fabs(row[j]) * p.sizes[j] > least:
                p.right[i] = max(p.right[i], p.shares[j])
    while has_spread and lacks_share(p, limits):
        has_spread = False
        for i in range(size):
            row = p.K + i * size
            least = least_link(p, row)
            share = p.shares[i]
            for j in range(size):
                if p.right[j] > share and fabs(row[j]) * p.sizes[j] > least:
                    share = p.right[j]
            p.shares[i] = share
            for j in range(size):
                if p.right[j] < share and fabs(row[j]) * p.sizes[j] > least:
                    p.right[j] = share
                    has_spread = True
    return lacks_share(p, limits)


# Block principal pivoting


cdef void clip(Work *p) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(p.size):
        p.w[i] = min(max(p.w[i], p.lower[i]), p.upper[i]) if isfinite(p.w[i]) else min(max(0, p.lower[i]), p.upper[i])


cdef inline bint is_active(Work *p, Py_ssize_t i) noexcept nogil:
    return fabs(value_of(p, i)) < ACTIVE * terms_of(p, i)


cdef void choose_first_face(Work *p, bint is_warm) noexcept nogil:
    """As `_active_set.first_face`, unless the start is warm."""
    cdef Py_ssize_t i
    cdef double guess
    cdef bint is_corner = not is_warm and p.size > p.n
    for i in range(p.n):
        is_corner &= not is_inside(p, i)
    for i in range(p.size):
        guess = p.w[i]
        if not is_warm and p.size == p.n:
            guess -= value_of(p, i) / max(fabs(p.K[i * p.size + i]), 1e-100)
        if is_corner and i < p.n and p.lower[i] < p.upper[i]:
            p.face[i] = FREE
        elif not is_warm and i >= p.n and guess == p.lower[i] < p.upper[i] and is_active(p, i):
            p.face[i] = FREE
        elif guess <= p.lower[i] or p.lower[i] == p.upper[i]:
            p.face[i] = AT_LOWER
        else:
            p.face[i] = AT_UPPER if guess >= p.upper[i] else FREE


cdef inline Py_ssize_t wanted_side(Work *p, Py_ssize_t i) noexcept nogil:
    """Where entry i belongs, by the signs of its slack and its multiplier."""
    cdef double multiplier
    if p.face[i] == FREE:
        if p.w[i] < p.lower[i]:
            return AT_LOWER
        return AT_UPPER if p.w[i] > p.upper[i] else FREE
    if p.lower[i] == p.upper[i]:
        return p.face[i]
    multiplier = -p.face[i] * value_of(p, i)
    if multiplier >= 0 or multiplier >= -SIGN_TOLERANCE * terms_of(p, i):
        return p.face[i]
    return FREE


cdef double block_pivoting(Work *p, Limits *limits, bint is_patient) noexcept nogil:
    """Judice and Pires (1994), which is finite for a P-matrix if it is patient. It returns the backward error."""
    cdef Py_ssize_t i, _, last = 0, changes, fewest = p.size + 1, setbacks = 0
    cdef Py_ssize_t rounds = <Py_ssize_t> min(LEAST_ROUNDS + WORK_ALLOWED / p.size / p.size / p.size, MOST_ROUNDS)
    cdef double error = INFINITY
    for _ in range(rounds):
        for i in range(p.size):
            if p.face[i] != FREE:
                p.w[i] = p.lower[i] if p.face[i] == AT_LOWER else p.upper[i]
        if (p.has_shifted and p.least_pivot > 0) or not factor(p, 0):  # dependent rows mostly stay so
            if not factor(p, SHIFT):
                break
            p.has_shifted = True
            # A singular face keeps what w has along its null space, which an earlier face may have made huge.
            for i in range(p.count):
                p.w[p.places[i]] = p.start[p.places[i]]
        newton_step(p)
        changes = 0
        for i in range(p.size):
            p.next_face[i] = wanted_side(p, i)
            if p.next_face[i] != p.face[i]:
                changes += 1
                last = i
        if changes == 0:
            error = plain_error(p, p.w)
            if error <= NEEDS_NO_REFINEMENT:
                return INFINITY if is_drowned(p, limits) else error
            for _ in range(MOST_REFINEMENTS):
                newton_step(p)
                clip(p)
                if plain_error(p, p.w) <= min(limits.aim, 100 * NEEDS_NO_REFINEMENT):
                    break
            return error_of(p, limits, p.w)
        setbacks = 0 if changes < fewest else setbacks + 1
        fewest = min(fewest, changes)
        if setbacks > SETBACKS and not is_patient:
            break
        for i in range(last if setbacks > SETBACKS else 0, p.size):
            p.face[i] = p.next_face[i]
        clip(p)  # the step on a singular face is huge, and would cost the next one its digits
    clip(p)
    return error_of(p, limits, p.w)


# The interior-point method, with the steps of `_barrier.py`. It only finds the face.


cdef inline double gap_to(Work *p, Py_ssize_t b) noexcept nogil:
    """Of bound b, which is infinite if there is none."""
    cdef Py_ssize_t i = b % p.size
    if p.face[i] != FREE:
        return INFINITY
    return p.w[i] - p.lower[i] if b < p.size else p.upper[i] - p.w[i]


cdef double interior_direction(Work *p, double target) noexcept nogil:
    """Toward t z = target - dt dz, with the last dt and dz. It returns the longest step."""
    cdef Py_ssize_t b, k, side, size = p.size
    cdef double sign, shrinkage = TO_BOUNDARY
    memcpy(p.residual, p.value, size * sizeof(double))
    for b in range(2 * size):
        if p.z[b] > 0:
            sign = 1 if b < size else -1
            p.dz[b] = (target - p.dt[b] * p.dz[b]) / p.t[b] - p.z[b]
            p.dt[b] = gap_to(p, b) - p.t[b]
            p.residual[b % size] -= sign * (p.z[b] + p.dz[b] - p.z[b] / p.t[b] * p.dt[b])
    substitute(p, p.residual)
    for k in range(p.count):
        for side in range(2):
            b = p.places[k] + side * size
            if p.z[b] > 0:
                p.dt[b] -= p.right[k] if b < size else -p.right[k]
                p.dz[b] -= p.z[b] / p.t[b] * p.dt[b]
                shrinkage = max(shrinkage, -p.dt[b] / p.t[b], -p.dz[b] / p.z[b])
    return TO_BOUNDARY / shrinkage


cdef double gap_after(Work *p, double step) noexcept nogil:
    cdef Py_ssize_t b
    cdef double gap = 0
    for b in range(2 * p.size):
        gap += (p.t[b] + step * p.dt[b]) * (p.z[b] + step * p.dz[b])
    return gap


cdef bint interior_point(Work *p) noexcept nogil:
    """From w. It leaves its point in `w` and its face in `face`, and says whether it came near a solution."""
    cdef Py_ssize_t i, b, _, size = p.size, bounds = 0
    cdef double gap, first_gap, step, centring, reach = 0, left = 1
    equilibrate(p)
    for i in range(size):
        p.face[i] = FREE if p.lower[i] < p.upper[i] else AT_LOWER
        reach = max(reach, fabs(value_of(p, i)) * p.scale[i] * (p.face[i] == FREE))
    for b in range(2 * size):
        p.t[b] = p.z[b] = 0
        if gap_to(p, b) < INFINITY:
            bounds += 1
            p.t[b] = gap_to(p, b) + reach * p.scale[b % size]
            p.z[b] = reach * reach / p.t[b]
    first_gap = bounds * reach * reach
    for _ in range(MOST_INTERIOR_STEPS if first_gap > 0 else 0):
        for i in range(size):
            p.value[i] = value_of(p, i)
            p.barrier[i] = SHIFT / p.scale[i] / p.scale[i]
        for b in range(2 * size):
            p.dt[b] = p.dz[b] = 0
            if p.z[b] > 0:
                p.barrier[b % size] += p.z[b] / p.t[b]
        gap = gap_after(p, 0)
        if not gap < first_gap / NEAR or not factor(p, TINY, True):  # the gap grows where there is no solution
            return False
        if gap < NEAR * first_gap and left < NEAR:
            break
        centring = gap_after(p, interior_direction(p, 0)) / gap
        step = interior_direction(p, centring * centring * centring * gap / bounds)
        left *= 1 - step
        for i in range(p.count):
            p.w[p.places[i]] -= step * p.right[i]
        for b in range(2 * size):
            p.t[b] += step * p.dt[b]
            p.z[b] += step * p.dz[b]
    else:
        return False
    for b in range(2 * size):
        if p.z[b] * p.scale[b % size] > p.t[b] / p.scale[b % size]:
            p.face[b % size] = AT_LOWER if b < size else AT_UPPER
    clip(p)
    return True


cdef double attempt(Work *p, Limits *limits, Py_ssize_t number, bint is_warm) noexcept nogil:
    """Block pivoting while it gains; from the interior-point method's face; and patiently, trusting tiny pivots."""
    memcpy(p.w, p.start, p.size * sizeof(double))
    p.least_pivot = 0 if number == 2 else LEAST_PIVOT  # nearly parallel rows have such pivots
    if number != 1:
        choose_first_face(p, is_warm)
    elif interior_point(p):
        memcpy(p.start, p.w, p.size * sizeof(double))
    else:
        memcpy(p.w, p.start, p.size * sizeof(double))
        choose_first_face(p, is_warm)
    return block_pivoting(p, limits, number > 0)


def solve(
    const double[:, :, :] M, const double[:, :, :] A, const double[:, :] lower, const double[:, :] upper,
    const double[:, :] c, double[:, :] w, double[:, :] value, double[:, :] summary, bint is_warm, limits,
    Py_ssize_t first, Py_ssize_t last,
):
    """`summary` gets the backward error, the norm of the natural residual, and whether the point has moved."""
    cdef Work p
    cdef Limits bounds = as_limits(limits)
    cdef Py_ssize_t i, item, number
    cdef double found, residual
    cdef bint has_moved
    allocate(&p, M.shape[1], A.shape[1])
    with nogil:
        for item in range(first, last):
            assemble(&p, M, A, item, first, False)
            copy_row(p.lower, lower, item)
            copy_row(p.upper, upper, item)
            copy_row(p.c, c, item)
            copy_row(p.w, w, item)
            clip(&p)
            for i in range(p.size):
                p.start[i] = p.w[i]
            p.has_shifted = False
            for number in range(3):
                found = attempt(&p, &bounds, number, is_warm)
                if number == 0 or found < min(summary[item, 0], bounds.aim):
                    residual = 0
                    has_moved = number > 0
                    for i in range(p.size):
                        residual += max(min(p.value[i], p.w[i] - p.lower[i]), p.w[i] - p.upper[i]) ** 2
                        has_moved |= i < p.n and fabs(p.w[i] - w[item, i]) > bounds.aim * fabs(p.w[i])
                        w[item, i] = p.w[i]
                        value[item, i] = p.value[i]
                    summary[item, 0] = found
                    summary[item, 1] = sqrt(residual)
                    summary[item, 2] = has_moved
                if found <= bounds.aim or (number == 1 and not p.has_shifted):
                    break
    free(p.K)


def backward_error(
    const double[:, :, :] M, const double[:, :, :] A, const double[:, :] lower, const double[:, :] upper,
    const double[:, :] c, const double[:, :] w, const double[:, :] sizes, double[:, :] error, limits,
    Py_ssize_t first, Py_ssize_t last,
):
    cdef Work p
    cdef Limits bounds = as_limits(limits)
    cdef Py_ssize_t item
    allocate(&p, M.shape[1], A.shape[1])
    with nogil:
        for item in range(first, last):
            assemble(&p, M, A, item, first, False)
            copy_row(p.lower, lower, item)
            copy_row(p.upper, upper, item)
            copy_row(p.c, c, item)
            copy_row(p.w, w, item)
            copy_row(p.start, sizes, item)
            error[item, 0] = error_of(&p, &bounds, p.start)
    free(p.K)


def solve_on_face(
    const double[:, :, :] M, const double[:, :, :] A, const unsigned char[:, :] is_free, double[:, :] answer,
    double[:, :] norms, bint is_transposed, Py_ssize_t first, Py_ssize_t last,
):
    """`answer` holds the right side at first."""
    cdef Work p
    cdef Py_ssize_t i, item, _
    cdef double size, residual
    cdef bint is_regular
    allocate(&p, M.shape[1], A.shape[1])
    with nogil:
        for item in range(first, last):
            assemble(&p, M, A, item, first, is_transposed)
            for i in range(p.size):
                p.face[i] = FREE if is_free[item, i] else AT_LOWER
                p.c[i] = -answer[item, i]
                p.w[i] = 0 if is_free[item, i] or is_transposed else answer[item, i]
            size = 0
            for i in range(p.size):
                if is_free[item, i]:
                    size += value_of(&p, i) ** 2
            residual = INFINITY
            is_regular = factor(&p, 0)
            if not is_regular:  # in the unknowns' own units, or the shift would outweigh the small ones' entries
                equilibrate(&p)
                for i in range(p.size):
                    p.barrier[i] = SHIFT / p.scale[i] / p.scale[i]
            if is_regular or factor(&p, TINY, True):
                for _ in range(1 if is_regular else MOST_REFINEMENTS):
                    newton_step(&p)
                residual = 0
                for i in range(p.size):
                    if is_free[item, i]:
                        answer[item, i] = p.w[i]
                        # A face that is singular but for rounding gives a huge answer, with a small residual.
                        residual += value_of(&p, i) ** 2 + (ROUNDING * terms_of(&p, i)) ** 2
                    elif is_transposed:
                        answer[item, i] = -value_of(&p, i)
            norms[item, 0] = sqrt(size)
            norms[item, 1] = sqrt(residual)
    free(p.K)
