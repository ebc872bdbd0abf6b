import gc
import weakref

import pytest
import torch
from helpers import close, monotone_matrix, quietly, randn, tensor

import torchvip as vip
from torchvip import operators, sets

ZERO = torch.zeros(3, dtype=torch.float64)


def leaves(*values):
    return tuple(torch.as_tensor(value, dtype=torch.float64).clone().requires_grad_() for value in values)


@pytest.mark.parametrize(
    ("make", "parameters"),
    [
        (sets.Box, ([-1, -1, -0.1], 0.4)),
        (sets.Ball, ([0.1, 0, 0.2], 0.7)),
        (sets.Simplex, (2.0,)),
        (sets.HalfSpace, ([1, 1, -1], -0.5)),
        (lambda A, b, low: sets.Polyhedron(A_ub=A, b_ub=b, lower=low), ([[1, 2, 0.3], [1, 0, 1]], [0.5, 9], -0.2)),
        (lambda A, b: sets.Polyhedron(A_eq=torch.cat([A, 2 * A]), b_eq=torch.cat([b, 2 * b])), ([[1, 2, 0.3]], [0.5])),
        (lambda total: sets.Product([sets.Simplex(total), sets.Orthant()], [2, 1]), (3.0,)),
    ],
)
@pytest.mark.parametrize("declared", [True, False])
def test_gradcheck_in_the_operator_and_the_set(make, parameters, declared):
    def solution(M, q, *rest):
        F = operators.Affine(M, q) if declared else lambda x: M @ x + q + 0.1 * x**3
        return vip.solve(F, make(*rest), ZERO).x

    assert torch.autograd.gradcheck(solution, leaves(monotone_matrix(3), [-2, -1, 1], *parameters), fast_mode=True)


def test_gradcheck_in_a_sublevel_set():
    def solution(w):
        C = sets.SublevelSet(lambda x: (w[:3] * x).exp().sum() - 2.5)
        return vip.solve(lambda x: x - w[3:] + 0.1 * x**3, C, ZERO).x

    assert torch.autograd.gradcheck(solution, leaves([1, 2, 0.5, 2, 1, -1]), fast_mode=True)


def test_gradcheck_of_declared_operators():
    def minimiser(c):
        return vip.solve(operators.Gradient(lambda x: (x - c).cosh().sum() + x.sum() ** 2), sets.Orthant(), ZERO).x

    def equilibrium(A):
        return vip.solve(operators.MatrixGame(A), sets.Product([sets.Simplex()] * 2, [2, 2]), torch.zeros(4).double()).x

    def common(c):
        return vip.solve(lambda x: 0 * x, sets.Reals(), ZERO, fixed_point=lambda x: (x + c) / 2).x

    assert torch.autograd.gradcheck(minimiser, leaves([3, 2.5, -1]), fast_mode=True)
    assert torch.autograd.gradcheck(equilibrium, leaves([[2, -1], [-1, 1]]))
    assert torch.autograd.gradcheck(common, leaves([1, 2, 3]), fast_mode=True)


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize(
    ("scale", "dtype", "accuracy"), [(1, torch.float64, 1e-9), (1e9, torch.float32, 1e-3), (1e-9, torch.float64, 1e-9)]
)
def test_a_batch_matches_the_active_set_formula(declared, scale, dtype, accuracy):
    M, weights, (q,) = monotone_matrix(40, 4), randn(4, 40), leaves(randn(4, 40))
    F = operators.Affine(scale * M, scale * q)
    x = vip.solve(F if declared else F.__call__, sets.Orthant(), torch.zeros(4, 40, dtype=dtype), batched=True).x
    (weights * x).sum().backward()
    free = x > 1e-5
    reduced = torch.where(free[:, None] & free[..., None], M, torch.eye(40))
    close(q.grad, -torch.linalg.solve(reduced.mT, weights * free), accuracy)


def test_gradients_reach_sparse_values():
    (values,) = leaves([2, 4, 5])
    M = torch.sparse_coo_tensor([[0, 1, 2], [0, 1, 2]], values, check_invariants=True)
    vip.solve(operators.Affine(M, -1), sets.Orthant(), ZERO).x.sum().backward()
    close(values.grad, -1 / values.detach() ** 2)


def test_failed_items_spoil_no_gradient():
    (shared,) = leaves(2.0)
    F = lambda x: shared * x.sqrt() * tensor([[1], [1], [0]]) - 1
    result = quietly(vip.solve, F, sets.Reals(), tensor([[1], [-1], [1]]), batched=True)
    assert result.status == ("converged", "nonfinite", "diverged")
    result.x.sum().backward()
    close(shared.grad, -2 / 2**3)


def test_a_gradient_that_does_not_exist_is_warned_of():
    (c,) = leaves(1.0)
    x = vip.solve(lambda x: (x.sum() - c).expand(3), sets.Reals(), ZERO).x
    with pytest.warns(vip.ConvergenceWarning, match="gradient is inexact"):
        x[0].backward()


@pytest.mark.parametrize("F", [lambda x: torch.from_numpy(x.numpy() - 1), lambda x: x.detach() - 1])
@pytest.mark.on_host
def test_an_opaque_operator_solves_but_refuses_a_gradient(F):
    x = vip.solve(F, sets.Ball(radius=leaves(0.5)[0]), ZERO).x
    close(x.detach(), [0.5 / 3**0.5] * 3)
    with pytest.raises(RuntimeError, match="cannot differentiate"):
        x.sum().backward()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_works_without_autograd(mode):
    with mode():
        c = tensor([3, 0, 4])
        F, C = (
            operators.Gradient(lambda x: (c * x - c * c).square().sum() + x[1] ** 2),
            sets.SublevelSet(lambda x: x @ x - 100),
        )
        close(vip.solve(F, C, ZERO).x, c)
        close(vip.solve(lambda x: x - c, sets.SublevelSet(lambda x: (c * 0 + x).square().sum() - 1), ZERO).x, c / 5)


def test_no_graph_without_parameters():
    assert not vip.solve(operators.Gradient(lambda x: (x - 1).square().sum()), sets.Reals(), ZERO).x.requires_grad


def test_the_graph_does_not_grow_with_the_iterations():
    def saved(tol):
        sizes, (q,) = [], leaves([1, 2, 3])
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            return vip.solve(lambda x: x**3 + x - q, sets.Orthant(), ZERO, method="tseng", tol=tol).iterations, sizes

    (few, small), (many, large) = saved(1e-1), saved(1e-10)
    assert many > 4 * few
    assert small == large


@pytest.mark.parametrize("backward", [True, False])
@pytest.mark.parametrize(
    "C", [sets.Orthant(), sets.Polyhedron(A_ub=[[1, 1, 1]], b_ub=[1]), sets.SublevelSet(lambda x: x @ x - 1)]
)
def test_no_reference_cycle_keeps_anything_alive(C, backward):
    gc.collect()
    gc.disable()
    try:
        M, q = leaves(monotone_matrix(3), [-3, -1, 1])
        x = vip.solve(operators.Affine(M, q), C, ZERO).x
        if backward:
            x.sum().backward()
        watched = [weakref.ref(value) for value in (M, q, x)]
        del M, q, x
        assert [ref() for ref in watched] == [None] * 3
    finally:
        gc.enable()
