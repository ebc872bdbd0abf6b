"""The library's one warning."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator

_IS_SILENCED = contextvars.ContextVar("is_silenced", default=False)


class ConvergenceWarning(UserWarning):
    """A solve, or the linear solve behind its gradient, ended short of its tolerance, or a derivative is unsure."""


def warn(message: str, stacklevel: int) -> None:
    """`stacklevel` counts from the caller, as in `warnings.warn`."""
    if not _IS_SILENCED.get():
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """No `ConvergenceWarning` on this thread. The process's warning filters, which threads share, stay as they are."""
    token = _IS_SILENCED.set(True)
    try:
        yield
    finally:
        _IS_SILENCED.reset(token)
