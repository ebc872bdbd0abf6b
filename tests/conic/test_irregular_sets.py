"""Equations, sets that move, and constraints that are not convex, against closed forms."""

import pytest
import torch
from helpers import close, monotone_matrix, quietly, randn, tensor
from scipy import optimize

import torchvip as vip
from torchvip import sets
from torchvip.operators import Affine, Gradient, Nash

SPHERE = sets.LevelSet(lambda x: x.square().sum(-1) - 1)


@pytest.mark.parametrize("n", [3, 300])
@pytest.mark.parametrize("tol", [None, 1e-8])
def test_a_gradient_leaves_a_saddle_for_the_least_eigenvalue(n, tol):
    values = torch.cat([tensor([1]), torch.linspace(2, 3, n - 1).double()])
    result = vip.solve(Gradient(lambda x: x @ (values * x)), SPHERE, torch.eye(n).double()[1], tol=tol)
    close(result.x.abs(), torch.eye(n)[0])
    close(result.multipliers.nonlinear_eq, [-1])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_batch_on_a_sphere_has_the_derivatives_of_normalising(dtype):
    v = (randn(4, 3) / 4 + 1).to(dtype).requires_grad_()
    x = vip.solve(lambda x: x - v, SPHERE, torch.ones_like(v), batched=True).x
    expected = v / v.norm(dim=1, keepdim=True)
    close(x.detach(), expected.detach(), 1e-5)
    close(*(torch.autograd.grad(one[:, 0].sum(), v)[0] for one in (x, expected)), 1e-4)


MOVING = {
    "box": lambda x, p: sets.Box(-1 + p * x.roll(1), 0.2 + p * x.flip(0).tanh()),
    "ball": lambda x, p: sets.Ball(p * x.roll(1), 0.5 + p * x[0].sin()),
    "simplex": lambda x, p: sets.Simplex(1 + p * x[0]),
    "rows": lambda x, p: sets.Polyhedron(A_ub=(1 + p * x)[None], b_ub=-1, A_eq=[[1, -1, 0, 0]], b_eq=p * x[2:3]),
    "cone": lambda x, p: sets.SecondOrderCone(1 + p * x[1]),
    "product": lambda x, p: sets.Product([sets.Ball(p * x[2:], 0.3), sets.Box(p * x[:2], None)], [2, 2]),
    "function": lambda x, p: sets.SublevelSet(lambda z: (z - p * x).pow(4).sum() - 0.1),
}


@pytest.mark.parametrize("name", MOVING)
@pytest.mark.parametrize("beside", [sets.Reals(), sets.HalfSpace([1, 0, 0, 1], 5)], ids=["alone", "beside a row"])
def test_a_moving_set_has_the_answer_of_its_own_frozen_set_and_its_derivative(name, beside):
    F = Affine(monotone_matrix(4) + torch.eye(4), tensor([-1, 2, -2, 1]))
    solve = lambda p: vip.solve(F, beside & sets.Moving(lambda x: MOVING[name](x, p)), tensor([0.1] * 4))
    p = tensor(0.1).requires_grad_()
    result = solve(p)
    frozen = vip.solve(F, beside & MOVING[name](result.x.detach(), 0.1), 0 * result.x.detach())
    close(result.x.detach(), frozen.x, 1e-7)
    slope = (solve(tensor(0.1001)).x - solve(tensor(0.0999)).x) / 2e-4
    close(torch.autograd.grad(result.x @ tensor([1, 2, 3, 4]), p)[0], slope @ tensor([1, 2, 3, 4]), 1e-4)
    if name in ("box", "simplex", "rows", "function"):
        for kind in "lower", "upper", "eq":
            close(getattr(result.multipliers, kind).detach(), getattr(frozen.multipliers, kind), 1e-6)


def test_a_moving_part_of_a_product_keeps_its_bounds_multipliers():
    C = sets.Product([sets.Reals(), sets.Moving(lambda x: sets.Box(None, 1 + x / 2))], [1, 1])
    result = vip.solve(lambda x: x - 5, C, tensor([0, 0]))
    close(result.x, [5, 2])
    close(result.multipliers.upper, [0, 3])


def test_a_large_moving_obstacle_stays_sparse():
    goal = 2 + randn(3000).sin()
    result = vip.solve(lambda x: x - goal, sets.Moving(lambda x: sets.Box(None, 1 + x / 2)), 0 * goal)
    close(result.x, goal.clamp_max(2))


def test_no_solution_is_found_where_the_moving_set_is_empty():
    C = sets.Moving(lambda x: sets.Box(2 * x - 1, 0.5 + 0 * x))  # x <= 1 by the lower bound, and empty beyond 0.75
    close(vip.solve(lambda x: x - 5, C, tensor([0])).x, [0.5])


def test_players_go_round_each_other():
    """Both want the origin and must keep one apart. Side by side along the dearer axis is no minimum."""
    costs = [lambda x: x[:2].square().sum() + x[0] ** 2, lambda x: x[2:].square().sum() + x[2] ** 2]
    apart = sets.SublevelSet(lambda x: 1 - (x[:2] - x[2:]).square().sum())
    x = vip.solve(Nash(costs, [2, 2]), apart, tensor([1, 0.2, -1, -0.2])).x
    close(x.abs(), [0, 0.5, 0, 0.5], 1e-7)


def test_hock_and_schittkowskis_problem_71_has_the_answer_of_slsqp():
    f = lambda x: x[0] * x[3] * x[:3].sum() + x[2]
    rules = [{"type": "eq", "fun": lambda x: x @ x - 40}, {"type": "ineq", "fun": lambda x: x.prod() - 25}]
    expected = optimize.minimize(f, [1, 5, 5, 1], bounds=[(1, 5)] * 4, constraints=rules, tol=1e-12).x
    C = sets.Box(1, 5) & sets.LevelSet(lambda x: x @ x - 40) & sets.SublevelSet(lambda x: 25 - x.prod())
    close(vip.solve(Gradient(f), C, tensor([1, 5, 5, 1])).x, expected, 1e-5)


def test_an_equation_without_a_root_is_no_proof_and_no_success():
    result = quietly(vip.solve, lambda x: x, sets.LevelSet(lambda x: x @ x + 1), tensor([1, 2]))
    assert result.status == "stalled"


@pytest.mark.parametrize("C", [SPHERE, sets.Moving(lambda x: sets.Ball(x))], ids=["LevelSet", "Moving"])
def test_what_needs_a_projection_refuses_by_name(C):
    name = type(C).__name__
    assert not hasattr(C, "project")
    with pytest.raises(TypeError, match=name):
        (C & sets.Orthant()).project(tensor([1, 1]))
    with pytest.raises(ValueError, match=f"Tseng needs a fixed convex set, and a {name}"):
        vip.solve(lambda x: x, sets.Product([C], [2]), tensor([1, 1]), method="tseng")


def test_a_power_grid_is_solved_from_a_flat_start_with_some_generators_at_their_limits():
    p = vip.problems.power_grid(20)
    x = vip.solve(p.F, p.C, p.x0).x
    assert x[400:800].min() > 0.9 and 0 < (x[800:].abs() == 0.5).sum() < len(x[800:])
    close(p.F(x)[1:400], torch.zeros(399))


def test_a_root_within_bounds_needs_no_f():
    C = sets.Box(0, 2) & sets.LevelSet(lambda x: torch.stack([x @ x - 2, x[0] - x[1]]))
    close(vip.solve(torch.zeros_like, C, tensor([0.3, 0.1])).x, [1, 1])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("tol", [None, 1e-3])
def test_a_set_that_always_lies_ahead_is_never_reached(dtype, tol):
    ahead = sets.Moving(lambda x: sets.Box(x + 1, None))
    assert not quietly(vip.solve, lambda x: x - 5, ahead, torch.zeros(2, dtype=dtype), tol=tol).converged
