"""What `converged` and the other statuses promise."""

import math
import time

import numpy as np
import pytest
import torch
from helpers import close, quietly, randn, tensor

import torchvip as vip
from torchvip import operators, sets

both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


@both_dtypes
@pytest.mark.parametrize("method", ["auto", "anderson"])
@pytest.mark.parametrize(
    ("F", "x0"),
    [
        (lambda x: x.sum() - x.new_tensor([3, 4]), [0, 0]),
        (lambda x: x.sum() - x.new_tensor([3, 4]), [1e17, -1e17]),
        (lambda x: x.sum() + x.sum().atan() - x.new_tensor([1, 1.5]), [0, 0]),
        (lambda x: x.tanh() - 1, [0]),
        (lambda x: -torch.sigmoid(-x), [0]),
        (lambda x: -1 / (1 + x.abs()), [0]),
    ],
)
def test_a_point_that_runs_off_is_no_solution(F, x0, method, dtype):
    with pytest.warns(vip.ConvergenceWarning):
        result = vip.solve(F, sets.Reals(), torch.tensor(x0, dtype=dtype), method=method, max_iter=256)
    assert not result.converged
    assert result.x.isfinite().all()


@both_dtypes
@pytest.mark.parametrize(
    ("F", "x0", "solution"),
    [
        (lambda x: x - x.new_tensor([3e14, 1e-3]), [0, 0], [3e14, 1e-3]),
        (lambda x: x.new_tensor([1e-5, 1e5]) * (x - 2), [0, 0], [2, 2]),
        (lambda x: (x - 1) ** 3, [3], [1]),
        (lambda x: 5 - 5 * (-0.1 * x).exp() - 1, [900], [-10 * math.log(0.8)]),
        (lambda x: x - x.flip(0), [1, 3], [2, 2]),
    ],
)
def test_huge_weak_flat_and_singular_problems_are_solved_in_every_coordinate(F, x0, solution, dtype):
    x = vip.solve(F, sets.Reals(), torch.tensor(x0, dtype=dtype)).x
    close(x.double() / tensor(solution), [1] * len(x0), 1e-3 if dtype == torch.float32 else 1e-6)


def test_a_flat_region_of_solutions_is_no_illusion():
    assert vip.solve(lambda x: -(1 - x).relu(), sets.Reals(), tensor([-3])).x >= 1 - 1e-9


def test_a_method_that_cannot_move_a_weak_coordinate_does_not_claim_to_have():
    F = lambda x: torch.tensor([1e-4, 1e4]) * (x - 1)
    assert quietly(vip.solve, F, sets.Reals(), torch.zeros(2), method="extragradient").status == "precision"


@both_dtypes
@pytest.mark.parametrize(
    ("F", "C"),
    [
        (operators.Affine([[1, -1], [-1, 1]], [-1, -2]), sets.Orthant()),
        (operators.Affine([[0, -1], [1, 0]], [1, -9]), sets.Box(0, [4, math.inf])),
        (operators.Affine(np.zeros((2, 2)), [-1, 0]), sets.Polyhedron(A_eq=[[1, -2]], b_eq=[1], lower=0)),
    ],
)
def test_an_affine_problem_without_a_solution_is_infeasible(F, C, dtype):
    with pytest.warns(vip.ConvergenceWarning, match="infeasible"):
        result = vip.solve(F, C, torch.zeros(2, dtype=dtype))
    close(C.project(result.x), result.x, 1e-6)
    assert result.multipliers.lower.isnan().all()


@pytest.mark.parametrize("F", [lambda x: x - 1, operators.Affine(np.eye(150), -1)])
def test_a_large_empty_polyhedron_is_infeasible(F):
    C = sets.Polyhedron(A_ub=np.eye(150) - np.roll(np.eye(150), 1, 1), b_ub=-1)
    assert quietly(vip.solve, F, C, torch.zeros(150).double()).status == "infeasible"
    with pytest.raises(ValueError, match="empty"):
        C.project(torch.zeros(150))


@pytest.mark.parametrize("make", [sets.Simplex, lambda r: sets.Ball(0, r), lambda r: sets.Box(0, r[:, None])])
def test_an_empty_item_spoils_no_other(make):
    size = tensor([0.5, -1]).requires_grad_()
    result = quietly(vip.solve, lambda x: x - 3, make(size), torch.zeros(2, 1).double(), batched=True)
    assert result.status == ("converged", "infeasible")
    result.x.sum().backward()
    close(size.grad, [1, 0])


def test_a_time_limit_returns_the_best_point_so_far(monkeypatch):
    clock, p = iter(range(10**6)), vip.problems.rotation(10)
    monkeypatch.setattr(time, "monotonic", lambda: next(clock))
    with pytest.warns(vip.ConvergenceWarning, match="time ran out"):
        result = vip.solve(p.F, p.C, p.x0, method="projected-gradient", time_limit=6.5, history=True)
    assert (result.status, result.iterations) == ("time_limit", 6)
    assert result.residual == result.history.min()


@both_dtypes
@pytest.mark.parametrize("C", [sets.Ball(0, 10), sets.Simplex(4), lambda x: x.clamp(-5, 5)])
def test_a_strong_coordinates_noise_does_not_hide_a_weak_ones_error(C, dtype):
    weights, x0 = torch.tensor([[1e-6, 1e-6, 1, 1e6], [2, 0, 1, 1]], dtype=dtype)
    result = quietly(vip.solve, lambda x: weights * (x - 1 + 1e-9), C, x0, method="anderson", max_iter=64)
    assert result.status == "max_iter"
    close(result.x, [2, 0, 1, 1], 1e-3)  # the weak coordinates have hardly begun to move


@both_dtypes
def test_nor_does_a_strong_row_that_is_exactly_met(dtype):
    weights, x0 = torch.tensor([[1e-6, 1e-6, 1, 1e6], [2, 0, 1, 1]], dtype=dtype)
    close(vip.solve(lambda x: weights * (x - 1), sets.Simplex(4), x0).x, [1, 1, 1, 1], 1e-5)


@pytest.mark.parametrize(
    "C", [torch.nn.functional.softshrink, lambda x: x.softmax(0), lambda x: x / 2, lambda x: x.abs() / x.abs().sum()]
)
def test_a_map_that_is_no_projection_is_refused(C):
    with pytest.raises(ValueError, match="not a projection"):
        vip.solve(lambda x: x - tensor([3, 1, 2]), C, tensor([1, 1, 1]))


@pytest.mark.parametrize("C", [lambda x: x / x.norm(), lambda x: (x / x.norm().clamp_min(1)).float().double()])
def test_a_sphere_and_an_inexact_projection_are_accepted(C):
    close(vip.solve(lambda x: x - tensor([3, 4]), C, tensor([1, 0]), tol=1e-6).x, [0.6, 0.8], 1e-5)


@pytest.mark.parametrize("C", [sets.SublevelSet(lambda x: x.abs().max() - 1), sets.Ball() & sets.Box(0, 0.01)])
def test_inner_loops_keep_the_time_limit(C, monkeypatch):
    clock = iter(range(10**6))
    monkeypatch.setattr(time, "monotonic", lambda: next(clock))
    result = quietly(vip.solve, lambda x: x - 3, C, tensor([0, 0]), method="tseng", time_limit=20)
    assert result.status == "time_limit"
    assert next(clock) < 60


@pytest.mark.parametrize("method", ["projected-gradient", "auto"])
@pytest.mark.parametrize("tol", [None, 1e-6])
@pytest.mark.parametrize("place", ["the set", "one's own projection", "F", "a solve in F"])
def test_a_projection_that_the_time_limit_cuts_short_proves_nothing(place, tol, method, monkeypatch):
    """Without its rows the set holds the start, at which F is zero."""
    rows = randn(150, 400)
    start = randn(400) + 3 * rows[0]
    C = sets.Polyhedron(A_ub=rows, b_ub=torch.ones(150))
    problem = {
        "the set": (lambda x: x - start, C),
        "one's own projection": (lambda x: x - start, lambda x: C.project(x)),
        "F": (lambda x: x - C.project(x), sets.Reals()),
        "a solve in F": (lambda x: x - vip.solve(lambda z: z - x, C, x, method="tseng").x, sets.Reals()),
    }[place]
    clock = iter(range(10**6))
    monkeypatch.setattr(time, "monotonic", lambda: next(clock))
    result = quietly(vip.solve, *problem, start, method=method, tol=tol, time_limit=0.5)
    assert result.status == "time_limit"
