"""Rows many decades weaker than the rest, beside constraints that mix the strong unknowns."""

import numpy as np
import pytest
import torch
from helpers import close, quietly

import torchvip as vip
from torchvip import operators, sets

N = 6
DECADES = pytest.mark.parametrize(
    ("dtype", "decades"), [(torch.float32, 8), (torch.float32, 16), (torch.float64, 14), (torch.float64, 26)]
)
CYLINDERS = {  # all are |x[1:]| <= 1 / 2
    "sublevel set": sets.SublevelSet(lambda x: x[1:].square().sum() - 0.25),
    "product": sets.Product([sets.Reals(), sets.Ball(0, 0.5)], [1, N - 1]),
    "own projection": lambda x: torch.cat([x[:1], x[1:] / (2 * x[1:].norm()).clamp_min(1)]),
}


def drawn(seed, bend, decades, dtype):
    """The first row is weak, and its root is y[0]. The others pull x to y."""
    rng = np.random.default_rng(seed)
    y, start = torch.tensor(2 * rng.normal(size=(2, N)), dtype=dtype)
    y[0] = 1 + y[0].abs()
    return lambda x: torch.cat([10.0**-decades * bend(x[:1] - y[0]), x[1:] - y[1:]]), y, start, rng


@DECADES
@pytest.mark.parametrize("name", CYLINDERS)
@pytest.mark.parametrize("bend", [torch.expm1, torch.tanh])
def test_a_weak_row_is_solved_beside_a_curved_constraint(bend, name, dtype, decades):
    F, y, start, _ = drawn(0, bend, decades, dtype)
    result = vip.solve(F, CYLINDERS[name], start, max_iter=100)
    close(result.x, torch.cat([y[:1], y[1:] / (2 * y[1:].norm())]), 1e-4)


@DECADES
@pytest.mark.parametrize("seed", range(6))
def test_the_rounding_of_a_polyhedrons_projection_hides_no_weak_row(seed, dtype, decades):
    F, y, start, rng = drawn(seed, torch.tanh, decades, dtype)
    rows = rng.normal(size=(3, N)) * (np.arange(N) > 0)
    result = vip.solve(F, sets.Polyhedron(A_ub=rows, b_ub=[0.3] * 3, lower=0), 3 * start)
    close(result.x[0], y[0], 1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_multipliers_rounding_holds_no_weak_row_on_a_constraint(seed):
    """Newton's first step overshoots, and ends where x[0] + x[-1] = 30."""
    F, y, start, rng = drawn(seed, torch.tanh, 26, torch.float64)
    rows = np.r_[rng.normal(size=(3, N)) * (np.arange(N) > 0), [[1, 0, 0, 0, 0, 1]]]
    start[0] = y[0] - 4
    C = sets.Polyhedron(A_ub=rows, b_ub=[0.3, 0.3, 0.3, 30], lower=[-8, 0, 0, 0, 0, 0])
    result = quietly(vip.solve, F, C, start, max_iter=60)
    assert result.converged == (abs(result.x[0] - y[0]) < 1e-6)


def _onto_cone(y):
    t, norm = y[0], y[1:].norm()
    return y if norm <= t else ((t + norm) / 2).relu() * torch.cat([t.new_ones(1), y[1:] / norm])


def _onto_simplex(y):
    shifts = (y.sort(descending=True).values.cumsum(0) - 1) / torch.arange(1, len(y) + 1)
    return (y - shifts.max()).relu()


BLOCKS = {  # each with its projection
    "ball": (sets.Ball(0, 0.5), lambda y: y / (2 * y.norm()).clamp_min(1)),
    "sublevel set": (sets.SublevelSet(lambda x: x.square().sum() - 0.25), lambda y: y / (2 * y.norm()).clamp_min(1)),
    "cone": (sets.SecondOrderCone(), _onto_cone),
    "simplex": (sets.Simplex(), _onto_simplex),
}


def two_blocks(strong, weak, decades, dtype):
    """F pulls each half of x to y, the second far more weakly. Also the set, a start and the answer."""
    y, start = torch.tensor(np.random.default_rng(decades).normal(size=(2, 2 * N)), dtype=dtype)
    weights = torch.tensor([1.0] * N + [10.0**-decades] * N, dtype=dtype)
    (first, onto_first), (second, onto_second) = BLOCKS[strong], BLOCKS[weak]
    answer = torch.cat([onto_first(y[:N]), onto_second(y[N:])])
    return lambda x: weights * (x - y), sets.Product([first, second], [N, N]), start, answer


@pytest.mark.parametrize(("dtype", "decades"), [(torch.float32, 4), (torch.float32, 8), (torch.float64, 14)])
@pytest.mark.parametrize("weak", ["ball", "sublevel set"])
@pytest.mark.parametrize("strong", ["cone", "simplex"])
def test_weak_unknowns_that_share_a_curved_constraint_are_solved(strong, weak, dtype, decades):
    F, C, start, answer = two_blocks(strong, weak, decades, dtype)
    close(vip.solve(F, C, start).x, answer, 1e-4)


@pytest.mark.parametrize("decades", [18, 26])
@pytest.mark.parametrize("weak", ["cone", "simplex"])
@pytest.mark.parametrize("strong", ["ball", "simplex"])
def test_weak_unknowns_that_share_a_constraint_converge_only_at_the_answer(strong, weak, decades):
    F, C, start, answer = two_blocks(strong, weak, decades, torch.float64)
    result = quietly(vip.solve, F, C, start, max_iter=100)
    assert not result.converged or (result.x - answer).abs().max() < 1e-6


def tied(name, n, rng):
    """A set that ties all unknowns together, a point on its boundary, and a normal there."""
    y = rng.uniform(0.2, 1, n)
    if name == "simplex":
        return sets.Simplex(), y / y.sum(), np.ones(n)
    if name == "ball":
        return sets.Ball(), y / np.linalg.norm(y), y / np.linalg.norm(y)
    row = rng.normal(size=n)
    return sets.Polyhedron(A_ub=[row], b_ub=[row @ y]), y, row


@pytest.mark.parametrize("decades", [14, 18, 24])
@pytest.mark.parametrize(("n", "items"), [(4, ()), (40, (2,)), (300, ()), (300, (2,))])
@pytest.mark.parametrize("name", ["simplex", "half-space"])
def test_a_tiny_row_of_a_matrix_is_met(name, n, items, decades):
    C, y, normal = tied(name, n, np.random.default_rng(n + decades))
    weights = np.where(np.arange(n) < 2, 10.0**-decades, 1)
    F = operators.Affine(np.diag(weights), -weights * y - 10.0**-decades * normal)
    x = vip.solve(F, C, torch.zeros(*items, n, dtype=torch.float64), batched=bool(items)).x
    close(x, torch.tensor(y).expand_as(x), 1e-9)


@pytest.mark.parametrize("n", [8, 20, 150])
@pytest.mark.parametrize("seed", range(3))
def test_rows_that_rounding_has_left_of_zero_ones_are_no_obstacle(seed, n):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(np.c_[np.eye(n)[:, :2], rng.normal(size=n)] @ rng.normal(size=(3, 3)))[0]
    M = np.eye(n) - basis @ basis.T
    C, y, _ = tied("half-space", n, rng)
    x = vip.solve(operators.Affine(M, -M @ y), C, torch.zeros(n, dtype=torch.float64)).x
    close(torch.tensor(M) @ x, M @ y, 1e-9)


@pytest.mark.parametrize(("dtype", "decades"), [(torch.float32, 6), (torch.float32, 12), (torch.float64, 14)])
@pytest.mark.parametrize("name", ["ball", "simplex"])
@pytest.mark.parametrize("seed", range(6))
def test_weak_rows_are_met_on_the_boundary_of_ones_own_set(seed, name, dtype, decades):
    rng = np.random.default_rng(seed)
    C, *planted = tied(name, N, rng)
    weights = np.where(np.arange(N) < 2, 10.0**-decades, 1)
    y, normal, weights, start = (torch.tensor(part, dtype=dtype) for part in (*planted, weights, rng.normal(size=N)))
    F = lambda x: weights * (x - y).tanh() - 0.3 * 10.0**-decades * normal
    close(vip.solve(F, lambda x: C.project(x), start).x, y, 1e-4 if dtype is torch.float32 else 1e-8)


@pytest.mark.parametrize("is_declared", [True, False])
@pytest.mark.parametrize(("n", "items"), [(4, ()), (20, ()), (200, (2,))])
@pytest.mark.parametrize("seed", range(3))
def test_multipliers_that_only_rounding_has_made_may_cancel_in_a_tiny_row(seed, n, items, is_declared):
    rng = np.random.default_rng(seed)
    y, rows = rng.uniform(0.2, 1, n), rng.normal(size=(2, n))
    weights = np.where(np.arange(n) < 1, 1e-24, 1)
    M, q = (torch.tensor(part, dtype=torch.float32) for part in (np.diag(weights), -weights * y - 1e-24 * rows.sum(0)))
    F = operators.Affine(M, q) if is_declared else lambda x: x @ M + q
    C = sets.Polyhedron(A_eq=rows, b_eq=rows @ y)
    x = vip.solve(F, C, torch.zeros(*items, n, dtype=torch.float32), batched=bool(items)).x
    close(x, torch.tensor(y).expand_as(x), 1e-4)


def with_zeros(seed, decades, dtype):
    """Half of the rows are weak, and so is the normal at a point of the simplex with zeros. Also it, and a start."""
    rng = np.random.default_rng(seed)
    is_zero = np.arange(2 * N) % 3 == 0
    y = rng.uniform(0.2, 1, 2 * N) * ~is_zero
    normal = 0.3 * 10.0**-decades * (rng.choice([-1, 1]) - is_zero * rng.uniform(0.2, 1, 2 * N))
    weights = np.where(rng.permutation(2 * N) < N, 10.0**-decades, 1)
    parts = y / y.sum(), normal, weights, rng.normal(size=2 * N)
    y, normal, weights, start = (torch.tensor(part, dtype=dtype) for part in parts)
    return lambda x: weights * (x - y).tanh() - normal, y, start


@pytest.mark.parametrize(("dtype", "decades"), [(torch.float32, 8), (torch.float64, 10), (torch.float64, 12)])
@pytest.mark.parametrize("seed", range(6))
def test_weak_rows_are_met_beside_the_zeros_of_ones_own_simplex(seed, dtype, decades):
    F, y, start = with_zeros(seed, decades, dtype)
    x = vip.solve(F, _onto_simplex, start).x
    close(x, y, 1e-4 if dtype is torch.float32 else 1e-8)
    assert torch.equal(x == 0, y == 0)


def _own_product(name):
    """The simplex times a ball, of which at least the simplex has only a projection."""
    ball, onto_ball = BLOCKS["ball"]
    if name == "declared":
        return sets.Product([_onto_simplex, ball], [2 * N, 3])
    return lambda x: torch.cat([_onto_simplex(x[: 2 * N]), onto_ball(x[2 * N :])])


@pytest.mark.parametrize(("dtype", "decades"), [(torch.float32, 8), (torch.float64, 14)])
@pytest.mark.parametrize("name", ["declared", "hidden"])
@pytest.mark.parametrize("seed", range(4))
def test_a_strong_factor_of_ones_own_set_hides_no_weak_one(seed, name, dtype, decades):
    weak, y, start = with_zeros(seed, decades, dtype)
    pull = torch.tensor([1.0, 2, 2], dtype=dtype)
    F = lambda x: torch.cat([weak(x[: 2 * N]), x[2 * N :] - pull])
    x = vip.solve(F, _own_product(name), torch.cat([start, 0 * pull])).x
    close(x, torch.cat([y, pull / 6]), 1e-4 if dtype is torch.float32 else 1e-8)


@pytest.mark.parametrize("name", ["declared", "hidden"])
@pytest.mark.parametrize("decades", [8, 14])
def test_the_gradient_through_a_weak_factor_is_that_of_the_projections(name, decades):
    rng = np.random.default_rng(decades)
    y, start, along = torch.tensor(0.4 * rng.normal(size=(3, 2 * N + 3)) + (np.arange(2 * N + 3) >= 2 * N))
    weights = torch.tensor([10.0**-decades] * 2 * N + [1.0] * 3, dtype=torch.float64)
    y.requires_grad_()
    x = vip.solve(lambda x: weights * (x - y), _own_product(name), start).x
    close(*(torch.autograd.grad(point @ along, y)[0] for point in (x, _own_product("hidden")(y))), 1e-6)


@pytest.mark.parametrize(("dtype", "decades"), [(torch.float32, 8), (torch.float64, 14)])
@pytest.mark.parametrize("mode", ["reverse", "forward", "vmap"])
@pytest.mark.parametrize("name", ["declared", "own factor", "hidden", "intersection"])
def test_a_normal_too_weak_for_the_common_step_still_shapes_the_gradient(name, mode, dtype, decades):
    ball, onto_ball = BLOCKS["ball"]
    onto_both = lambda x: torch.cat([onto_ball(x[:3]), onto_ball(x[3:])])
    C = {
        "declared": sets.Product([ball, ball], [3, 3]),
        "own factor": sets.Product([onto_ball, ball], [3, 3]),
        "hidden": onto_both,
        "intersection": sets.Box(-3, 3) & onto_both,
    }[name]
    y, along = torch.tensor(np.random.default_rng(0).normal(size=(2, N)) + 1, dtype=dtype)
    weights = torch.tensor([10.0**-decades] * 3 + [1.0] * 3, dtype=dtype)
    derivative = {
        "reverse": torch.func.grad,
        "forward": torch.func.jacfwd,
        "vmap": lambda f: lambda y: torch.func.vmap(torch.func.grad(f))(torch.stack([2 * y, y]))[1],
    }[mode]
    found = derivative(lambda y: vip.solve(lambda x: weights * (x - y), C, torch.zeros_like(along)).x @ along)(y)
    close(found, torch.func.grad(lambda y: onto_both(y) @ along)(y), 1e-4)
