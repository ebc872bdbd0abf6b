"""Tests that need Triton's interpreter, which is chosen when the kernel is loaded. `test_triton.py` runs this file.

The interpreter takes CPU tensors, so small problems are sent down the path of a GPU.
"""

import numpy as np
import pytest
import torch
from helpers import close, monotone_matrix, quietly, randn, tensor
from test_paths import KINDS, drawn

import torchvip as vip
from torchvip import operators, sets
from torchvip._lcp import Constraints, _triton

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the interpreter divides in NumPy


@pytest.fixture
def on_both_paths(monkeypatch):
    """The result of Cython's path and of the kernel's, and the kernel's proposals."""
    proposals = []
    plain_init, plain_propose = Constraints.__init__, _triton.propose

    def as_on_a_device(self, facets, entries_of_M=None):
        plain_init(self, facets, entries_of_M)
        self.is_on_host = False
        self.lower, self.upper, self.sides = map(torch.from_numpy, (self.lower, self.upper, self.sides))

    def propose(*arguments):
        proposals.append(plain_propose(*arguments))
        return proposals[-1]

    def both(work):
        expected = work()
        proposals.clear()
        with monkeypatch.context() as patch:
            patch.setattr(Constraints, "__init__", as_on_a_device)
            patch.setattr(_triton, "is_available", lambda device: True)
            patch.setattr(_triton, "propose", propose)
            return expected, work(), proposals

    return both


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("n", [1, 3, 9])
@pytest.mark.parametrize("shape", ["box", "simplex", "rows", "repeated rows"])
def test_one_launch_gives_the_answers_and_gradients(shape, n, dtype, on_both_paths):
    M, q, A, b = (part.to(dtype) for part in (monotone_matrix(n, 2), randn(2, n), randn(2, 2, n), randn(2, 2).abs()))
    C = {
        "box": sets.Box(-0.2, 0.3),
        "simplex": sets.Simplex(),
        "rows": sets.Polyhedron(A_ub=A, b_ub=b, lower=-1),
        "repeated rows": sets.Polyhedron(A_ub=torch.cat([A, 2 * A], 1), b_ub=torch.cat([b, 2 * b], 1)),
    }[shape]

    def work():
        leaves = M.clone().requires_grad_(), q.clone().requires_grad_()
        x = vip.solve(operators.Affine(*leaves), C, 0 * q, batched=True).x
        return torch.cat([part.flatten() for part in (x, *torch.autograd.grad(x.square().sum(), leaves))]).detach()

    expected, found, proposals = on_both_paths(work)
    close(found, expected, 1e-4 if dtype is torch.float32 else 1e-10)
    assert len(proposals) == 1
    close(proposals[0].w[:, :n].flatten(), expected[: 2 * n], 1e-5)


@pytest.mark.parametrize("shape", ["box", "simplex", "polyhedron"])
@pytest.mark.parametrize("kind", KINDS)
def test_hard_items_end_as_on_the_host(kind, shape, on_both_paths):
    M, q, C = drawn(3, kind, shape)
    stack = tensor(np.stack([q, q]))
    work = lambda: quietly(vip.solve, operators.Affine(M, stack), C, 0 * stack, batched=True)
    expected, found, proposals = on_both_paths(work)
    assert proposals and found.status == expected.status
    if kind != "unsolvable":
        close(found.x @ tensor(M).T, expected.x @ tensor(M).T)


def test_a_nan_item_and_an_empty_one_spoil_no_other(on_both_paths):
    M, q = monotone_matrix(3, 3), randn(3, 3)
    q[0, 1] = torch.nan
    C = sets.Polyhedron(A_eq=[[1, 1, 1]], b_eq=[[1], [-1], [1]], lower=0)
    work = lambda: quietly(vip.solve, operators.Affine(M, q), C, torch.zeros_like(q), batched=True)
    expected, found, _ = on_both_paths(work)
    assert found.status == expected.status == ("nonfinite", "infeasible", "converged")
    close(found.x[2], expected.x[2])


def test_a_kernel_that_cannot_be_built_leaves_all_to_the_tensor_path(on_both_paths, monkeypatch):
    monkeypatch.setattr(_triton._calls, "settings_for", lambda *_: 1 / 0)
    monkeypatch.setattr(_triton._calls, "_unbuilt", set())
    M, q = monotone_matrix(4, 2), randn(2, 4)
    expected, found, proposals = on_both_paths(
        lambda: vip.solve(operators.Affine(M, q), sets.Orthant(), q, batched=True)
    )
    assert set(proposals) == {None}
    close(found.x, expected.x)
