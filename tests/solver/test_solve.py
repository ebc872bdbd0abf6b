import math

import numpy as np
import pytest
import scipy.sparse
import torch
from helpers import close, first, monotone_matrix, quietly, randn, residual, tensor, with_new_precision_switches
from scipy import optimize

import torchvip as vip
from torchvip import operators, problems, sets

BOX = sets.Box(0, 1)


@pytest.mark.parametrize("name", problems.names())
@pytest.mark.parametrize(("dtype", "accuracy"), [(torch.float64, 1e-8), (torch.float32, 2e-4)])
def test_every_problem_is_solved_with_no_options(name, dtype, accuracy):
    n = 4 if name == "traffic" else 20  # it has 5 n^3 unknowns
    p = problems.get(name, n=n, dtype=dtype)
    start = p.x0.clone()
    result = vip.solve(p.F, p.C, p.x0, fixed_point=p.fixed_point)
    assert result.converged is True
    assert result.x.dtype == dtype
    assert torch.equal(p.x0, start)
    if p.solution is not None:
        close(result.x, p.solution, accuracy**0.5 if name == "powell-singular" else accuracy)
    exact = problems.get(name, n=n)
    assert residual(exact.F, exact.C, result.x.double()) < 100 * accuracy


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize(("dtype", "accuracy"), [(torch.float64, 1e-8), (torch.float32, 1e-4)])
@pytest.mark.parametrize("name", ["a2", "braess", "rotation", "josephy"])
def test_the_scale_of_f_does_not_matter(name, scale, dtype, accuracy):
    p = problems.get(name, dtype=dtype)
    close(vip.solve(lambda x: scale * p.F(x), p.C, p.x0).x, p.solution, accuracy)


@pytest.mark.parametrize(
    ("name", "n", "ceiling"),
    [("harker-pang-simplex", 60, 350), ("obstacle", 32, 200), ("matrix-game", 20, 1200), ("rotation", 30, 600)],
)
@pytest.mark.on_host
def test_a_numpy_black_box_takes_few_evaluations_and_all_are_counted(name, n, ceiling):
    p, calls = problems.get(name, n=n, seed=3), []

    def F(x):
        calls.append(float((p.C.project(x) - x).norm()))
        return p.F(torch.from_numpy(x.numpy()))

    result = vip.solve(F, p.C, p.x0, tol=1e-6)
    assert result.residual == pytest.approx(residual(p.F, p.C, result.x), abs=1e-12)
    assert result.evaluations == len(calls) <= ceiling
    assert max(calls) < 1e-12


def test_a_game_has_the_value_of_its_linear_program():
    A = randn(12, 9)
    C = sets.Product([sets.Simplex(), sets.Simplex()], [12, 9])
    program = optimize.linprog(
        np.r_[np.zeros(12), 1],
        np.c_[A.T, -np.ones(9)],
        np.zeros(9),
        [[1] * 12 + [0]],
        [1],
        [(0, None)] * 12 + [(None, None)],
    )
    saddle = operators.Saddle(lambda u, v: u @ A @ v, [12, 9])
    for F in (operators.MatrixGame(A), operators.MatrixGame(A.to_sparse()), saddle):
        u, v = vip.solve(F, C, torch.zeros(21, dtype=torch.float64)).x.split([12, 9])
        close(u @ A @ v, program.fun)


@pytest.mark.parametrize("name", ["harker-pang-orthant", "harker-pang-simplex", "matrix-game"])
def test_newton_steps_finish_a_larger_problem(name):
    p = problems.get(name, n=320)
    assert vip.solve(p.F, p.C, p.x0, tol=1e-8).iterations <= 32


@pytest.mark.parametrize("convert", [lambda M: M, lambda M: tensor(M.toarray()).to_sparse()])
def test_a_sparse_problem_matches_bounded_least_squares(convert):
    M, q = scipy.sparse.diags([-1.0, 2.001, -1.0], [-1, 0, 1], (150, 150)), randn(150)
    root = np.linalg.cholesky(M.toarray())
    result = vip.solve(operators.Affine(convert(M), q), sets.Orthant(), torch.zeros_like(q))
    close(result.x, optimize.nnls(root.T, -np.linalg.solve(root, q))[0], 1e-7)
    assert result.iterations <= 16


@pytest.mark.parametrize("matrix_free", [False, True])
def test_fractional_is_the_gradient_of_its_value(matrix_free):
    Q, a, b, x = monotone_matrix(4), randn(4), torch.rand(4).double(), torch.rand(3, 4).double()
    F = operators.Fractional((lambda x: x @ (Q + Q.T) / 2) if matrix_free else Q, a, 0.5, b, 2)
    f = lambda x: (((x @ Q) * x).sum(-1) + x @ a + 0.5) / (x @ b + 2)
    close(F.value(x), f(x))
    close(F(x), operators.Gradient(f)(x))


@pytest.mark.parametrize("method", ["auto", "extragradient", "golden-ratio", "accelerated"])
def test_it_backs_off_where_f_is_not_finite(method):
    close(vip.solve(lambda x: x.log() + 5, sets.Orthant(), tensor([3, 9]), method=method).x, [math.exp(-5)] * 2)


@pytest.mark.parametrize("F", [lambda x: 0 * x - 1, lambda x: -1 / (1 + x.sqrt()) - 0.1, operators.Affine([[0.0]], -1)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("tol", [None, 1e-6])
@pytest.mark.on_host
def test_no_solution_is_no_success(F, dtype, tol):
    with pytest.warns(vip.ConvergenceWarning, match="has a solution"):
        result = vip.solve(F, sets.Orthant(), torch.ones(1, dtype=dtype), tol=tol, max_iter=2000)
    assert result.status == ("infeasible" if isinstance(F, operators.Affine) else "diverged")
    assert 0 <= result.x < math.inf


def test_an_item_without_a_solution_spoils_no_other():
    F = lambda x: tensor([[1], [0]]) * x - 2
    with pytest.warns(vip.ConvergenceWarning, match=r"1 of 2 items \(1\)"):
        result = vip.solve(F, sets.Orthant(), torch.ones(2, 1).double(), batched=True)
    assert result.converged.tolist() == [True, False]
    close(result.x[0], [2])
    assert "diverged" in repr(result)


@pytest.mark.parametrize("method", ["auto", "extragradient", "accelerated"])
@pytest.mark.parametrize("name", ["a2", "a3"])
def test_a_tolerance_below_float32_ends_early_and_says_so(name, method):
    p = problems.get(name, dtype=torch.float32)
    result = quietly(vip.solve, p.F, p.C, p.x0, tol=1e-12, method=method)
    assert result.status == ("converged" if result.residual <= 1e-12 else "precision")  # rounding may give a zero
    assert result.iterations < 400
    close(result.x, p.solution, 1e-5)


def test_a_force_that_rounding_swallows_is_no_success():
    assert not quietly(
        vip.solve, lambda x: 0 * x + 1e-3, sets.Reals(), torch.tensor([1e6]), tol=1e-4, max_iter=0
    ).converged


def test_a_vertex_meets_any_tolerance():
    assert vip.solve(lambda x: x - 5, BOX, torch.zeros(3), tol=0).converged


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_huge_bounds_and_far_starts(dtype):
    close(vip.solve(lambda x: x - 3, sets.Box(-1e20, 1e20), torch.zeros(2, dtype=dtype)).x, [3, 3], 1e-5)
    close(vip.solve(lambda x: x**3 - 8, sets.Reals(), torch.full((2,), 1e3, dtype=dtype)).x, [2, 2], 1e-5)


def test_a_linear_program_is_solved():
    close(vip.solve(lambda x: tensor([1e3, 1e3 + 1e-3, 2e3]), sets.Simplex(), tensor([0, 0, 1])).x, [1, 0, 0])


@pytest.mark.parametrize("tol", [None, 1e-8])
def test_a_solution_as_start_takes_no_iterations(tol):
    p = problems.a2()
    assert vip.solve(p.F, p.C, p.solution, tol=tol).iterations == 0


@pytest.mark.parametrize("x0", [tensor([9, -9]), torch.tensor([0, 1]), [0, 1], np.zeros(2)])
@pytest.mark.on_host
def test_any_kind_of_start(x0):
    close(vip.solve(lambda x: x @ tensor([[2, 0], [0, 2]]) - 1, BOX, x0).x, [0.5, 0.5])


def test_an_integer_start_follows_a_float32_operator():
    assert vip.solve(lambda x: x @ torch.eye(2) - 0.5, BOX, torch.tensor([0, 1])).x.dtype == torch.float32


@pytest.mark.parametrize("shape", [(), (3, 2), (2, 1, 2)])
def test_any_shape(shape):
    target = randn(shape)
    close(vip.solve(lambda x: x - target, BOX, torch.zeros_like(target)).x, target.clamp(0, 1))


@pytest.mark.parametrize("C", [BOX, sets.Ball(0.5, 0.5)])
def test_a_batch_of_numbers(C):
    target = tensor([-1, 0.3, 2])
    close(vip.solve(lambda x: x - target, C, torch.zeros_like(target), batched=True).x, [0, 0.3, 1])


@pytest.mark.parametrize(
    "C",
    [
        sets.Ball(radius=tensor([1, 2, 0.1])),
        sets.Simplex(tensor([1, 2, 3])),
        sets.HalfSpace([1, 1], tensor([0, -1, -2])),
        sets.Polyhedron(A_ub=[[1, 2]], b_ub=tensor([[0], [1], [2]]), lower=-1),
        sets.SublevelSet(lambda x: x.pow(4).sum(-1) - tensor([1, 2, 0.1])),
        sets.Product([sets.Ball(), BOX], [1, 1]),
    ],
)
def test_batches_on_every_set(C):
    target = 3 * randn(3, 2)
    close(vip.solve(lambda x: x - target, C, 0 * target, batched=True).x, C.project(target, batched=True))


@pytest.mark.on_host
def test_f_may_overwrite_its_argument_or_reuse_a_buffer():
    p, buffer = problems.a2(), np.zeros(3)

    def reusing(x):
        buffer[:] = p.F(x).numpy()
        return torch.from_numpy(buffer)

    for F in (reusing, lambda x: x.copy_(p.F(x))):
        close(vip.solve(F, p.C, p.x0).x, p.solution)


def test_watching_does_not_change_the_answer(capsys):
    p, seen = problems.a2(), []
    plain = vip.solve(p.F, p.C, p.x0, method="tseng")
    watched = vip.solve(p.F, p.C, p.x0, method="tseng", history=True, progress=True, callback=lambda *a: seen.append(a))
    assert torch.equal(plain.x, watched.x)
    assert plain.history is None
    assert [k for k, _, _ in seen] == list(range(1, plain.iterations + 1))
    close(watched.history, [residual(p.F, p.C, x) for x in [p.x0, *(x for _, x, _ in seen)]], 1e-14)
    assert "residual" in capsys.readouterr().err
    assert repr(plain).startswith("Result(converged: residual")


def test_a_callback_can_stop_the_solve():
    p = problems.a2()
    method = vip.methods.Tseng(step_size=0.1)
    result = vip.solve(p.F, p.C, p.x0, method=method, callback=lambda k, x, r: k == 9)
    assert (result.status, result.iterations) == ("stopped", 9)
    close(result.x, p.C.project(first(vip.iterate(p.F, p.C, p.x0, method=method), 9)[-1]))


@with_new_precision_switches
@pytest.mark.on_host
def test_reduced_precision_does_not_reach_f(request):
    matmul = torch.backends.mkldnn.matmul
    request.addfinalizer(lambda before=matmul.fp32_precision: setattr(matmul, "fp32_precision", before))
    matmul.fp32_precision = "bf16"
    p, settings = problems.a2(dtype=torch.float32), set()
    M, q = p.F(torch.eye(3)) - p.F(p.x0), p.F(p.x0)

    def F(x):
        settings.add(matmul.fp32_precision)
        return (x[None] @ M)[0] + q

    with torch.autocast("cpu", torch.bfloat16):
        close(vip.solve(F, p.C, p.x0).x, p.solution, 1e-5)
    assert settings == {"ieee"}
    assert matmul.fp32_precision == "bf16"


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"F": lambda x: x.sum()}, ValueError, r"F returned shape \(\) for a point of shape \(2,\)"),
        ({"F": lambda x: x.tolist()}, TypeError, "must return a tensor"),
        ({"F": torch.eye(2)}, TypeError, "F must be a function"),
        ({"F": operators.Affine(torch.eye(3))}, ValueError, "does not fit"),
        ({"C": sets.Orthant}, TypeError, "not the class itself"),
        ({"C": (0, 1)}, TypeError, "C must be a set"),
        ({"C": lambda x: x[:1]}, ValueError, "C returned shape"),
        ({"C": lambda x: x * torch.nan, "method": "tseng"}, ValueError, "not empty"),
        ({"jacobian": torch.eye(2)}, TypeError, "jacobian must be a function"),
        ({"jacobian": lambda x: torch.eye(3)}, ValueError, r"jacobian returned shape \(3, 3\), not \(2, 2\)"),
        ({"x0": tensor([0, math.nan])}, ValueError, "NaN"),
        ({"x0": torch.zeros(0)}, ValueError, "empty"),
        ({"time_limit": -1}, ValueError, "time_limit"),
        ({"method": "irmp"}, ValueError, "did you mean 'irpm'.*extragradient"),
        ({"method": "irpm", "fixed_point": lambda x: x}, ValueError, "fixed-point-tseng"),
        ({"tol": -1}, ValueError, "tol"),
        ({"max_iter": 1.5}, TypeError, "max_iter"),
        ({"previous": torch.zeros(3)}, ValueError, "previous"),
    ],
)
def test_bad_arguments_are_refused(change, error, message):
    with pytest.raises(error, match=message):
        vip.solve(**{"F": lambda x: x - 1, "C": BOX, "x0": torch.zeros(2)} | change)
