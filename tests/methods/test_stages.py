"""Each stage of the default method, on a problem that needs it."""

import math

import numpy as np
import pytest
import torch
from _benchmarks import programs
from helpers import close, quietly, randn, residual, tensor
from scipy import optimize

import torchvip as vip
from torchvip import operators, problems, sets
from torchvip.methods._default import _newton, _stages


def test_a_rise_of_the_residual_does_not_stop_newton():
    p = problems.rosenbrock()
    result = vip.solve(p.F, p.C, p.x0)
    assert result.stages == ("newton",)
    assert result.evaluations <= 25
    assert repr(result).endswith("by newton)")


def test_the_watchdog_damps_full_steps_that_run_off():
    result = vip.solve(torch.atan, sets.Reals(), tensor([3, -20]))
    close(result.x, [0, 0])
    assert result.stage == "newton"


def test_the_homotopy_passes_a_minimum_of_the_merit_function(capsys):
    p = problems.billups()
    result = vip.solve(p.F, p.C, p.x0, progress=True)
    assert result.stages == ("newton", "interior-newton", "fischer-burmeister", "homotopy")
    assert "homotopy" in capsys.readouterr().err


@pytest.mark.parametrize("seed", [4, 18])
def test_the_homotopy_follows_a_path_that_bends_sharply(seed, monkeypatch):
    """A bounded F, far from the origin. The other stages might find the answer by luck, so they are left out."""

    def alone(vi, jacobians, origin):
        finish = _newton.JosephyNewton(jacobians, name="homotopy", origin=_newton.Origin.LAST)
        return _stages.Plan((_newton.Homotopy(jacobians, origin), finish))

    monkeypatch.setattr(_stages, "_newton_with_safeguards", alone)
    monkeypatch.setattr(_stages, "_first_try", lambda *_: ())
    rng = np.random.default_rng(seed)
    M, answer, normal = tensor(np.eye(3) + rng.normal(size=(3, 3)) / 4), *tensor(rng.normal(size=(2, 3)))
    units = tensor([0.1, 10, 100])
    F = lambda x: (M.T @ (M @ (x / units - 100 - answer)).tanh() - normal / 5) / units
    result = vip.solve(F, sets.HalfSpace(normal / units, normal @ (100 + answer)), 100 * units)
    close(result.x / units, 100 + answer, 1e-6)
    assert result.stages == ("homotopy",)


def test_a_restart_leaves_a_start_where_f_is_flat():
    """Powell's badly scaled equations, whose root has x1 x2 = 1e-4."""
    F = lambda x: torch.stack([1e4 * x[0] * x[1] - 1, (-x).exp().sum() - 1.0001])
    close(vip.solve(F, sets.Reals(), tensor([0, 100])).x.sort().values, [1.098159e-5, 9.106147], 1e-5)


@pytest.mark.parametrize("n", [30, 40])
def test_a_jacobian_from_a_wild_point_excuses_no_residual(n):
    """Brown's almost linear equations, from ten times their start."""
    F = lambda x: torch.cat([x[:-1] + x.sum() - n - 1, x.prod()[None] - 1])
    assert F(vip.solve(F, sets.Reals(), torch.full((n,), 5.0).double()).x).abs().max() < 1e-8


@pytest.mark.parametrize("C", [sets.Orthant(), sets.Polyhedron(A_ub=[[1, -1]], b_ub=9, lower=0)])
@pytest.mark.parametrize("through_numpy", [False, True])
def test_the_fallbacks_take_batches_and_black_boxes_and_call_f_only_in_c(C, through_numpy):
    distances = []

    def F(x):
        distances.append(float((C.project(x.detach()) - x.detach()).abs().max()))
        x = torch.from_numpy(x.numpy()) if through_numpy else x
        return (x - 1) ** 2 - 1.01

    result = vip.solve(F, C, tensor([[0, 0], [3, 3], [0, 4]]), batched=True)
    close(result.x, np.full((3, 2), 1 + 1.01**0.5))
    assert "homotopy" in result.stages
    assert max(distances) < 1e-12


@pytest.mark.parametrize("F", [lambda x: x * x + 1, lambda x: x.sin() + 2, lambda x: x.sign() + (x == 0)])
def test_a_hopeless_problem_ends_soon_after_the_stages_and_names_them(F):
    with pytest.warns(vip.ConvergenceWarning, match="Stages tried: .*homotopy"):
        result = vip.solve(F, sets.Reals(), tensor([1]))
    assert result.status in ("diverged", "stalled")
    assert result.iterations < 4000


def test_a_linear_function_without_a_solution_needs_no_fallback():
    result = quietly(vip.solve, lambda x: x.sum() - tensor([1, 2]), sets.Reals(), tensor([0, 0]))
    assert (result.status, result.stages) == ("diverged", ("newton",))


def test_a_function_that_is_linear_only_in_its_multiplier_goes_on():
    """The least x with x^2 >= 1 and x >= 0. At the start the linearised constraint has no point."""
    F = lambda w: torch.stack([1 - 2 * w[1] * w[0], w[0] ** 2 - 1])
    close(vip.solve(F, sets.Orthant(), tensor([0, 0])).x, [1, 0.5])


def test_a_far_point_where_f_fades_is_no_solution():
    result = vip.solve(lambda x: 1 / x - 2 / x**2, sets.Box(0.1, None), tensor([10]))
    assert result.status == "converged"
    close(result.x, [2])


def test_a_far_root_that_f_crosses_is_one():
    close(vip.solve(lambda x: 1e-9 - 1 / x, sets.Box(0.5, None), tensor([1])).x / 1e9, [1])


def test_a_large_separable_problem_takes_a_few_newton_steps():
    q = 3 * randn(2000)
    result = vip.solve(lambda x: x + x**3 - q, sets.Orthant(), 0 * q)
    close(result.x + result.x**3, q.relu())
    assert result.stages == ("newton",)
    assert result.evaluations < 45


@pytest.mark.parametrize("drift", [0, 0.1])
def test_a_grid_gets_a_sparse_jacobian(drift, monkeypatch):
    from torchvip._linalg import _jacobians

    patterns, find = [], _jacobians.find_pattern
    monkeypatch.setattr(
        _jacobians, "find_pattern", lambda *arguments: patterns.append(find(*arguments)) or patterns[-1]
    )
    p = problems.obstacle(130)
    F = lambda x: p.F(x) + drift * (x - x.roll(1, 0)) + 1e-3 * x**3
    assert residual(F, p.C, vip.solve(F, p.C, p.x0).x) < 1e-10
    assert len(patterns[0].rows) < 8 * 130**2


def test_boundary_control_takes_one_update():
    program = programs.boundary_control(30)
    C = sets.Polyhedron(A_eq=program.A_eq, b_eq=program.b_eq, lower=program.lower, upper=program.upper)
    result = vip.solve(operators.Affine(program.P, program.q), C, 0 * program.q)
    found = result.multipliers
    balance = program.P @ result.x.numpy() + program.q + program.A_eq.T @ found.eq.numpy()
    close(found.lower - found.upper, balance, 1e-12)
    assert result.iterations == 1


@pytest.mark.parametrize(("scale", "start"), [(1, 0), (1e-6, 0), (1e6, 0), (1, 1e3)])
def test_a_minibatch_gradient_is_averaged_at_any_scale(scale, start):
    A = randn(1000, 4)
    b = A @ tensor([1, -1, 0.5, 2]) + 0.5 * randn(1000)

    def F(x):
        rows = torch.randint(1000, (64,))
        return scale * A[rows].T @ (A[rows] @ x - b[rows]) / 64

    with pytest.warns(vip.ConvergenceWarning, match="different values at one point"):
        result = vip.solve(F, sets.Orthant(), torch.full((4,), start).double(), max_iter=1500)
    assert (result.status, result.stage) == ("noisy", "stochastic")
    close(result.x, optimize.nnls(A.numpy(), b.numpy())[0], 0.03)


def test_a_noisy_rotation_does_not_circle():
    p = problems.rotation()
    close(quietly(vip.solve, lambda x: p.F(x) + 0.1 * randn(2), p.C, p.x0, max_iter=2000).x, p.solution, 0.03)


def test_noise_that_vanishes_at_the_start_is_noticed_later():
    result = quietly(vip.solve, lambda x: (1 + 0.3 * randn(2)) * x - 1, sets.Ball(0, 9), tensor([0, 0]), max_iter=1500)
    assert result.status == "noisy"
    close(result.x, [1, 1], 0.05)


def test_slight_noise_ends_by_itself_or_meets_a_loose_tolerance():
    F = lambda x: x - 1 + 0.02 * randn(2)
    assert quietly(vip.solve, F, sets.Reals(), tensor([0, 0])).iterations < 10_000
    assert vip.solve(F, sets.Reals(), tensor([0, 0]), tol=0.2).converged


@pytest.mark.parametrize("kind", [vip.methods.ProjectedGradient, vip.methods.Extragradient, vip.methods.InertialTseng])
def test_a_step_size_may_be_a_schedule(kind):
    options = {"inertia": 0} if kind is vip.methods.InertialTseng else {}
    points = vip.iterate(
        lambda x: 0 * x + 1, sets.Reals(), tensor([0]), method=kind(step_size=lambda k: 1 / k, **options)
    )
    close(torch.cat([next(points) for _ in range(3)]), [-1, -1.5, -11 / 6])
    with pytest.raises(ValueError, match="step_size at k = 10"):
        kind(step_size=lambda k: math.cos(k / 5))
