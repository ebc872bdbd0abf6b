"""Programs and games that are not convex, beside the Ipopt that comes with CasADi."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchvip as vip
from _benchmarks.reporting import Row, installed, releases, timed
from torchvip import sets

_REPEATS = 3
_STEPS = 10  # of a robot's path


class Program(NamedTuple):
    """Each function takes the point, and `total`, which sums a vector. So it serves torch and CasADi alike."""

    name: str
    costs: list[Callable[..., Any]]  # one for each player. Their sum is a potential
    constraints: Callable[[Any, Callable], list[Any]]
    is_equation: bool
    start: np.ndarray


def _chain(links: int) -> Program:
    """It is 1.5 long and hangs between two points 1 apart. The unknowns are its joints' abscissas and heights."""

    def lengths(x: Any, _: Callable) -> list[Any]:
        u, v = x[: links - 1], x[links - 1 :]
        squares = [
            u[:1] ** 2 + v[:1] ** 2,
            (u[1:] - u[:-1]) ** 2 + (v[1:] - v[:-1]) ** 2,
            (1 - u[-1:]) ** 2 + v[-1:] ** 2,
        ]
        return [square * (links / 1.5) ** 2 - 1 for square in squares]

    s = np.linspace(0, 1, links + 1)[1:-1]
    cost = [lambda x, total: total(x[links - 1 :])]
    return Program(f"A hanging chain of {links} links", cost, lengths, True, np.r_[s, 2 * s * (s - 1)])


def _robots(count: int) -> Program:
    """Each crosses a circle by the shortest steps, and all keep one apart."""
    angles = 2 * np.pi * np.arange(count) / count + 0.2 * np.sin(np.arange(count))
    homes = 3 * np.c_[np.cos(angles), np.sin(angles)]

    def path(x: Any, robot: int, axis: int) -> Any:
        return x[(2 * robot + axis) * _STEPS : (2 * robot + axis + 1) * _STEPS]

    def cost(robot: int, x: Any, total: Callable) -> Any:
        own = [(path(x, robot, axis), float(homes[robot, axis])) for axis in (0, 1)]
        return sum((p[0] - home) ** 2 + total((p[1:] - p[:-1]) ** 2) + (p[-1] + home) ** 2 for p, home in own)

    def gaps(x: Any, _: Callable) -> list[Any]:
        pairs = [(a, b) for a in range(count) for b in range(a)]
        return [1 - sum((path(x, a, axis) - path(x, b, axis)) ** 2 for axis in (0, 1)) for a, b in pairs]

    costs: list[Callable] = [functools.partial(cost, robot) for robot in range(count)]
    return Program(f"{count} robots that cross", costs, gaps, False, np.repeat(homes.ravel(), _STEPS))


def _by_torchvip(program: Program) -> vip.Result:
    costs = [functools.partial(cost, total=torch.sum) for cost in program.costs]
    F = vip.operators.Nash(costs, [len(program.start) // len(costs)] * len(costs))

    def c(x: Tensor) -> Tensor:
        return torch.cat(program.constraints(x, torch.sum))

    return vip.solve(F, sets.LevelSet(c) if program.is_equation else sets.SublevelSet(c), torch.tensor(program.start))


def _by_ipopt(program: Program) -> float:
    import casadi

    x = casadi.SX.sym("x", len(program.start))
    potential = sum(cost(x, casadi.sum1) for cost in program.costs)
    stated = {"x": x, "f": potential, "g": casadi.vertcat(*program.constraints(x, casadi.sum1))}
    solver = casadi.nlpsol("peer", "ipopt", stated, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}})
    value = float(solver(x0=program.start, lbg=0 if program.is_equation else -np.inf, ubg=0)["f"])
    return value if solver.stats()["success"] else np.nan


def nonconvex() -> Iterator[Row]:
    """With no options, set-up included. Ipopt minimises a game's potential. Local solutions may differ."""
    if not installed("casadi"):
        return
    for program in _chain(50), _chain(400), _robots(3), _robots(6):
        result, seconds = timed(functools.partial(_by_torchvip, program), _REPEATS)
        value, peer_seconds = timed(functools.partial(_by_ipopt, program), _REPEATS)
        row = {"case": program.name, "unknowns": len(program.start), "status": result.status, "seconds": seconds}
        row |= {"cost": float(sum(cost(result.x, torch.sum) for cost in program.costs)), "peer": releases("casadi")}
        yield row | {"peer seconds": peer_seconds, "peer cost": value, "ours over the peer's": seconds / peer_seconds}
