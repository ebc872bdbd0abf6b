"""The record of a problem, and the making of its data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._core import Map, check_whole
from ..penalties import Penalty
from ..sets import ConvexSet

Device: TypeAlias = torch.device | str | None


@dataclass(frozen=True, eq=False)
class Problem:
    """What `solve(p.F, p.C, p.x0, fixed_point=p.fixed_point)` needs. `solution` is None unless it is known and unique.

    The rest is for `benchmarks.compare`. `previous` is the point before `x0`, for inertial methods. `scores` maps names
    to functions of x, each of which becomes a column, a curve and a stopping rule. `data` holds whatever a method may
    be made from, and under "truth" the signal that a figure shows the answers beside.

    >>> import torchvip as vip
    >>> p = vip.problems.a1()
    >>> torch.allclose(vip.solve(p.F, p.C, p.x0).x, p.solution)
    True
    """

    F: Map
    C: ConvexSet | Penalty
    x0: Tensor
    solution: Tensor | None = None
    fixed_point: Map | None = None
    previous: Tensor | None = None
    scores: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)
    data: Mapping[str, Any] = field(default_factory=dict)


class Maker:
    """Data are made in NumPy and then converted, so that a seed gives one problem on every device."""

    def __init__(self, dtype: torch.dtype, device: Device, n: int = 1, seed: int = 0) -> None:
        check_whole("n", n, 1)
        self.dtype = dtype
        self.device = device
        self.random = np.random.default_rng(seed)

    def __call__(self, values: Any) -> Tensor:
        return torch.tensor(np.asarray(values, dtype=float), dtype=self.dtype, device=self.device)
