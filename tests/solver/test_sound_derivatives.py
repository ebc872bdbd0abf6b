"""A derivative is that of F itself, or says why it may not be."""

import check_status
import numpy as np
import pytest
import torch
from helpers import close, quietly, randn, tensor
from torch.autograd import forward_ad
from torch.nn.functional import pad

import torchvip as vip
from torchvip import operators, sets

both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


@pytest.mark.parametrize("seed", range(117))  # each pair of a set and a kind of F
def test_a_planted_answer_and_its_derivative_are_found(seed):
    assert check_status.planted_verdict(seed) == "solved"


@pytest.mark.parametrize("n", [256, 257, 700])
def test_a_bellman_equation_has_its_gradient_and_no_cliff(n):
    successors, rewards = torch.randint(n, (n, 3)), torch.rand(n, 3, dtype=torch.float64, requires_grad=True)
    result = vip.solve(lambda x: x - (rewards + 0.99 * x[successors]).amax(1), sets.Reals(), torch.zeros(n).double())
    assert result.evaluations < 400
    policy = (rewards + 0.99 * result.x[successors]).argmax(1, keepdim=True)
    values = torch.linalg.solve(
        torch.eye(n).double() - 0.99 * torch.eye(n).double()[successors.gather(1, policy)[:, 0]],
        rewards.gather(1, policy)[:, 0],
    )
    close(*(torch.autograd.grad(x.sum(), rewards)[0] for x in (result.x, values)), 1e-6)


def test_a_stored_jacobian_that_is_wrong_changes_no_gradient(monkeypatch):
    monkeypatch.setattr("torchvip._linalg.Jacobians.traced", lambda self, x, fx: torch.eye(len(x)).double())
    p = torch.linspace(1, 9, 30, dtype=torch.float64, requires_grad=True)
    x = vip.solve(lambda x: x**3 - p, sets.Orthant(), torch.ones(30).double()).x
    close(torch.autograd.grad(x.sum(), p)[0], p.detach() ** (-2 / 3) / 3)


def test_a_jacobian_that_is_sparse_only_at_the_start():
    B, y = randn(300, 300) / 300**0.5, randn(300)
    G = lambda x: x + (B @ x).tanh() @ B
    p = G(y).requires_grad_()
    x = vip.solve(lambda x: G(x) - p, sets.Box(-1e6, 1e6), 1e5 * randn(300)).x
    truth = torch.linalg.solve(torch.func.jacrev(G)(y).T, torch.ones(300).double())
    close(torch.autograd.grad(x.sum(), p)[0], truth)


@both_dtypes
@pytest.mark.parametrize("C", [sets.Orthant(), sets.Ball(0, 100)])
def test_a_hidden_term_in_one_row_of_one_item_is_named(C, dtype):
    p, share = torch.ones(4, 40, dtype=dtype, requires_grad=True), torch.zeros(4, 40, dtype=dtype)
    share[2, 7] = 1
    x = vip.solve(lambda x: x + share * x.detach().tanh() - p, C, torch.zeros(4, 40, dtype=dtype), batched=True).x
    with pytest.warns(vip.ConvergenceWarning, match="F changes in a way that autograd does not see"):
        x.sum().backward()


def second_difference(x):
    wide = pad(x, (1, 1))
    return (2 * x - wide[:-2] - wide[2:]) * (len(x) + 1) ** 2


def test_a_hidden_term_beside_a_stiff_one_is_named():
    load = tensor(5.0).requires_grad_()
    x = vip.solve(lambda x: second_difference(x) + x.detach().sin() - load, sets.Reals(), torch.zeros(400).double()).x
    with pytest.warns(vip.ConvergenceWarning, match="autograd does not see"):
        x.sum().backward()


def test_a_hidden_part_of_a_projection_is_named():
    p = tensor([3, 4]).requires_grad_()
    x = vip.solve(lambda x: x - p, lambda x: x / max(1, x.detach().norm().item()), tensor([0, 0])).x
    with pytest.warns(vip.ConvergenceWarning, match="C changes in a way"):
        x[0].backward()


@pytest.mark.parametrize("seed", range(6))
def test_kinks_and_rounding_pass_for_no_hidden_term(seed):
    torch.manual_seed(seed)
    W, inputs = torch.randn(128, 128) / 40, torch.randn(64, 128, requires_grad=True)
    F = lambda z: (z + 30) - ((z @ W + inputs).relu() + 30)
    z = vip.solve(F, sets.Reals(), torch.zeros(64, 128), batched=True, tol=1e-4).x
    unrolled = z.detach()
    for _ in range(40):
        unrolled = (unrolled @ W + inputs).relu()
    found, truth = (torch.autograd.grad(end.sum(), inputs)[0] for end in (z, unrolled))
    assert (found - truth).abs().median() < 1e-4


class TanhInNumpy(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.slope = np.cosh(x.numpy(force=True)) ** -2
        return torch.from_numpy(np.tanh(x.numpy(force=True)))

    @staticmethod
    def backward(ctx, grad):
        return torch.from_numpy(grad.numpy(force=True) * ctx.slope)

    jvp = backward


@pytest.mark.parametrize("C", [sets.Reals(), sets.Ball(0, 1e3)])
def test_a_numpy_term_with_its_own_derivative_serves_both_modes(C):
    solution = lambda p: vip.solve(lambda x: x + 3 * TanhInNumpy.apply(x) - p, C, torch.zeros(300).double()).x
    p = randn(300).requires_grad_()
    x = solution(p)
    truth = 1 / (1 + 3 / x.detach().cosh() ** 2)
    close(torch.autograd.grad(x.sum(), p)[0], truth)
    with forward_ad.dual_level():
        close(forward_ad.unpack_dual(solution(forward_ad.make_dual(p.detach(), torch.ones_like(p)))).tangent, truth)


def test_forward_mode_forms_no_dense_jacobian(monkeypatch):
    monkeypatch.setattr("torchvip._linalg._krylov_inverse._by_factors", None)
    p = randn(2000)
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(p, torch.ones_like(p))
        x, slope = forward_ad.unpack_dual(vip.solve(lambda x: 2 * x + x.tanh() - dual, sets.Ball(0, 1e3), 0 * p).x)
    close(slope, 1 / (2 + x.cosh() ** -2))


@pytest.mark.parametrize("C", [sets.Orthant(), sets.Ball(0, 100)])
def test_zero_times_infinity_is_refused_by_row(C):
    weights, scale = tensor([1, 0, 2]), tensor(0.3).requires_grad_()
    x = vip.solve(lambda x: x - 1 - scale * (weights * x.roll(1) ** 2).sqrt(), C, tensor([1, 1, 1])).x
    with pytest.raises(RuntimeError, match=r"of F\[1\] in x\[0\].*0 x infinity"):
        x.sum().backward()


def fitted_slope(terms, C, dtype):
    """The gradient of a polynomial fit's second coefficient in the data, and its truth."""
    A = torch.linspace(0, 1, 100, dtype=dtype)[:, None] ** torch.arange(terms)
    b = (3 * A[:, 1]).cos().requires_grad_()
    result = quietly(vip.solve, lambda x: A.T @ (A @ x - b), C, torch.zeros(terms, dtype=dtype), max_iter=200)
    return torch.autograd.grad(result.x[1], b)[0], torch.linalg.pinv(A.double())[1]


@pytest.mark.parametrize("C", [sets.Reals(), sets.Ball(0, 1e4)])
def test_a_gradient_that_float32_cannot_carry_warns(C):
    close(*fitted_slope(3, C, torch.float32), 1e-4)
    close(*fitted_slope(6, C, torch.float64), 1e-6)
    with pytest.warns(vip.ConvergenceWarning, match="use float64"):
        fitted_slope(7, C, torch.float32)


def test_an_affine_gradient_that_float32_cannot_carry_warns():
    q = torch.tensor([-2, -2 - 2.0**-20], requires_grad=True)
    x = vip.solve(operators.Affine(torch.tensor([[1, 1], [1, 1 + 2.0**-20]]), q), sets.Reals(), torch.zeros(2)).x
    with pytest.warns(vip.ConvergenceWarning, match="too ill-conditioned for float32"):
        x[0].backward()


@pytest.mark.parametrize("C", [sets.Ball(), sets.SecondOrderCone(), sets.Simplex(), vip.penalties.L1(0.1)])
def test_a_nan_item_spoils_no_shared_gradient(C):
    def slope(q):
        shared = tensor([1.0, 0.1, 0.2]).requires_grad_()
        x = quietly(vip.solve, lambda x: x - q - shared, C, torch.zeros_like(q), batched=True).x
        return torch.autograd.grad(x[0, 1], shared)[0]

    q = tensor([[0, 1.2, 0.9], [torch.nan, 0, 0]])
    assert slope(q[:1]).norm() > 0.1
    close(slope(q), slope(q[:1]))


@pytest.mark.parametrize(("dtype", "offset"), [(torch.float32, 1e3), (torch.float64, 1e7)])
@pytest.mark.parametrize("hidden", [0.0, 0.3])
def test_far_from_the_origin_a_hidden_term_is_told_from_curvature(hidden, dtype, offset):
    y = torch.linspace(-1, 1, 300, dtype=dtype)
    q = (y**3 + y / 10 + hidden * y).requires_grad_()
    F = lambda x: (x - offset) ** 3 + (x - offset) / 10 + hidden * (x.detach() - offset) - q
    x = vip.solve(F, sets.Reals(), offset + y).x
    if hidden:
        with pytest.warns(vip.ConvergenceWarning, match="autograd does not see"):
            x.sum().backward()
    else:
        x.sum().backward()
        torch.testing.assert_close(q.grad, 1 / (3 * y * y + 0.1), rtol=1e-2, atol=0)
