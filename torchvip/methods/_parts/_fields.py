"""The fields of a method, and their allowed values."""

import dataclasses
from typing import Any

from ..._core import check_number
from ._schedules import Schedule


def number(default: float | None, interval: str) -> Any:
    """A field that holds a number in an interval such as "[0, 1)". It may be None if its default is."""
    return dataclasses.field(default=default, metadata={"interval": interval})


def schedule(default: Schedule | None, interval: str) -> Any:
    """As `number`, but the field may also hold a function of k = 1, 2, ..."""
    return dataclasses.field(default=default, metadata={"interval": interval, "schedule": True})


def choice(default: object, *allowed: object) -> Any:
    return dataclasses.field(default=default, metadata={"allowed": allowed})


def check_fields(method: Any) -> None:
    for field in dataclasses.fields(method):
        value = getattr(method, field.name)
        rules = field.metadata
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
