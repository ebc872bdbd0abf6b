"""A program that has made a GPU its default device. Meta stands in for it: no tensor of ours may end up there."""

import numpy as np
import pytest
import torch
from helpers import close, monotone_matrix, randn
from scipy import sparse

import torchvip as vip
from torchvip import imaging, operators, sets

N = 6


@pytest.mark.parametrize(
    "make",
    [
        sets.Orthant,
        sets.Simplex,
        lambda: sets.Ball() & sets.Box(0, 0.3),
        lambda: sets.Polyhedron(A_ub=sparse.eye(N, format="csr")[:2], b_ub=[0.1, 0.1]),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("is_affine", [False, True])
def test_a_solve_and_its_gradient_stay_where_x0_is(is_affine, dtype, make):
    M, q = monotone_matrix(N).to(dtype), randn(N).to(dtype).requires_grad_()

    def work():
        F = operators.Affine(M, q) if is_affine else lambda x: M @ x + q + x**3
        x = vip.solve(F, make(), torch.zeros_like(q), callback=None if is_affine else lambda *_: False).x
        return torch.cat([make().project(x.detach() + 1), *torch.autograd.grad(x.square().sum(), q)])

    with torch.device("meta"):
        found = work()
    close(found, work(), 0)


@pytest.mark.parametrize("is_known", [False, True])
def test_deblur_stays_where_the_picture_is(is_known):
    from skimage import data

    kernel = imaging.kernels.motion(9, 30)
    blurred = imaging.degrade(torch.from_numpy(data.camera()[100:228, 200:328] / np.float32(255)), kernel)
    work = lambda: imaging.deblur(blurred, kernel if is_known else None).image
    with torch.device("meta"):
        found = work()
    assert torch.equal(found, work())
