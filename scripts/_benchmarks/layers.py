"""One training step through a layer, forward and backward, beside the library that is made for that layer."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchvip as vip
from _benchmarks.reporting import Row, installed, releases, timed
from torchvip import sets
from torchvip.operators import Affine

Layer = Callable[[Tensor], Tensor]
_REPEATS = 5
_DEQ_TOLERANCE = 1e-6
_RISK = 0.25  # of a portfolio: between that of an even one and that of a single asset


class Contest(NamedTuple):
    name: str
    inputs: Tensor
    ours: Layer
    peer: str
    theirs: Layer


def _normal(*shape: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(sum(shape)), dtype=torch.float64)


def _solved(F: Layer, C: Any, like: Tensor) -> Tensor:
    return vip.solve(F, C, torch.zeros_like(like), batched=True).x


def _equilibrium(n: int, items: int) -> Contest:
    from torchdeq import get_deq

    W = 0.8 * _normal(n, n) / n**0.5
    settings = {"solver": "fixed_point_iter", "max_iter": 300, "tol": _DEQ_TOLERANCE, "stop_mode": "rel"}
    deq = get_deq(ift=True, **{f"{way}_{key}": value for way in "fb" for key, value in settings.items()})

    def cell(z: Tensor, u: Tensor) -> Tensor:
        return torch.tanh(z @ W.to(z) + u)

    return Contest(
        f"z = tanh(W z + u), {items} of n = {n}",
        _normal(items, n),
        lambda u: _solved(lambda z: z - cell(z, u), sets.Reals(), u),
        releases("torchdeq"),
        lambda u: deq(lambda z: cell(z, u), torch.zeros_like(u))[0][-1],
    )


def _convex_layers() -> Iterator[Contest]:
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    def contest(name: str, inputs: Tensor, ours: Layer, objective: Any, constraints: list[Any]) -> Contest:
        problem = cp.Problem(cp.Minimize(objective), constraints)
        layer = CvxpyLayer(problem, problem.parameters(), problem.variables())
        return Contest(name, inputs, ours, releases("cvxpylayers", "moreau"), lambda y: layer(y)[0])

    n = 40
    x = cp.Variable(n)
    y = cp.Parameter(n)
    A = _normal(60, n) / 60**0.5
    M = A.T @ A
    yield contest(
        "LASSO, 32 of n = 40",
        _normal(32, n),
        lambda y: _solved(Affine(M.to(y), -y), vip.penalties.L1(0.5), y),
        cp.sum_squares(A.numpy() @ x) / 2 - y @ x + 0.5 * cp.norm1(x),
        [],
    )
    yield contest(
        "Capped sparsemax, 128 of n = 40",
        _normal(128, n),
        lambda y: _solved(lambda x: x - y, sets.Simplex() & sets.Box(0, 0.2), y),
        cp.sum_squares(x - y),
        [cp.sum(x) == 1, x >= 0, x <= 0.2],
    )
    for items in (64, 1):
        yield contest(
            f"A quadratic in a ball, {items} of n = 40",
            _normal(items, n),
            lambda y: _solved(Affine(M.to(y), -y), sets.Ball(), y),
            cp.sum_squares(A.numpy() @ x) / 2 - y @ x,
            [cp.norm(x) <= 1],
        )
    yield contest(
        "Ten cones of 4 entries, 32 of them",
        _normal(32, n),
        lambda y: _solved(Affine(M.to(y), -y), sets.Product([sets.SecondOrderCone()] * 10, [4] * 10), y),
        cp.sum_squares(A.numpy() @ x) / 2 - y @ x,
        [cp.norm(x[i + 1 : i + 4]) <= x[i] for i in range(0, n, 4)],
    )
    yield contest(
        "A ball in a box, 64 of n = 40",
        _normal(64, n),
        lambda y: _solved(lambda x: x - y, sets.Ball() & sets.Box(-0.2, 0.2), y),
        cp.sum_squares(x - y),
        [cp.norm(x) <= 1, cp.abs(x) <= 0.2],
    )
    risks = {
        "a cone": lambda A: sets.Preimage(A, sets.Ball(radius=_RISK)),
        "a function": lambda A: sets.SublevelSet(lambda x: (x @ A.T).square().sum(-1) - _RISK**2),
    }
    for kind, risk in risks.items():
        yield contest(
            f"A portfolio whose risk is {kind}, 32 of n = 40",
            _normal(32, n),
            lambda y, risk=risk: _solved(Affine(0 * M.to(y), -y), sets.Simplex() & risk(A.to(y)), y),  # type: ignore[misc]
            -y @ x,
            [cp.sum(x) == 1, x >= 0, cp.norm(A.numpy() @ x) <= _RISK],
        )
    X = cp.Variable((6, 6), PSD=True)
    is_diagonal = torch.eye(6, dtype=torch.bool)
    bounds = [torch.where(is_diagonal, 1.0, far) for far in (-torch.inf, torch.inf)]
    yield contest(
        "Nearest correlation matrix, 8 of 6 x 6",
        _normal(8, 6, 6),
        lambda Y: _solved(lambda X: X - Y, sets.Semidefinite() & sets.Box(*bounds), Y),
        cp.sum_squares(X - cp.Parameter((6, 6))),
        [cp.diag(X) == 1],
    )


def _gradient(layer: Layer, inputs: Tensor) -> Tensor:
    leaf = inputs.clone().requires_grad_()
    x = layer(leaf)
    return torch.autograd.grad(x.flatten().cumsum(0).sum(), leaf)[0]


def layers() -> Iterator[Row]:
    """Each peer has its default accuracy in float64, which is about ours in float32. "gap" compares the gradients."""
    contests: list[Contest] = []
    if installed("torchdeq"):
        contests += [_equilibrium(128, 128), _equilibrium(512, 32)]
    if installed("cvxpylayers"):
        contests += _convex_layers()
    for contest in contests:
        _, single = timed(functools.partial(_gradient, contest.ours, contest.inputs.float()), _REPEATS)
        ours, double = timed(functools.partial(_gradient, contest.ours, contest.inputs), _REPEATS)
        theirs, peer = timed(functools.partial(_gradient, contest.theirs, contest.inputs), _REPEATS)
        row = {"layer": contest.name, "float32 ms": 1e3 * single, "float64 ms": 1e3 * double}
        row |= {"peer": contest.peer, "peer ms": 1e3 * peer, "float32 over the peer's": single / peer}
        yield row | {"gap": float((ours - theirs).norm() / ours.norm())}
