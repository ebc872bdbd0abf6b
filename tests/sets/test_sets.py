import math

import numpy as np
import pytest
import torch
from helpers import close, randn, tensor
from scipy import linalg, optimize, sparse

from torchvip import sets

N = 6


def linear(A, low, high):
    return optimize.LinearConstraint(np.atleast_2d(A), low, high)


def cases():
    """Each set, beside the same set as SciPy's constraints."""
    random, eye = np.random.default_rng(0), np.eye(N)
    A, E, a, scales = random.normal(size=(9, N)), random.normal(size=(2, N)), random.normal(size=N), np.arange(1.0, 7)
    E = np.r_[E, E.sum(0, keepdims=True)]
    below = lambda c: optimize.NonlinearConstraint(c, -np.inf, 0)
    return {
        "reals": (sets.Reals(), []),
        "orthant": (sets.Orthant(), [linear(eye, 0, np.inf)]),
        "box": (sets.Box(-scales / 4, 0.5), [linear(eye, -scales / 4, 0.5)]),
        "ball": (sets.Ball(a, 1.5), [below(lambda x: ((x - a) ** 2).sum() - 2.25)]),
        "simplex": (sets.Simplex(2), [linear(eye, 0, np.inf), linear(np.ones(N), 2, 2)]),
        "simplices": (
            sets.Simplices([2, 0, 2, 1, 2, 0], [1, 2, 3]),
            [linear(eye, 0, np.inf), linear(np.eye(3)[[2, 0, 2, 1, 2, 0]].T, [1, 2, 3], [1, 2, 3])],
        ),
        "half-space": (sets.HalfSpace(a, -1), [linear(a, -np.inf, -1)]),
        "polyhedron": (
            sets.Polyhedron(A_ub=A, b_ub=np.ones(9), A_eq=E, b_eq=np.zeros(3), lower=-0.7),
            [linear(A, -np.inf, 1), linear(E[:2], 0, 0), linear(eye, -0.7, np.inf)],
        ),
        "ellipsoid": (
            sets.SublevelSet(lambda x: (tensor(scales) * x).square().sum(-1) - 1),
            [below(lambda x: ((scales * x) ** 2).sum() - 1)],
        ),
        "exponentials": (sets.SublevelSet(lambda x: x.exp().sum(-1) - 3), [below(lambda x: np.exp(x).sum() - 3)]),
        "product": (
            sets.Product([sets.Simplex(), lambda x: x.clamp_(0, 1)], [4, 2]),
            [linear(eye, 0, 1), linear([1, 1, 1, 1, 0, 0], 1, 1)],
        ),
    }


CASES = cases()
every_set = pytest.mark.parametrize("name", CASES)


def violation(constraints, x):
    values = [(c.A @ x if hasattr(c, "A") else c.fun(x), c) for c in constraints]
    return max([0, *(np.max(np.maximum(c.lb - value, value - c.ub)) for value, c in values)])


@every_set
def test_projection_equals_scipys(name):
    C, constraints = CASES[name]
    for v in 2 * randn(4, N):
        target = v.numpy()
        nearest = optimize.minimize(
            lambda x, target=target: (((x - target) ** 2).sum() / 2, x - target),
            np.zeros(N),
            jac=True,
            constraints=constraints,
            method="SLSQP",
            options={"ftol": 1e-14, "maxiter": 500},
        )
        close(C.project(v), nearest.x, 2e-6)


@every_set
@pytest.mark.parametrize("spread", [0.1, 3, 15])
def test_projection_is_feasible_idempotent_and_firmly_nonexpansive(name, spread):
    C, constraints = CASES[name]
    v = spread * randn(30, N)
    p = C.project(v, batched=True)
    assert max(violation(constraints, x) for x in p.numpy()) < 1e-10
    close(C.project(p, batched=True), p, 1e-10)
    moved, apart = p[1:] - p[:-1], v[1:] - v[:-1]
    assert (moved.square().sum(1) <= (moved * apart).sum(1) + 1e-9).all()


@every_set
def test_an_item_is_projected_as_it_would_be_alone_even_beside_nan(name):
    C, v = CASES[name][0], 2 * randn(4, N)
    v[0, 0] = math.nan
    close(C.project(v, batched=True)[1:], torch.stack([C.project(row) for row in v[1:]]), 1e-10)


@every_set
def test_float32_stays_float32(name):
    C, v = CASES[name][0], 2 * randn(N)
    close(C.project(v.float()), C.project(v).float(), 1e-5)


@every_set
def test_derivative_matches_finite_differences(name):
    assert torch.autograd.gradcheck(CASES[name][0].project, (2 * randn(N)).requires_grad_())


@pytest.mark.parametrize("name", ["ball", "simplex", "half-space", "polyhedron"])
def test_a_far_point_lands_in_the_set(name):
    C, constraints = CASES[name]
    for v in 1e9 * randn(5, N):
        p = C.project(v)
        assert violation(constraints, p.numpy()) < 1e-12 * max(1, p.norm())


@pytest.mark.parametrize("spread", [3, 1e4, 1e7])
def test_a_far_point_lands_on_a_thin_ellipsoid_along_its_normal(spread):
    weights, v = torch.arange(1.0, 7).double() ** 6, spread * randn(5, N)
    p = sets.SublevelSet(lambda x: (weights * x * x).sum(-1) - 1).project(v, batched=True)
    close((weights * p * p).sum(-1), [1] * 5, 1e-12)
    close(torch.cosine_similarity(weights * p, v - p), [1] * 5, 1e-12)


def test_simplex_keeps_its_total_in_float32():
    v = torch.cat([torch.tensor([0.9]), 1e-5 * torch.rand(100_000)])
    assert abs(sets.Simplex().project(v).double().sum() - 1) < 1e-6


def test_a_point_may_have_any_shape():
    v = randn(3, 4)
    for C in (sets.Ball(), sets.Simplex()):
        close(C.project(v), C.project(v.flatten()).view(3, 4))


def test_polyhedron_with_a_thousand_bounded_variables_is_optimal():
    A, v = torch.rand(5, 1000, dtype=torch.float64), 3 * randn(1000)
    b = 0.2 * A.sum(1)
    p = sets.Polyhedron(A_ub=A[:3], b_ub=b[:3], A_eq=A[3:], b_eq=b[3:], lower=0, upper=1).project(v)
    assert (A[:3] @ p <= b[:3] + 1e-10).all()
    close(A[3:] @ p, b[3:], 1e-10)
    farthest = optimize.linprog(*(part.numpy() for part in (p - v, A[:3], b[:3], A[3:], b[3:])), bounds=(0, 1))
    assert farthest.fun >= (p - v) @ p - 1e-6


@pytest.mark.parametrize("seed", [*range(40), 58, 334, 674, 805, 847])
def test_degenerate_polyhedra_agree_with_highs(seed):
    """Small integer data give repeated rows, zero rows, single points and empty sets."""
    random = np.random.default_rng(seed)
    n, rows, equalities = random.integers(2, 8), random.integers(1, 14), random.integers(1, 3)
    A, E = random.integers(-1, 2, (rows, n)), random.integers(-1, 2, (equalities, n))
    b, e, lower = random.integers(0, 3, rows), random.integers(-1, 2, equalities), [None, -1][seed % 2]
    make = lambda: sets.Polyhedron(A_ub=A, b_ub=b, A_eq=E, b_eq=e, lower=lower)
    if optimize.linprog(np.zeros(n), A, b, E, e, bounds=(lower, None)).status == 2:
        with pytest.raises(ValueError, match="empty"):
            make()
        return
    v = 4 * random.normal(size=(5, n))
    for point, p in zip(v, make().project(tensor(v)).numpy(), strict=True):
        assert max((A @ p - b).max(), abs(E @ p - e).max()) < 1e-10
        assert optimize.linprog(p - point, A, b, E, e, bounds=(lower or -1e3, 1e3)).fun >= (p - point) @ p - 1e-6


@pytest.mark.parametrize("seed", range(8))
def test_rows_that_are_dependent_only_to_float32_rounding_are_accepted(seed):
    torch.manual_seed(seed)
    A, x = torch.rand(2, 5), torch.rand(5)
    A = torch.cat([A, 0.3 * A[:1] + 0.7 * A[1:]])
    p = sets.Polyhedron(A_eq=A, b_eq=A @ x, lower=0).project(torch.randn(5))
    close(A @ p, A @ x, 1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sets.Box(1, 0), "empty"),
        (lambda: sets.Box([0, 2], [1, 1]), "empty"),
        (lambda: sets.Box(math.inf, math.inf), "empty"),
        (lambda: sets.Box(math.nan, 1), "NaN"),
        (lambda: sets.Box([0, 0], [1, 1, 1]), "do not fit"),
        (lambda: sets.Ball(radius=-1), "empty"),
        (lambda: sets.Ball(center=math.nan), "NaN"),
        (lambda: sets.Simplex(-1), "empty"),
        (lambda: sets.HalfSpace([0, 0], 1), "zero"),
        (lambda: sets.Simplices([0, 2], [1, 1]), "only 2 totals"),
        (lambda: sets.Simplices([0, 0.5], 1), "whole numbers"),
        (lambda: sets.Simplices([0, 0], [1, 1]), "has no entry"),
        (lambda: sets.SecondOrderCone(-1), "negative"),
        (lambda: sets.Semidefinite().project(torch.ones(2, 3)), "square"),
        (lambda: sets.Polyhedron(A_ub=[[1, 1]], b_ub=[-1], lower=0), "empty"),
        (lambda: sets.Polyhedron(A_eq=[[1, 1], [2, 2]], b_eq=[1, 3]), "empty"),
        (lambda: sets.Polyhedron(A_ub=[[1, 1]], b_ub=[math.nan]), "NaN"),
        (lambda: sets.Polyhedron(A_ub=[[1, 1]]), "go together"),
        (lambda: sets.Polyhedron(A_ub=[[1, 1]], b_ub=[1, 2]), "1 rows"),
        (lambda: sets.Product([sets.Reals()], [1, 2]), "1 sets but 2 sizes"),
        (lambda: sets.Product([sets.Reals()], [2]).project(torch.ones(3)), "add up to 2"),
        (lambda: sets.Box([0, 0], 1).project(torch.ones(3)), "does not fit"),
        (lambda: sets.SublevelSet(lambda x: x.square().sum() + 1).project(torch.ones(2)), "empty"),
    ],
)
def test_bad_sets_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_cone_projection_is_moreaus_decomposition():
    v, slopes = randn(200, 4), 2 * torch.rand(200).double()
    slopes[0], v[1, 1:] = 0, 0
    p = sets.SecondOrderCone(slopes).project(v)
    rest = v - p
    assert (p[:, 1:].norm(dim=1) <= slopes * p[:, 0] + 1e-12).all()
    assert (slopes * rest[:, 1:].norm(dim=1) <= -rest[:, 0] + 1e-12).all()
    close((p * rest).sum(1), torch.zeros(200), 1e-12)


def test_the_semidefinite_projection_is_the_mean_with_the_polar_factor():
    A = randn(5, 5)
    symmetric = ((A + A.T) / 2).numpy()
    stack = sets.Semidefinite().project(torch.stack([A, A * math.nan]))
    close(stack[0], (symmetric + linalg.polar(symmetric)[1]) / 2, 1e-12)


@pytest.mark.parametrize("items", [(), (3,)])
def test_like_parts_of_a_product_are_projected_together(items, monkeypatch):
    makers = [
        sets.Simplex,
        lambda r: sets.Ball(r / 2, r),
        lambda r: sets.HalfSpace([1, r, 2], -r),
        sets.SecondOrderCone,
    ]
    parts = [make(float(r)) for r in torch.rand(30) for make in (*makers, lambda r: sets.Box(0, r))]
    sizes = [size for i in range(30) for size in (1 + i**2 // 9, 2, 3, 3, 1 + i % 2)]
    v = randn(*items, sum(sizes))
    expected = [C.project(x, batched=bool(items)) for C, x in zip(parts, v.split(sizes, -1), strict=True)]
    calls, prepare = [], sets.Ball._prepare
    monkeypatch.setattr(sets.Ball, "_prepare", lambda *arguments: calls.append(1) or prepare(*arguments))
    close(sets.Product(parts, sizes).project(v, batched=bool(items)), torch.cat(expected, -1), 1e-12)
    assert len(calls) == 1


@pytest.mark.parametrize("gap", [1e-5, 1e-7, 1e-9])
def test_nearly_parallel_rows_meet_where_they_should(gap):
    turn = torch.linalg.qr(randn(2, 2))[0]
    wedge = sets.Polyhedron(A_ub=tensor([[gap, 1], [gap, -1]]) @ turn.T, b_ub=0)
    close(wedge.project(turn @ tensor([2, -1])), [0, 0], 1e-5)
    close(sets.Polyhedron(A_eq=[[1, 2], [1, 2 + gap]], b_eq=[3, 3 + gap]).project(tensor([9, 9])), [1, 1], 1e-5)


def test_a_sparse_polyhedron_of_thousands_of_rows_gives_scipys_isotonic_regression():
    v = randn(3000).cumsum(0)
    C = sets.Polyhedron(A_ub=sparse.diags([1.0, -1.0], [0, 1], (2999, 3000)), b_ub=0)
    close(C.project(v), optimize.isotonic_regression(v.numpy()).x, 1e-9)
