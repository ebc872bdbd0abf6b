"""Options of methods: their allowed ranges, and schedules."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any, TypeAlias

Schedule: TypeAlias = float | Callable[[int], float]


def at(schedule: Schedule, k: int) -> float:
    return schedule(k) if callable(schedule) else schedule


def number(default: float | None, interval: str) -> Any:
    """A field that holds a number in an interval such as "[0, 1)". It may be None if its default is."""
    return dataclasses.field(default=default, metadata={"interval": interval})


def schedule(default: Schedule | None, interval: str) -> Any:
    """As `number`, but the field may also hold a function of k = 1, 2, ..."""
    return dataclasses.field(default=default, metadata={"interval": interval, "schedule": True})


def choice(default: object, *allowed: object) -> Any:
    return dataclasses.field(default=default, metadata={"allowed": allowed})


def check_number(name: str, value: object, interval: str) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    low, high = map(float, interval[1:-1].split(","))
    amount = float(value)
    above = amount >= low if interval[0] == "[" else amount > low
    below = amount <= high if interval[-1] == "]" else amount < high
    if not (above and below):
        raise ValueError(f"{name} must lie in {interval}, not {value!r}")


def check_whole(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    check_number(name, value, f"[{least}, inf)")


def check_fields(method: Any) -> None:
    for field in dataclasses.fields(method):
        value, rules = getattr(method, field.name), field.metadata
        name = f"{type(method).__name__}'s {field.name}"
        if "allowed" in rules and value not in rules["allowed"]:
            raise ValueError(f"{name} must be one of {', '.join(map(repr, rules['allowed']))}, not {value!r}")
        if "interval" not in rules or (value is None and field.default is None):
            continue
        if callable(value) and "schedule" in rules:
            for k in (1, 2, 10):
                check_number(f"{name} at k = {k}", float(value(k)), rules["interval"])
        else:
            check_number(name, value, rules["interval"])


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
