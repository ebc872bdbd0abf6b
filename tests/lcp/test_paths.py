"""The compiled path against the tensor path, on seeded problems, and both against planted solutions."""

import threading

import numpy as np
import pytest
import torch
from helpers import close, quietly, randn, tensor
from scipy import optimize

import torchvip as vip
from torchvip import operators, sets
from torchvip._lcp import _compiled

pytestmark = pytest.mark.skipif(not _compiled.IS_BUILT, reason="the install had no C compiler")
KINDS = ["regular", "degenerate", "singular", "unsolvable"]


def drawn(seed, kind, shape):
    """M, q and a set, with a solution unless the kind says otherwise."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 15))
    root = rng.integers(-2, 3, (n // 2 if kind in ("singular", "unsolvable") else 2 * n, n))
    twist = rng.integers(-1, 2, (n, n)) * (kind in ("regular", "degenerate"))
    M = root.T @ root + twist - twist.T + np.eye(n) * (kind in ("regular", "degenerate"))
    is_held = rng.random(n) < 0.4
    is_held[0] = False
    x = ~is_held * rng.uniform(0.5, 1, n)
    value = is_held * rng.uniform(0.5, 1, n) * (kind == "regular" or rng.random(n) < 0.5)
    if kind == "unsolvable":
        M[0] = M[:, 0] = 0
        return M, np.r_[-1, rng.normal(size=n - 1)], sets.Orthant()
    if shape == "box":
        return M, value - M @ x, sets.Box(0, 2)
    if shape == "simplex":
        return M, value - M @ x + 1, sets.Simplex(x.sum())
    A = rng.normal(size=(2, n))
    if kind != "regular":
        A = np.r_[A, A[:1] + A[1:]]
    multipliers = np.r_[0.7, np.zeros(len(A) - 1)]
    b = A @ x + (multipliers == 0) * (kind == "regular")
    return M, value - M @ x - A.T @ multipliers, sets.Polyhedron(A_ub=A, b_ub=b, lower=0)


def on_both_paths(monkeypatch, work):
    compiled = work()
    monkeypatch.setattr(_compiled, "LARGEST_COMPILED", 0)
    plain = work()
    monkeypatch.undo()
    return compiled, plain


@pytest.mark.parametrize("shape", ["box", "simplex", "polyhedron"])
@pytest.mark.parametrize("kind", KINDS)
def test_statuses_and_answers_agree(kind, shape, monkeypatch):
    for seed in range(15):
        M, q, C = drawn(seed, kind, shape)
        work = lambda M=M, q=q, C=C: quietly(vip.solve, operators.Affine(M, q), C, 0 * tensor(q))
        compiled, plain = on_both_paths(monkeypatch, work)
        assert compiled.status == plain.status == ("infeasible" if kind == "unsolvable" else "converged")
        if kind != "unsolvable":  # a symmetric monotone M gives all solutions one value of F
            close(tensor(M) @ compiled.x, tensor(M) @ plain.x)
            close(C.project(compiled.x - tensor(M) @ compiled.x - tensor(q)), compiled.x)


@pytest.mark.parametrize("shape", ["box", "simplex", "polyhedron"])
def test_multipliers_and_derivatives_agree(shape, monkeypatch):
    for seed in range(8):
        M, q, C = drawn(seed, "regular", shape)

        def work(M=M, q=q, C=C):
            leaves = tensor(M).requires_grad_(), tensor(q).requires_grad_()
            result = vip.solve(operators.Affine(*leaves), C, 0 * tensor(q))
            found = result.multipliers
            constant = vip.solve(operators.Affine(M, q), C, 0 * tensor(q)).multipliers
            multipliers = torch.cat([part.detach() for m in (found, constant) for part in (m.lower, m.ub, m.eq)])
            return multipliers, *torch.autograd.grad(result.x.square().sum() + found.lower.sum(), leaves)

        for compiled, plain in zip(*on_both_paths(monkeypatch, work), strict=True):
            close(compiled, plain)


@pytest.mark.parametrize("threads", [1, 3])
def test_a_batch_on_threads_hands_its_unsolvable_item_on(threads, monkeypatch):
    monkeypatch.setattr(_compiled._calls, "_WORK_PER_CHUNK", 10_000)
    torch.set_num_threads(threads)
    slopes = torch.rand(50, 3).double() + 0.1
    slopes[7] = 0
    F = operators.Affine(torch.diag_embed(slopes), -1)
    result = quietly(vip.solve, F, sets.Orthant(), 0 * slopes, batched=True)
    assert result.status == ("converged",) * 7 + ("infeasible",) + ("converged",) * 42
    close(result.x[8:], 1 / slopes[8:])


def test_an_exception_in_a_helper_thread_reaches_the_caller():
    torch.set_num_threads(2)
    has_failed = threading.Event()

    def kernel(first, last):
        if threading.current_thread() is not threading.main_thread():
            has_failed.set()
            raise MemoryError
        has_failed.wait(30)

    with pytest.raises(MemoryError):
        _compiled._calls._in_chunks(kernel, (100, 256), ())


@pytest.mark.on_host
def test_a_game_and_a_program_with_many_equalities_stay_on_the_compiled_path():
    A = randn(30, 30)
    game = vip.solve(operators.MatrixGame(A), sets.Product([sets.Simplex()] * 2, [30, 30]), torch.zeros(60).double())
    u, v = game.x.chunk(2)
    close((u @ A).max(), (A @ v).min(), 1e-12)
    rows, cost = torch.rand(40, 64).double(), randn(64)
    C = sets.Polyhedron(A_eq=rows, b_eq=rows.sum(1), lower=0)
    program = vip.solve(operators.Affine(np.zeros((64, 64)), cost), C, 0 * cost)
    close(program.x, optimize.linprog(cost.numpy(), A_eq=rows.numpy(), b_eq=rows.sum(1).numpy()).x, 1e-7)
    assert game.stages == program.stages == ("active-set",)
