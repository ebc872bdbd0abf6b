"""Small affine problems skip the loop, also with `tol` and gradients, and lose nothing by it."""

import pytest
import torch
from helpers import close, monotone_matrix, quietly, randn, tensor

import torchvip as vip
from torchvip import sets
from torchvip._lcp import IS_BUILT
from torchvip._solver import _api
from torchvip.operators import Affine

pytestmark = pytest.mark.skipif(not IS_BUILT, reason="the install had no C compiler")


@pytest.fixture
def without_the_loop(monkeypatch, pytestconfig):
    if pytestconfig.getoption("device") == "cpu":  # a device may have no kernel
        monkeypatch.setattr(_api, "answer_to", None)


def layer(M, q, A, b, E, lower, upper):
    C = sets.Polyhedron(A_ub=A, b_ub=b, A_eq=E, b_eq=[0.1], lower=lower, upper=upper)
    result = vip.solve(Affine(M, q), C, torch.zeros_like(q), batched=True, tol=1e-9)
    return result.x, result.multipliers.ub, result.multipliers.lower


@pytest.mark.parametrize("items", [(), (3,)], ids=["shared", "one for each item"])
def test_every_parameter_has_its_first_and_second_derivatives(items, without_the_loop):
    data = monotone_matrix(5, *items), randn(3, 5), randn(*items, 2, 5), 0.1 + randn(2).abs() / 9, randn(1, 5)
    leaves = [part.requires_grad_() for part in (*data, tensor(-0.3), 0.3 + randn(5).abs() / 9)]
    assert torch.autograd.gradcheck(layer, leaves, fast_mode=True, check_batched_grad=True)
    assert torch.autograd.gradcheck(lambda *parts: layer(*parts)[0], leaves, fast_mode=True)
    assert torch.autograd.gradgradcheck(layer, leaves, fast_mode=True)


@pytest.mark.parametrize("create_graph", [False, True])
def test_a_parameter_that_enters_twice_counts_once_for_each(create_graph, without_the_loop):
    M = tensor([[2.0]]).requires_grad_()
    x = vip.solve(Affine(M, -(M[0] ** 3)), sets.Orthant(), tensor([0])).x  # M^2
    close(torch.autograd.grad(x.sum(), M, create_graph=create_graph)[0].detach(), [[4]])


@pytest.mark.parametrize("create_graph", [False, True])
def test_a_kink_warns(create_graph, without_the_loop):
    q = tensor([0, -1]).requires_grad_()
    x = vip.solve(Affine(torch.eye(2), q), sets.Orthant(), tensor([1, 1])).x
    with pytest.warns(vip.ConvergenceWarning, match="kink"):
        torch.autograd.grad(x.sum(), q, create_graph=create_graph)


def test_a_matrix_that_changed_before_the_backward_pass_is_refused(without_the_loop):
    M, q = monotone_matrix(3), randn(3).requires_grad_()
    x = vip.solve(Affine(M, q), sets.Reals(), randn(3)).x
    M *= 2
    with pytest.raises(RuntimeError, match="inplace"):
        x.sum().backward()


def test_a_tolerance_under_the_rounding_is_not_called_met():
    M, q = monotone_matrix(20).float(), randn(20).float()
    assert quietly(vip.solve, Affine(M, q), sets.Reals(), 0 * q, tol=1e-12).status == "precision"
