"""Newton's method on the standard form, with each kind of linear algebra, and its certificates."""

import numpy as np
import pytest
import torch
from helpers import close, quietly, randn, tensor
from scipy import optimize, sparse

import torchvip as vip
from torchvip import sets
from torchvip.operators import Affine

both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def onto_ball_and_orthant(v, radius):
    return v.relu() / (v.relu().norm(dim=-1, keepdim=True) / radius).clamp_min(1)


@both_dtypes
@pytest.mark.parametrize("far", [30, 1e3, 1e7])
def test_a_far_ball_is_reached(far, dtype):
    centre = torch.tensor([far, far], dtype=dtype)
    C = sets.Ball(centre, far / 10) & sets.Orthant()
    for x in C.project(0 * centre), vip.solve(lambda x: x, C, 0 * centre).x:
        close(x / centre, [1 - 0.1 / 2**0.5] * 2, 20 * torch.finfo(dtype).eps + 1e-12)


def test_a_huge_idle_ball_takes_no_digit_from_a_small_point():
    close((sets.Ball(0, 1e12) & sets.Orthant()).project(tensor([1e-9, -1e-9])) * 1e9, [1, 0], 1e-12)


@pytest.mark.parametrize("n", [50, 150, 3000])
@pytest.mark.parametrize("form", ["sparse", "plain", "numpy", "jacobian"])
def test_every_linear_algebra_finds_a_planted_answer_and_its_gradient(n, form):
    M = sparse.diags_array([-0.3, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    G, radius = Affine(M), n**0.5 / 3
    v = randn(n).requires_grad_()
    x = onto_ball_and_orthant(v, radius)
    q = x - v - G(x)
    F = {"sparse": Affine(M, q), "numpy": lambda z: M @ z.numpy() + q.numpy(force=True)}.get(form, lambda z: G(z) + q)
    jacobian = (lambda _: M) if form == "jacobian" else None
    result = vip.solve(F, sets.Ball(0, radius) & sets.Orthant(), torch.zeros(n).double(), jacobian=jacobian)
    assert result.stages == ("conic-newton",)
    close(result.x.detach(), x.detach())
    if form != "numpy":
        close(*(torch.autograd.grad(z.sin().sum(), v, retain_graph=True)[0] for z in (result.x, x)))


def test_products_give_way_to_factors_on_a_stiff_problem(n=1000):
    M = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    places = torch.arange(1, n + 1).double() / (n + 1)
    F = Affine(M, -2 / (n + 1) ** 2)
    result = vip.solve(F.__call__, sets.Ball(0, 99) & sets.Orthant(), 0 * places)
    assert result.stages == ("conic-newton",)
    close(result.x, places * (1 - places), 1e-7)


def test_plastic_torsion_has_its_closed_form(n=400, load=8):
    """In one dimension the slope is load (1/2 - s), cut off at one."""
    G = (n + 1) * (sparse.eye_array(n + 1, n) - sparse.eye_array(n + 1, n, k=-1))
    C = sets.Preimage(G, sets.Product([sets.Ball()] * (n + 1), [1] * (n + 1)))
    slopes = (load * (0.5 - (torch.arange(n + 1).double() + 0.5) / (n + 1))).clamp(-1, 1)
    close(vip.solve(Affine(G.T @ G, -load), C, torch.zeros(n).double()).x, slopes.cumsum(0)[:-1] / (n + 1))


@pytest.mark.parametrize("size", [4, 26])
def test_the_nearest_correlation_matrix_to_a_constant_one(size):
    """Equal correlations cannot fall below -1 / (size - 1). The larger cone is solved without factors."""
    is_diagonal = torch.eye(size) > 0
    C = sets.Semidefinite() & sets.Box(*(torch.where(is_diagonal, 1.0, far) for far in (-np.inf, np.inf)))
    close(C.project(-torch.ones(size, size).double()), (size * is_diagonal.double() - 1) / (size - 1))


def test_thousands_of_constraints_on_two_unknowns():
    angles = torch.arange(2000).double() * np.pi / 1000
    centres = torch.stack([angles.cos(), angles.sin()], 1)
    C = sets.SublevelSet(lambda x: (x - centres).square().sum(1) - 4)
    close(vip.solve(lambda x: x - tensor([5, 0]), C, tensor([0, 0])).x, [1, 0])


def test_a_logarithm_is_called_only_on_the_simplex():
    y = 5 * randn(4, 12)

    def F(x):
        assert x.min() >= 0
        close(x.detach().sum(1), torch.ones(4), 1e-9)
        return x.log() - y

    x = vip.solve(F, sets.Simplex() & sets.Ball(0, 2), 0 * y + 1 / 12, batched=True).x
    close(x / y.softmax(1), torch.ones(4, 12), 1e-6)


@pytest.mark.parametrize("scale", [5, 100, 1000])
def test_a_steep_constraint_from_far_outside(scale):
    C = sets.SublevelSet(lambda x: x.exp().sum() - 3)
    close(C.project(scale * torch.ones(3).double()), [0, 0, 0], 1e-10)


@pytest.mark.parametrize(
    ("C", "truth"),
    [
        (sets.Ball([1, 0], 1) & sets.Ball([-1, 0], 1), [0, 0]),
        (sets.Ball([1, 0], 0) & sets.Orthant(), [1, 0]),
        (sets.SublevelSet(lambda x: (x - 1).relu().square().sum()), [1, 1]),
    ],
)
def test_a_set_without_an_interior(C, truth):
    close(vip.solve(lambda x: x - 2, C, tensor([0.3, 0.3])).x, truth, 1e-5)


@pytest.mark.parametrize("power", [1, 3])
def test_a_root_at_zero_is_zero(power):
    assert not vip.solve(lambda x: x**power, sets.Ball() & sets.Box(-1, 1), tensor([0.3, -0.2])).x.any()


def test_an_f_that_is_not_monotone_is_solved_too():
    A, q, C = randn(12, 6, 6), randn(12, 6), sets.Ball(0, 2) & sets.Orthant()
    F = lambda x: (A @ x[..., None])[..., 0] + q + x.sin()
    x = vip.solve(F, C, 0 * q, batched=True).x
    close(x, onto_ball_and_orthant(x - F(x), 2))


def test_a_linear_objective_under_a_risk_bound_agrees_with_slsqp(n=10):
    R, gains = np.eye(n) + 0.1 * randn(n, n).numpy(), randn(n).numpy()
    rules = [{"type": "eq", "fun": lambda x: x.sum() - 1}, {"type": "ineq", "fun": lambda x: 0.25 - (R @ x) @ (R @ x)}]
    truth = optimize.minimize(lambda x: -gains @ x, np.ones(n) / n, bounds=[(0, 1)] * n, constraints=rules, tol=1e-14).x
    C = sets.Simplex() & sets.Preimage(R, sets.Ball(0, 0.5))
    close(vip.solve(lambda x: 0 * x - tensor(gains), C, torch.zeros(n).double()).x, truth, 1e-6)


def apart(kind, gap, unit):
    """Two convex sets in the plane, which meet unless the gap is positive."""
    centre = unit * tensor([2 + gap, 0])
    others = {
        "ball": sets.Ball(centre, unit),
        "c": sets.SublevelSet(lambda x: ((x - centre.to(x)) / unit).pow(4).sum() - 1),
        "box": sets.Box(centre - unit, None),
        "own": lambda x: x.clamp_min((centre - unit).to(x)),
    }
    return sets.Ball(0, unit) & others[kind]


@both_dtypes
@pytest.mark.parametrize("kind", ["ball", "c", "box", "own"])
@pytest.mark.parametrize(("gap", "unit"), [(-0.01, 1e-4), (0.01, 1e5), (1e4, 1)])
def test_infeasible_means_that_the_sets_do_not_meet(kind, gap, unit, dtype):
    result = quietly(vip.solve, lambda x: x - unit, apart(kind, gap, unit), torch.zeros(2, dtype=dtype))
    assert result.status == ("infeasible" if gap > 0 else "converged")


@pytest.mark.parametrize(
    "c",
    [lambda x: x.abs().sum() - 1, lambda x: 1 - x @ x, lambda x: x[0] ** 2 - x[1] + 1e9],
    ids=["kinked", "hole", "far"],
)
def test_a_set_that_is_hard_to_project_onto_is_not_called_empty(c):
    result = quietly(vip.solve, lambda x: x - tensor([3, 0.2]), sets.SublevelSet(c), tensor([0, 0]), max_iter=0)
    assert result.status in ("max_iter", "nonfinite")  # the second if no nearest point is found


def test_one_constraint_that_is_positive_everywhere_is_empty_for_a_convex_c():
    with pytest.warns(vip.ConvergenceWarning, match="infeasible.*if c is convex"):
        vip.solve(lambda x: x, sets.SublevelSet(lambda x: (x - 3).square().sum() + 1), tensor([0, 0]))


@both_dtypes
def test_a_steep_row_at_a_far_start_excuses_no_error(dtype):
    def brown(x):  # the almost linear function of More, Garbow and Hillstrom
        return torch.cat([x[:-1] + x.sum() - 11, x.prod()[None] - 1])

    result = vip.solve(brown, sets.Box(-1e9, 1e9) & sets.Ball(0, 1e8), torch.full((10,), 50, dtype=dtype))
    aim = 1e-12 if dtype is torch.float64 else 3e-7  # of each row's terms, which sum to about 22
    assert result.converged and brown(result.x).norm() < 100 * aim


def test_a_singular_root_at_zero_converges_in_an_intersection():
    def F(x):
        return torch.stack([-x[1] * x[2], -x[0] * x[2], -x[0] * x[1], 72 - x.sum()])

    result = vip.solve(F, sets.Orthant() & sets.Ball(0, 1e8), tensor([1e-160, 0, 0, 0]), max_iter=0)
    assert result.converged


def test_an_idle_ball_loses_no_root_that_takes_the_safeguards():
    def chebyquad(x):  # its root holds the nodes of Chebyshev's quadrature rule
        t = 2 * x - 1
        return torch.stack([(t**k).mean() - (k % 2 == 0) / (k + 1) for k in range(1, 6)])

    result = vip.solve(chebyquad, sets.Box(-1e9, 1e9) & sets.Ball(0, 1e8), 10 * tensor(range(1, 6)) / 6)
    close(2 * result.x.sort().values - 1, [-0.832497, -0.374541, 0, 0.374541, 0.832497], 1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_two_balls_that_touch_away_from_the_origin(dtype):
    C = sets.Ball([3, 2, 2], 1) & sets.Ball([1, 2, 2], 1)
    close(vip.solve(lambda x: x - 1, C, tensor([0, 0, 0]).to(dtype)).x.double(), [2, 2, 2], 1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("seed", range(6))
def test_a_very_far_point_is_projected(seed, dtype):
    v = 1e12 * torch.tensor(np.random.default_rng(seed).normal(size=6))
    found = (sets.Ball() & sets.Orthant()).project(v.to(dtype))
    close(found, v.relu() / v.relu().norm().clamp_min(1), 1e-5)


def test_the_first_smoothing_does_not_lead_to_where_F_is_steep():
    v = torch.tensor([-1.0, 2, -3, 2, 4, 1], dtype=torch.float64)
    y = v.relu() / 5
    G = lambda x: x**3 + x / 10
    result = vip.solve(lambda x: G(x) - G(y) - 1e3 * (v - y), sets.Ball() & sets.Orthant(), 0 * v)
    assert result.stages == ("conic-newton",)
    close(result.x, y)
