"""Status, answer and gradient do not depend on how a problem is stated."""

import math
import warnings

import check_status
import numpy as np
import pytest
import torch
from helpers import close, quietly, randn, tensor

import torchvip as vip
from torchvip import operators, problems, sets

both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
NONLINEAR = ["josephy", "kanzow", "mathiesen", "billups", "rosenbrock", "helical-valley"]


@pytest.mark.parametrize("seed", range(16))
def test_every_statement_of_a_drawn_problem_has_one_verdict(seed):
    found = check_status.verdicts(seed)
    assert set(found.values()) == {"solved"} or all(verdict.startswith("no solution") for verdict in found.values())


def bounds_of(p):
    return [p.C.project(torch.full_like(p.x0, side)) for side in (-math.inf, math.inf)]


@pytest.mark.parametrize("name", NONLINEAR)
def test_a_nonlinear_problem_beside_a_large_unknown_in_other_units_and_in_copies(name):
    p = problems.get(name)
    lower, upper = bounds_of(p)
    append = lambda x, value: torch.cat([x, tensor([value])])
    F = lambda x: torch.cat([p.F(x[:-1]), x[-1:] - 1e11])
    close(vip.solve(F, sets.Box(append(lower, 0), append(upper, 1e20)), append(p.x0, 1e11)).x[:-1], p.solution, 1e-7)

    units, rows = 10 ** (4 * torch.rand(2, len(p.x0)).double() - 2)
    scaled = vip.solve(lambda y: rows * p.F(units * y), sets.Box(lower / units, upper / units), p.x0 / units)
    close(scaled.x * units, p.solution, 1e-7)

    copies = vip.solve(p.F, sets.Box(lower, upper), p.x0.repeat(300, 1))
    close(copies.x, p.solution.expand(300, -1), 1e-7)


@both_dtypes
@pytest.mark.parametrize("method", ["auto", "anderson"])
@pytest.mark.parametrize("coupling", [0, 1])
def test_no_row_hides_behind_a_large_one(coupling, method, dtype):
    F = lambda x: torch.stack([x[0] + coupling * x[1] - 1e11, x[1].exp() - 2, x[2] - x[1]])
    result = quietly(vip.solve, F, sets.Reals(), torch.tensor([1e11, 3, 0], dtype=dtype), method=method, max_iter=500)
    assert result.converged or method == "anderson"
    assert not result.converged or (result.x[1:] - math.log(2)).abs().max() < 1e-4


def test_no_set_hides_behind_a_large_one():
    target = tensor([3e11, 4e11, 3, 4])
    C = sets.Product([sets.Ball(0, 1e11), sets.Ball()], [2, 2])
    weights = tensor([1, 1, 1, 3])
    x = vip.solve(lambda x: weights * (x - target), C, 0 * target).x
    close(x[2:], vip.solve(lambda x: weights[2:] * (x - target[2:]), sets.Ball(), tensor([0, 0])).x, 1e-8)


@both_dtypes
@pytest.mark.parametrize("is_declared", [False, True])
@pytest.mark.parametrize("large", [1e9, 1e15])
def test_no_clash_hides_behind_a_large_unknown(large, is_declared, dtype):
    F = operators.Affine([[1, 0, 0, 0], [-1, 1, 0, 0], [0, 0, 1, 1], [0, 0, 1, 1]], [-large, 0, -1, -2])
    x0 = torch.zeros(4, dtype=dtype)
    assert not quietly(vip.solve, F if is_declared else F.__call__, sets.Reals(), x0, max_iter=300).converged


def test_data_that_are_zero_but_for_rounding_leave_a_problem_solvable():
    C = sets.Polyhedron(A_eq=[[1, 1, 0], [1, 0, 1]], b_eq=[0.1 + 0.2 - 0.3 - 1e-16, 1], lower=0)
    close(vip.solve(operators.Affine(np.eye(3), -1), C, tensor([0, 0, 0])).x, [0, 0, 1], 1e-14)


@both_dtypes
@pytest.mark.parametrize(
    ("F", "C", "x0"),
    [
        (lambda x: 1 / x, sets.Orthant(), [1e-6]),
        (lambda x: 1 / x.sqrt(), sets.Orthant(), [1.0]),
        (lambda x: torch.stack([x[0] - 1, 1 / x[1]]), sets.Box([-9, 0], 9), [3.0, 0.5]),
    ],
)
def test_a_pole_at_a_bound_is_no_solution(F, C, x0, dtype):
    assert not quietly(vip.solve, F, C, torch.tensor(x0, dtype=dtype), max_iter=600).converged


@both_dtypes
@pytest.mark.parametrize(
    "make",
    [
        lambda far: sets.Box(0, far),
        lambda far: sets.Box(0, torch.tensor([far])),
        lambda far: sets.Polyhedron(A_ub=[[1]], b_ub=[far], lower=0),
        lambda far: sets.HalfSpace([1], far),
    ],
)
def test_1e20_is_infinite(make, dtype):
    solve = lambda far: quietly(vip.solve, operators.Affine([[0]], -1), make(far), torch.zeros(1, dtype=dtype))
    assert [solve(far).status for far in (1e20, 1e30, 1e6)] == ["infeasible", "infeasible", "converged"]


def test_a_lower_bound_of_1e20_leaves_no_point():
    with pytest.raises(ValueError, match="empty"):
        sets.Box(tensor([0, 1e20]), None)


@pytest.mark.parametrize("method", ["auto", "extragradient"])
def test_a_tolerance_that_is_met_is_converged(method):
    assert vip.solve(lambda x: x - 1e6, sets.Reals(), torch.tensor([1e6]), tol=1e-12, method=method).converged


A = tensor([[1, 0.5, 0, 0.1], [0, 1, -0.5, 0], [0.2, 0, 0, 1]])
IN_UNITS = {
    "ball": lambda k: sets.Preimage(k * A, sets.Ball(0, k)),
    "cone": lambda k: sets.Preimage(k * A, sets.SecondOrderCone(0.3)),
    "box": lambda k: sets.Preimage(k * A, sets.Box(-k / 2, k / 2)),
    "sublevel": lambda k: sets.SublevelSet(lambda x: k * (x.pow(4).sum() - 1)) & sets.Box(-0.5, 3),
}


@pytest.mark.parametrize("name", IN_UNITS)
@pytest.mark.parametrize(("unit", "factor"), [(1e-4, 10), (1e4, 1e-3), (1e-2, 1e6)])
def test_a_float32_gradient_does_not_depend_on_the_units_of_a_constraint(name, unit, factor):
    def gradient(unit, factor, dtype):
        y = torch.tensor([2, 1, -0.7, 0.9], dtype=dtype, requires_grad=True)
        x = vip.solve(lambda x: factor * (x - y), IN_UNITS[name](unit), torch.zeros(4, dtype=dtype)).x
        return torch.autograd.grad(x[0], y)[0].double()

    close(gradient(unit, factor, torch.float32), gradient(1, 1, torch.float64), 1e-3)


@pytest.mark.parametrize(("items", "n"), [(8, 10), (1, 600)])
def test_softmax_in_float32_has_its_gradient(items, n):
    y, weights = (6 * randn(items, n)).requires_grad_(), randn(items, n)
    x0 = torch.full((items, n), 1 / n)
    x = vip.solve(lambda x: x.log() - y.float(), sets.Simplex(), x0, batched=True, max_iter=500).x
    found, truth = (torch.autograd.grad((z * weights).sum(), y)[0] for z in (x, y.softmax(1)))
    assert (found - truth).norm() < 1e-4 * truth.norm()


@pytest.mark.parametrize("method", ["auto", "anderson"])
@pytest.mark.parametrize("C", [sets.Box(-1, 1), sets.Ball(0, 100)])
def test_a_weak_row_has_its_gradient_in_float32(C, method):
    rows = torch.logspace(-5, 0, 40)
    y = torch.linspace(-1.7, 1.6, 40).requires_grad_()
    x = vip.solve(lambda x: rows * (x - y), C, C.project(y.detach()), method=method).x
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*kink")
        close(torch.autograd.grad(x.sum(), y)[0], torch.autograd.grad(C.project(y).sum(), y)[0], 1e-3)


@pytest.mark.parametrize(
    "C", [sets.Ball(), sets.SublevelSet(lambda x: x.square().sum(-1) - 1), sets.Ball() & sets.Box(-2, 2)]
)
def test_an_item_that_runs_out_of_time_spoils_no_other(C, monkeypatch):
    y, calls = tensor([3, 4]).requires_grad_(), []
    monkeypatch.setattr("time.monotonic", lambda: len(calls))

    def F(x):
        calls.append(None)
        return torch.stack([x[0] - y, (x[1] - 0.1).sign() + 0.1 * x[1] + 0.3])

    result = quietly(vip.solve, F, C, tensor([[0, 0], [0.5, 0.5]]), batched=True, time_limit=400)
    assert result.status == ("converged", "time_limit")
    close(quietly(torch.autograd.grad, result.x[0, 0], y)[0], [0.128, -0.096], 1e-6)


def test_an_f_that_ties_the_items_is_noticed():
    u = randn(6, 8)
    F = lambda z: z - 0.3 * torch.nn.functional.batch_norm(z + u, None, None, training=True).tanh()
    with pytest.warns(vip.ConvergenceWarning, match="items must be independent"):
        vip.solve(F, sets.Reals(), 0 * u, batched=True)
    assert vip.solve(F, sets.Reals(), 0 * u).converged


@pytest.mark.parametrize(
    "C",
    [
        sets.Preimage(2 * np.eye(3), sets.Ball(0, 2)),
        sets.Ball() & sets.Box(-2, 2),
        sets.Preimage(0.01 * np.eye(3), lambda u: u / (100 * u.norm()).clamp_min(1)),
    ],
)
def test_a_noisy_f_on_a_composite_set(C):
    y = tensor([3, 4, 0])
    result = quietly(vip.solve, lambda x: x - y + 0.3 * randn(3), C, 0 * y, max_iter=300)
    assert result.status == "noisy"
    close(result.x, y / 5, 0.1)
