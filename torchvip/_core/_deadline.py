"""The time limit of the running solve, which every inner loop reads, however deep it lies."""

import contextvars
import math
import time


class TimeLimit:
    """While it is entered, `is_late` turns true after so many seconds. An outer limit that ends sooner still holds."""

    def __init__(self, seconds: float | None) -> None:
        self.seconds = seconds
        self.deadline = math.inf
        self.has_cut = False  # whether an inner loop has been told to stop
        self.forecasts: dict[object, float] = {}  # the seconds of each kind of work that cannot be broken off
        if seconds is not None:
            self.deadline = time.monotonic() + seconds

    def __enter__(self) -> None:
        outer = _BINDING.get()
        self._token = _BINDING.set(self if self.deadline < (outer.deadline if outer else math.inf) else outer)

    def __exit__(self, *_: object) -> None:
        _BINDING.reset(self._token)

    def has_passed(self, grace: float = 0.0) -> bool:
        """With a grace of that share of its length."""
        return self.deadline < math.inf and time.monotonic() >= self.deadline + grace * (self.seconds or 0)

    def seconds_left(self) -> float:
        return max(self.deadline - time.monotonic(), 0.0)

    def end(self) -> None:
        """For when the next piece of work would outlast it."""
        self.deadline = min(self.deadline, time.monotonic())


_BINDING: contextvars.ContextVar[TimeLimit | None] = contextvars.ContextVar("time_limit", default=None)


def binding_limit() -> TimeLimit | None:
    """That of this thread's solve, if it has one."""
    return _BINDING.get()


def is_late(grace: float = 0.0) -> bool:
    """For a loop that stops if so. A yes is therefore recorded, for `has_cut_work`."""
    limit = _BINDING.get()
    if limit is None or not limit.has_passed(grace):
        return False
    limit.has_cut = True
    return True


def has_cut_work() -> bool:
    """Whether some result may be unfinished. That may be a value of F or of C, which can project or solve inside."""
    limit = _BINDING.get()
    return limit is not None and limit.has_cut
