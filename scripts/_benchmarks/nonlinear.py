"""Problems that are not monotone, beside SciPy's `root`."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

import torchvip as vip
from _benchmarks.reporting import Row, timed
from torchvip.problems import Problem

_NAMES = (
    "rosenbrock",
    "powell-singular",
    "helical-valley",
    "freudenstein-roth",
    "billups",
    "kojima-shindo",
    "josephy",
    "kanzow",
    "cournot",
)
_FACTORS = (1, 10, 100)  # on the published start, as More, Garbow and Hillstrom (1981) advise
_SOLVED = 1e-6


def _residual(p: Problem, x: Tensor) -> float:
    assert isinstance(p.C, vip.sets.ConvexSet)
    return float((x - p.C.project(x - p.F(x))).norm())


def _by_torchvip(name: str, start: Tensor) -> vip.Result:
    p = vip.problems.get(name)
    return vip.solve(p.F, p.C, start)


def _by_root(name: str, start: Tensor) -> Any:
    """MINPACK's hybrid method. Over the orthant it gets the equations of Fischer and Burmeister."""
    p = vip.problems.get(name)

    def equations(point: np.ndarray) -> np.ndarray:
        x = torch.tensor(point)
        value = p.F(x)
        return (value if isinstance(p.C, vip.sets.Reals) else x + value - torch.hypot(x, value)).numpy()

    return optimize.root(equations, start.numpy(), tol=1e-12)


def nonlinear() -> Iterator[Row]:
    """From 1, 10 and 100 times each start. Evaluations and times are summed over the three."""
    for name in _NAMES:
        p = vip.problems.get(name)
        starts = [factor * p.x0 if p.x0.any() else p.x0 + factor - 1 for factor in _FACTORS]
        ours = [timed(functools.partial(_by_torchvip, name, start), 3) for start in starts]
        theirs = [timed(functools.partial(_by_root, name, start), 3) for start in starts]
        yield {
            "problem": name,
            "solved": sum(_residual(p, result.x) <= _SOLVED for result, _ in ours),
            "evaluations": sum(result.evaluations for result, _ in ours),
            "ms": 1e3 * sum(seconds for _, seconds in ours),
            "last stages": ", ".join(dict.fromkeys(str(result.stage) for result, _ in ours)),
            "root: solved": sum(_residual(p, torch.tensor(found.x)) <= _SOLVED for found, _ in theirs),
            "root: evaluations": sum(found.nfev for found, _ in theirs),
            "root: ms": 1e3 * sum(seconds for _, seconds in theirs),
        }
