"""The time limit of the running solve, which every inner loop reads, however deep it lies."""

import contextvars
import math
import time

_DEADLINE = contextvars.ContextVar("deadline", default=math.inf)


class TimeLimit:
    """While it is entered, `is_late` turns true after so many seconds. An outer limit that ends sooner still holds."""

    def __init__(self, seconds: float | None) -> None:
        self.seconds = seconds
        self.deadline = math.inf
        if seconds is not None:
            self.deadline = time.monotonic() + seconds

    def __enter__(self) -> None:
        self._token = _DEADLINE.set(min(self.deadline, _DEADLINE.get()))

    def __exit__(self, *_: object) -> None:
        _DEADLINE.reset(self._token)

    def has_passed(self) -> bool:
        return self.deadline < math.inf and time.monotonic() > self.deadline


def is_late() -> bool:
    """Whether the time limit of this thread's solve has passed."""
    deadline = _DEADLINE.get()
    return deadline < math.inf and time.monotonic() > deadline
