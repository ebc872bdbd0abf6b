"""Derivatives beyond a plain backward pass, against closed forms and finite differences."""

import pytest
import scipy.sparse
import torch
from helpers import close, monotone_matrix, quietly, randn, tensor
from torch import func
from torch.autograd import forward_ad

import torchvip as vip
from torchvip import operators, sets

P, ROOTS = tensor([27, 0.125, 400]), [3, 0.5, 5]
SLOPES, BENDS = tensor([1 / 27, 4 / 3, 0]), tensor([-2 / 2187, -64 / 9, 0])


def cube_root(p):
    return vip.solve(lambda x: x**3 - p, sets.Box(0.1, 5), torch.ones(3).double()).x


def total(p):
    return cube_root(p).sum()


@pytest.mark.parametrize(
    ("derivative", "expected"),
    [
        (func.grad(total), SLOPES),
        (func.jacrev(cube_root), SLOPES.diag()),
        (func.jacfwd(cube_root), SLOPES.diag()),
        (lambda p: torch.autograd.functional.jvp(cube_root, p, torch.ones_like(p))[1], SLOPES),
        (lambda p: torch.autograd.functional.hessian(total, p), BENDS.diag()),
        (func.hessian(total), BENDS.diag()),
        (func.jacrev(func.jacrev(total)), BENDS.diag()),
        (func.jacrev(func.jacfwd(total)), BENDS.diag()),
        (func.jacfwd(func.jacfwd(total)), BENDS.diag()),
        (lambda p: func.vmap(cube_root, 1)(torch.stack([p, p / 8], 1))[0], ROOTS),
        (lambda p: func.vmap(func.grad(total))(torch.stack([p / 8, p]))[1], SLOPES),
        (lambda p: func.vmap(func.hessian(total))(torch.stack([p / 8, p]))[1], BENDS.diag()),
        (lambda p: func.jacrev(func.vmap(total))(torch.stack([p / 8, p]))[1], torch.stack([0 * P, SLOPES])),
        (lambda p: func.vmap(func.vmap(cube_root))(p.expand(2, 4, 3))[1, 2], ROOTS),
    ],
)
def test_every_mode_gives_the_closed_form(derivative, expected):
    close(derivative(P), expected)


def test_dual_tensors_and_backward_through_vmap():
    with forward_ad.dual_level():
        close(forward_ad.unpack_dual(cube_root(forward_ad.make_dual(P, torch.ones_like(P)))).tangent, SLOPES)
    stack = torch.stack([P, P / 8]).requires_grad_()
    func.vmap(total)(stack).sum().backward()
    close(stack.grad[0], SLOPES)


def test_a_third_derivative_raises():
    with pytest.raises(RuntimeError, match="no third"):
        func.jacrev(func.jacrev(func.grad(total)))(P)


WIDE = scipy.sparse.eye(120, 4).toarray()  # enough idle rows to take the path of large polyhedra
CASES = {
    "box": (lambda a: sets.Box(-a[0], a[1] / 4), [1, 1]),
    "ball": (lambda a: sets.Ball(a[0] / 9, a[1]), [1, 0.7]),
    "simplex": (lambda a: sets.Simplex(a[0]), [2]),
    "simplices": (lambda a: sets.Simplices([0, 1, 0, 1], a), [4, 0.3]),
    "half-space": (lambda a: sets.HalfSpace(a[:4], a[4]), [1, 1, -1, 0.5, -0.5]),
    "polyhedron": (lambda a: sets.Polyhedron(A_ub=a[:4], b_ub=a[4], lower=-0.2), [1, 2, 0.3, 1, 0.5]),
    "large": (lambda a: sets.Polyhedron(A_ub=WIDE, b_ub=9, A_eq=a[:4], b_eq=a[4], lower=-0.2), [1, 2, 0.3, 1, 0.5]),
    "cone": (lambda a: sets.SecondOrderCone(a[0]), [0.3]),
    "product": (lambda a: sets.Product([sets.Ball(0, r) for r in a], [1, 1, 1, 1]), [0.1, 9, 0.2, 9]),
}


@pytest.mark.parametrize(
    ("name", "declared"), [*((name, False) for name in CASES), ("polyhedron", True), ("large", True)]
)
def test_first_and_second_derivatives_on_every_set(name, declared):
    (make, values), M = CASES[name], monotone_matrix(4)

    def solution(p):
        scaled, q = M * p[0], p[1:5]
        F = operators.Affine(scaled, q) if declared else lambda x: scaled @ x + q + 0.1 * x**3
        return vip.solve(F, make(p[5:]), torch.zeros(4).double()).x

    p = tensor([1, -2, -1, 1, -1.5, *values]).requires_grad_()
    assert torch.autograd.gradcheck(solution, p, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(solution, p, fast_mode=True)
    close(func.grad(lambda p: solution(p)[0])(p.detach()), torch.autograd.grad(solution(p)[0], p)[0])


@pytest.mark.parametrize("name", CASES)
def test_vmap_runs_over_a_sets_parameters(name):
    make, values = CASES[name]
    stack, target = tensor(values) * tensor([[1], [1.3]]), tensor([2, 0.9, -1.1, 1.5])

    def first_entry(a):
        return vip.solve(lambda x: x - target, make(a), torch.zeros(4).double()).x[0]

    slopes, found = func.vmap(func.grad_and_value(first_entry))(stack)
    close(found, [make(a).project(target)[0] for a in stack])
    close(slopes[1], torch.autograd.functional.jacobian(lambda a: make(a).project(target)[0], stack[1]))


def test_a_sublevel_set_has_the_derivatives_of_the_ball_that_it_is():
    def first_entry(make):
        return lambda p: vip.solve(lambda x: x - p[1:], make(p[0]), torch.zeros(2).double()).x[0]

    ours, ball = (
        first_entry(lambda r: sets.SublevelSet(lambda x: x @ x - r * r)),
        first_entry(lambda r: sets.Ball(0, r)),
    )
    p = tensor([1, 3, 4])
    close(torch.autograd.functional.hessian(ours, p), func.hessian(ball)(p))
    close(func.jacfwd(ours)(p), [0.6, 0.128, -0.096])
    with forward_ad.dual_level():
        close(forward_ad.unpack_dual(ours(forward_ad.make_dual(p, tensor([0, 1, 0])))).tangent, 0.128)


def test_a_declared_gradient_in_forward_mode():
    def minimiser(c):
        return vip.solve(operators.Gradient(lambda x: (x**4 / 4 - c * x).sum()), sets.Reals(), torch.ones(3).double()).x

    with forward_ad.dual_level():
        close(forward_ad.unpack_dual(minimiser(forward_ad.make_dual(P, 0 * P + 1))).tangent[:2], SLOPES[:2])
    close(func.jacfwd(minimiser)(P)[0, 0], SLOPES[0])


def test_semidefinite_derivatives_at_equal_eigenvalues():
    turn = torch.linalg.qr(randn(3, 3))[0]
    A = (turn @ tensor([2, 2, -1]).diag() @ turn.T).requires_grad_()
    nearest = lambda A: vip.solve(lambda X: X - A, sets.Semidefinite(), torch.zeros_like(A.detach())).x
    for function in (sets.Semidefinite().project, nearest):
        assert torch.autograd.gradcheck(function, A, fast_mode=True)
        assert torch.autograd.gradgradcheck(function, A, fast_mode=True)


def test_a_large_sparse_polyhedron_is_differentiated_in_its_entries():
    """Disjoint rows a x + a y = 1 give x = y = 1 / (2 a) from the origin."""
    a = (1 + torch.rand(3000).double()).requires_grad_()
    places = torch.stack([torch.arange(6000) // 2, torch.arange(6000)])
    C = sets.Polyhedron(A_eq=torch.sparse_coo_tensor(places, a.repeat_interleave(2), check_invariants=True), b_eq=1)
    origin = torch.zeros(6000).double()
    for x in (C.project(origin), vip.solve(operators.Affine(scipy.sparse.identity(6000)), C, origin).x):
        close(torch.autograd.grad(x.sum(), a, retain_graph=True)[0], -1 / a.detach() ** 2)


def test_a_kink_is_warned_of():
    p = tensor([1, 0]).requires_grad_()
    x = vip.solve(lambda x: x - p, sets.Orthant(), torch.ones(2).double()).x
    with pytest.warns(vip.ConvergenceWarning, match="kink"):
        x.sum().backward()


def test_a_kink_of_the_lasso_is_warned_of_in_float32():
    p = torch.tensor([3.0, 1.0], requires_grad=True)
    x = vip.solve(lambda x: x - p, vip.penalties.L1(1.0), torch.zeros(2)).x
    with pytest.warns(vip.ConvergenceWarning, match="kink"):
        x.sum().backward()


def test_a_nan_slope_is_warned_of_unless_its_entry_is_held():
    def clipped(X):
        values, vectors = torch.linalg.eigh((X + X.T) / 2)
        return vectors @ values.relu().diag() @ vectors.T

    A, p = tensor([3, 3, -1]).diag().requires_grad_(), tensor([2, -1]).requires_grad_()
    with pytest.warns(vip.ConvergenceWarning, match="gradient is inexact"):
        vip.solve(lambda X: X - A, clipped, torch.eye(3).double()).x.sum().backward()
    vip.solve(lambda x: x.sqrt() - p, sets.Orthant(), torch.ones(2).double()).x.sum().backward()
    close(p.grad, [4, 0])


@pytest.mark.parametrize("declared", [True, False])
def test_an_item_without_a_solution_adds_nothing_to_a_shared_gradient(declared):
    w = tensor(1).requires_grad_()
    F = operators.Affine([[[2, 0], [0, 4]], [[1, 1], [1, 1]], [[1, 0], [0, 1]]], w * tensor([-1, -2]))
    C = sets.Polyhedron(A_ub=[[[0, 0]], [[0, 0]], [[0, 0]]], b_ub=w * tensor([[1], [1], [-1]]))
    result = quietly(vip.solve, F if declared else F.__call__, C, torch.zeros(3, 2).double(), batched=True)
    assert result.status == ("converged", "infeasible" if declared else "diverged", "infeasible")
    result.x.sum().backward()
    close(w.grad, 1)
