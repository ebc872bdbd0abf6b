"""One set, however it is stated, has one answer, one derivative and the same multipliers."""

import numpy as np
import pytest
import torch
from helpers import close, monotone_matrix, randn, tensor
from scipy import sparse
from torch import func

import torchvip as vip
from torchvip import sets
from torchvip.operators import Affine

TURN = torch.linalg.qr(torch.randn(6, 6, generator=torch.Generator().manual_seed(0), dtype=torch.float64))[0]
SHUFFLE = sparse.csr_array(np.eye(6)[[1, 0, 3, 2, 5, 4]])


def pairs(x):
    return x.unflatten(-1, (3, 2)).square().sum(-1)


def onto_discs(x, r):
    return (x.unflatten(-1, (3, 2)) * (r / pairs(x).sqrt()).clamp_max(1)[..., None]).flatten(-2)


def discs(r):
    return sets.Product([sets.Ball(0, r)] * 3, [2] * 3)


def disc(r):
    return sets.SublevelSet(lambda x: x.square().sum(-1) - r * r)


# Three discs of radius r.
STATEMENTS = {
    "one c": lambda r: sets.SublevelSet(lambda x: pairs(x) - r * r),
    "product of cs": lambda r: sets.Product([disc(r)] * 3, [2] * 3),
    "mixed product": lambda r: sets.Product([sets.Ball(0, r), disc(r), sets.Ball(0, r) & sets.Box(-9, 9)], [2] * 3),
    "idle box": lambda r: discs(r) & sets.Box(-9, 9),
    "sparse preimages": lambda r: sets.Preimage(2 * SHUFFLE, sets.Preimage(SHUFFLE / 2, discs(r))),
    "dense preimages": lambda r: sets.Preimage(TURN, sets.Preimage(TURN.T, discs(r))),
    "preimage of a c": lambda r: sets.Preimage(SHUFFLE, sets.SublevelSet(lambda x: pairs(x) - r * r)),
    "cylinders": lambda r: sets.Intersection(
        *(sets.Preimage(rows, sets.Ball(0, r)) for rows in np.eye(6).reshape(3, 2, 6))
    ),
}
every_statement = pytest.mark.parametrize("name", STATEMENTS)
TARGETS = tensor([[2, 1, 0.1, -0.2, -1, 3], [0.3, 0, 4, 4, 0.5, -2]])


@every_statement
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_answer_the_multipliers_and_the_derivatives_are_the_closed_forms(name, dtype):
    y, r = TARGETS.to(dtype, copy=True).requires_grad_(), torch.tensor(0.8, dtype=dtype, requires_grad=True)
    result = vip.solve(lambda x: x - y, STATEMENTS[name](r), 0 * y.detach(), batched=True)
    assert (result.stages, result.projections) == (("conic-newton",), 0)
    truth = onto_discs(y, r), (pairs(y).sqrt() / r - 1).relu() / 2
    for found, expected in zip((result.x, result.multipliers.nonlinear), truth, strict=True):
        close(found, expected, 1e4 * torch.finfo(dtype).eps)
        slopes = (torch.autograd.grad(part.sin().sum(), (y, r), retain_graph=True) for part in (found, expected))
        for slope, expected_slope in zip(*slopes, strict=True):
            close(slope, expected_slope, 1e-4 if dtype is torch.float32 else 1e-9)


@pytest.mark.parametrize("name", ["one c", "mixed product", "sparse preimages", "cylinders"])
@pytest.mark.parametrize("is_solved", [False, True])
def test_torch_func_runs_over_solves_and_projections(name, is_solved):
    def nearest(r, y):
        C = STATEMENTS[name](r)
        return (vip.solve(lambda x: x - y, C, torch.zeros(6).double()).x if is_solved else C.project(y)).sin().sum()

    def truth(r, y):
        return onto_discs(y, r).sin().sum()

    radii = tensor([0.8, 1.5])
    for transform in func.grad, func.hessian:
        close(func.vmap(transform(nearest))(radii, TARGETS), func.vmap(transform(truth))(radii, TARGETS), 1e-8)


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
def test_the_preimage_of_a_polyhedron_is_one(convert):
    A, F = randn(3, 6).numpy(), Affine(monotone_matrix(6), 9 * randn(6))
    result = vip.solve(F, sets.Preimage(convert(A), sets.Box([-1, -np.inf, 2], [1, 1, 2])), torch.zeros(6).double())
    same = sets.Polyhedron(A_ub=np.r_[A[:2], -A[:1]], b_ub=1, A_eq=A[2:], b_eq=2)
    expected = vip.solve(F, same, torch.zeros(6).double())
    assert result.stages == ("active-set",)
    close(result.x, expected.x)
    close(result.multipliers.ub[:3], expected.multipliers.ub)
    close(result.multipliers.eq, expected.multipliers.eq)


@pytest.mark.parametrize("image", [sets.Box(-1, 1), sets.Ball(), sets.SecondOrderCone(0.5), sets.Simplex()], ids=repr)
def test_a_preimage_has_derivatives_in_a_matrix_for_each_item(image):
    y = 3 * randn(2, 4)
    nearest = lambda A: vip.solve(lambda x: x - y, sets.Preimage(A, image), 0 * y, batched=True).x
    assert torch.autograd.gradcheck(nearest, randn(2, 3, 4).requires_grad_(), fast_mode=True)


@pytest.mark.parametrize(
    "C",
    [
        sets.Polyhedron(A_ub=[[1, 1, 1]], b_ub=[0]),
        sets.Simplices([0, 1, 0]),
        sets.SecondOrderCone(tensor([0, 0.5, 2, 1])),
        sets.Product([sets.SecondOrderCone(), sets.Orthant()], [2, 1]),
        sets.Product([sets.Simplex(), sets.Ball()], [2, 1]),
    ],
    ids=repr,
)
@pytest.mark.parametrize("items", [(), (2,)])
def test_a_set_that_acts_along_the_last_axis_keeps_that_in_its_form(C, items):
    y = randn(*items, 4, 3)
    nearest = C.project(y, batched=bool(items))
    close((C & sets.Ball(0, 99)).project(y, batched=bool(items)), nearest, 1e-10)
    close(sets.Preimage(np.eye(3), C).project(y, batched=bool(items)), nearest, 1e-10)


def test_named_parts_keep_their_multipliers():
    C = {"a": disc(1), "b": sets.Box(0, 1)}
    F = lambda x: {"a": x["a"] - tensor([3, 4]), "b": x["b"] - 3}
    multipliers = vip.solve(F, C, {"a": tensor([0, 0]), "b": tensor([[0]])}).multipliers
    close(multipliers.nonlinear, [2])
    close(multipliers.upper["b"], [[2]])


def test_an_opaque_projection_in_an_intersection_refuses_a_gradient():
    y = tensor([3, 0.2]).requires_grad_()
    x = vip.solve(lambda x: x - y, sets.Ball() & (lambda x: x.numpy(force=True).clip(0, 0.5)), tensor([0, 0])).x
    close(x.detach(), [0.5, 0.2])
    with pytest.raises(RuntimeError, match="cannot differentiate"):
        x.sum().backward()


def test_a_kink_on_a_curved_set_is_noticed():
    y = tensor([0.6, 0.8]).requires_grad_()
    x = vip.solve(lambda x: x - y, sets.Ball() & sets.Orthant(), tensor([0, 0])).x
    with pytest.warns(vip.ConvergenceWarning, match="kink"):
        x.sum().backward()


def test_a_kink_on_ones_own_set_is_noticed_after_newtons_steps_too():
    y = torch.tensor([0.0, 1.0], dtype=torch.float64, requires_grad=True)
    result = vip.solve(lambda x: x - y, sets.Box(-3, 3) & torch.relu, torch.ones_like(y))
    assert result.stages == ("conic-newton",)
    with pytest.warns(vip.ConvergenceWarning, match="kink"):
        result.x.sum().backward()
