"""Strictly monotone problems with a planted answer and derivative, on every kind of set.

For any v, the point x = P(v) solves the problem of F(z) = G(z) - G(x) + x - v. Each P here is a closed form in plain
torch, so neither x nor its derivative comes from the solver.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchvip as vip

Map = Callable[[Tensor], Tensor]
SIZES = (3, 12, 13, 16, 17, 100, 101, 128, 129, 256, 257, 300)  # on both sides of each limit of the solver
OCTAVES = 20  # of the units of x and of F, either way. They keep the squares within float32's range


class Region(NamedTuple):
    project: Map  # in units of one
    stated: Callable[[float, float], Any]  # as the solver gets it, for these units of x and of F


def _whole_space(n: int) -> Region:
    return Region(lambda v: v, lambda unit, _: vip.sets.Reals())


def _orthant(n: int) -> Region:
    return Region(torch.relu, lambda unit, _: vip.sets.Orthant())


def _box(n: int) -> Region:
    return Region(lambda v: v.clamp(-1, 0.5), lambda unit, _: vip.sets.Box(-unit, unit / 2))


def _own_projection(n: int) -> Region:
    return Region(lambda v: v.clamp(-1, 0.5), lambda unit, _: lambda x: x.clamp(-unit, unit / 2))


def _ball(n: int) -> Region:
    radius = n**0.5 / 2
    return Region(lambda v: v / (v.norm() / radius).clamp_min(1), lambda unit, _: vip.sets.Ball(0, unit * radius))


def _simplex(n: int) -> Region:
    def project(v: Tensor) -> Tensor:
        levels = (v.sort(descending=True).values.cumsum(0) - n / 2) / torch.arange(1, n + 1)
        return (v - levels.max()).relu()

    return Region(project, lambda unit, _: vip.sets.Simplex(unit * n / 2))


def _cone(n: int) -> Region:
    def project(v: Tensor) -> Tensor:
        width = v[1:].norm()
        low, high = (v[0] - width).relu(), (v[0] + width).relu()
        return torch.cat([(high + low)[None], (high - low) * v[1:] / width]) / 2

    return Region(project, lambda unit, _: vip.sets.SecondOrderCone())


def _ordered_pairs(n: int) -> Region:
    """Each even entry is at most the next one. The rows are orthogonal."""
    rows = (torch.eye(n) - torch.eye(n).roll(1, 1)).double()[: n - 1 : 2]
    sides = torch.zeros(len(rows))
    return Region(lambda v: v - (rows @ v).relu() @ rows / 2, lambda *_: vip.sets.Polyhedron(A_ub=rows, b_ub=sides))


def _lasso(n: int) -> Region:
    return Region(lambda v: v - v.clamp(-0.5, 0.5), lambda _, factor: vip.penalties.L1(factor / 2))


def _ball_and_box(n: int) -> Region:
    sizes = [n // 2, n - n // 2]
    parts = _ball(sizes[0]), _box(sizes[1])
    return Region(
        lambda v: torch.cat([part.project(piece) for part, piece in zip(parts, v.split(sizes), strict=True)]),
        lambda *units: vip.sets.Product([part.stated(*units) for part in parts], sizes),
    )


def _sublevel_set(n: int) -> Region:
    return _ball(n)._replace(stated=lambda unit, _: vip.sets.SublevelSet(lambda x: (x / unit).square().sum() - n / 4))


def _intersection(n: int) -> Region:
    ball = _ball(n)
    return Region(lambda v: ball.project(v.relu()), lambda *units: ball.stated(*units) & vip.sets.Orthant())


def _preimage(n: int) -> Region:
    """Of a cone, under a reflection."""
    cone = _cone(n)
    A = torch.eye(n).double() - 2 / n
    return Region(lambda v: A @ cone.project(A @ v), lambda *units: vip.sets.Preimage(A, cone.stated(*units)))


REGIONS = (
    *(_whole_space, _orthant, _box, _own_projection, _ball, _simplex, _cone, _ordered_pairs, _lasso, _ball_and_box),
    *(_sublevel_set, _intersection, _preimage),
)
KINDS = (
    "affine",
    "smooth",
    "steep",
    "bounded",
    "switching",
    "gradient",
    "with its jacobian",
    "partly detached",
    "in numpy",
)


class Planted(NamedTuple):
    kind: str
    solve: Callable[[Tensor], vip.Result]  # with this vector added to F
    unit: float  # of x
    x: Tensor  # in units of one, like the derivative
    derivative: Tensor  # of x in that vector


def planted(seed: int, dtype: torch.dtype) -> Planted:
    """Successive seeds go through all pairs of a set and a kind of F."""
    rng = np.random.default_rng(seed)
    n = int(rng.choice(SIZES))
    region = REGIONS[seed % len(REGIONS)](n)
    kind = KINDS[seed % len(KINDS)]
    unit, factor = (2.0 ** (rng.integers(-OCTAVES, OCTAVES + 1, 2) * rng.integers(2, size=2))).tolist()
    G, potential = _field(rng, n, kind)
    v = torch.tensor(rng.normal(size=n))
    v[:2] = v[:2].abs() + 1  # so that the answer is not zero
    x = region.project(v)
    constant = x - v - G(x)
    start = unit * torch.tensor(rng.choice([0, 1, 20]) * rng.normal(size=n), dtype=dtype)

    def solve(added: Tensor) -> vip.Result:
        q = constant.to(dtype) + added
        F, jacobian = _stated(kind, G, potential, q, unit, factor)
        return vip.solve(F, region.stated(unit, factor), start, jacobian=jacobian)

    slope, J = torch.func.jacrev(region.project)(v), torch.func.jacrev(G)(x)
    derivative = -torch.linalg.solve(torch.eye(n) - slope + slope @ J, slope)
    return Planted(kind, solve, unit, x, derivative)


def _field(rng: np.random.Generator, n: int, kind: str) -> tuple[Callable[..., Tensor], Map]:
    """G, in which each unknown meets a few others, and for a gradient its function."""
    order, other = (torch.tensor(rng.permutation(n)) for _ in range(2))
    back = order.argsort()
    twist = 0 if kind == "gradient" else int(rng.integers(3))

    def G(z: Tensor, bent: Tensor | None = None) -> Tensor:
        linear = z + twist * (z[order] - z[back])
        if kind == "affine":
            return linear
        if kind == "switching":  # the maximum is sqrt(2)-Lipschitz
            return linear - torch.maximum(z[order], z[other]) / 2
        if kind == "steep":
            return linear + z**3
        bent = z if bent is None else bent
        flow = (bent - bent[order]).tanh()
        return (3 * z.atan() if kind == "bounded" else linear) + flow - flow[back]

    def potential(z: Tensor) -> Tensor:
        gaps = z - z[order]
        return z @ z / 2 + torch.logaddexp(gaps, -gaps).sum()

    return G, potential


def _stated(
    kind: str, G: Callable[..., Tensor], potential: Map, q: Tensor, unit: float, factor: float
) -> tuple[Any, Map | None]:
    """F and its `jacobian`, as a user would give them."""

    def jacobian(x: Tensor) -> Tensor:
        return factor / unit * torch.func.jacrev(G)(x / unit)

    if kind == "affine":
        M = factor / unit * G(torch.eye(len(q), dtype=q.dtype))
        return vip.operators.Affine(M, factor * q), None
    if kind == "gradient":
        return vip.operators.Gradient(lambda x: factor * unit * (potential(x / unit) + q @ x / unit)), None
    if kind == "partly detached":
        return lambda x: factor * (G(x / unit, x.detach() / unit) + q), None
    if kind == "in numpy":
        return lambda x: factor * (G(x / unit) + q).numpy(force=True), None
    return lambda x: factor * (G(x / unit) + q), jacobian if kind == "with its jacobian" else None
