"""Options that change with the iteration k."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

Schedule: TypeAlias = float | Callable[[int], float]


def at(schedule: Schedule, k: int) -> float:
    return schedule(k) if callable(schedule) else schedule


def summable(k: int) -> float:
    """100 / (k + 1)^2."""
    return 100 / (k + 1) ** 2


def slowly_summable(k: int) -> float:
    """(k + 1)^-1.1."""
    return (k + 1) ** -1.1


def fading(k: int) -> float:
    """An anchor's weight: about 2/k for some hundred steps, which picks the solution, and then next to nothing.

    A weight that stayed near 1/k would leave an error near 1/k. The tail keeps the sum infinite, as the theorems ask.
    """
    return (2 * math.e ** (-k / 300) + 1e-9) / (k + 3)


@dataclass(frozen=True)
class Ratio:
    """(growth k + top) / (slope k + start)^power: the papers' schedules, in a form that can be pickled."""

    top: float
    slope: float
    start: float
    power: float = 1
    growth: float = 0

    def __call__(self, k: int) -> float:
        return (self.growth * k + self.top) / (self.slope * k + self.start) ** self.power
