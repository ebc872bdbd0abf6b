"""The library's one warning."""


class ConvergenceWarning(UserWarning):
    """A solve, or the linear solve behind its gradient, ended short of its tolerance, or a derivative is unsure."""
