"""`solve` and `iterate`."""

import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor

from .._core import ConvergenceWarning, check_number, check_whole, full_precision, no_derivatives
from ..methods import Auto, Method
from ..sets import bind
from ._answer import verdict_of, with_answer
from ._derivatives import Differentiator
from ._loop import Callback, LoopOptions, run, states
from ._problem import plain_problem, posed, transforms_of
from ._result import Result, complaint
from ._setup import set_up


def solve(
    F: Callable[[Any], Any],
    C: Any,
    x0: Any,
    *,
    method: str | Method = "auto",
    tol: float | None = None,
    max_iter: int = 100_000,
    batched: bool = False,
    previous: Any = None,
    fixed_point: Callable[[Any], Any] | None = None,
    history: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
    compile: bool = False,
    time_limit: float | None = None,
) -> Result:
    """Find x in C with <F(x), z - x> >= 0 for all z in C.

    The default method assumes that F is monotone and locally Lipschitz on C, and solves many other problems too.
    `result.x` is twice differentiable in the tensors that F and C close over, also under `torch.func`. A solve that
    fails says why in its status and in a `ConvergenceWarning`.

    Args:
        F: A function from a point to a tensor, or a NumPy array, of the same shape.
        C: A set of `torchvip.sets`, or a function that projects onto a closed convex set.
        x0: The start, of any shape, or a `DTensor`. It sets the dtype (float32 at least) and the device, and is never
            changed. It may be a tuple or dict of tensors, and C then one set, or a tuple or dict of sets.
        method: A name of `methods.names()`, or an object of `torchvip.methods`.
        tol: The bound on |x - P(x - F(x))|. Without it, x must be accurate in every coordinate, whatever the scales
            of F and x, as far as the dtype and the problem's conditioning allow.
        max_iter: The most updates to make.
        batched: Whether the first axis counts independent problems.
        previous: The point before `x0`, for inertial methods.
        fixed_point: A map Q. The answer must then also have |x - Q(x)| within the tolerance.
        history: Whether to record the residual after every update.
        callback: Called as `callback(k, x, residual)` after every update. Returning True ends the solve.
        progress: Whether to show a progress bar.
        compile: Whether to run the method's step through `torch.compile`.
        time_limit: Seconds after which to return the best point so far. A step that has begun is finished first.

    >>> import torch
    >>> from torchvip.sets import Box
    >>> result = solve(lambda x: x - torch.tensor([0.5, 2.0]), Box(0, 1), torch.zeros(2))
    >>> result.x, result.converged
    (tensor([0.5000, 1.0000]), True)
    """
    if tol is not None:
        tol = float(tol) if isinstance(tol, Tensor) else tol
        check_number("tol", tol, "[0, inf)")
    check_whole("max_iter", max_iter, 0)
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function, not {type(callback).__name__}")
    if time_limit is not None:
        check_number("time_limit", time_limit, "[0, inf]")
    options = LoopOptions(
        tol,
        max_iter,
        time.monotonic() + (math.inf if time_limit is None else time_limit),
        history,
        callback,
        progress,
        compile,
    )
    with no_derivatives():
        problem = posed(F, C, x0, batched, previous, fixed_point)
    with full_precision(problem.start.device):
        transforms = transforms_of(problem)
        with no_derivatives():
            project = bind(problem.C, problem.start, batched).project if transforms.is_active else None
        with transforms.outside(), no_derivatives():
            plain = plain_problem(problem, transforms, project)
            setup = set_up(plain, method)
            judge, residuals = run(setup, options, plain.unpack if transforms.levels else problem.unpack)
            verdict = verdict_of(setup, judge, residuals)
            message = complaint(verdict, judge.x.dtype, is_default_method=method == "auto" or isinstance(method, Auto))
        result = with_answer(verdict, Differentiator(problem, setup, judge, transforms))
    if message:
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def iterate(
    F: Callable[[Any], Any],
    C: Any,
    x0: Any,
    *,
    method: str | Method,
    previous: Any = None,
    fixed_point: Callable[[Any], Any] | None = None,
) -> Iterator[Any]:
    """A method's own iterates, without end, starting with the first update. The arguments are those of `solve`.

    Nothing is judged or projected, so the iterates may leave C or diverge.

    >>> import torch
    >>> from torchvip import methods, sets
    >>> points = iterate(lambda x: x - 1, sets.Reals(), torch.zeros(1), method=methods.ProjectedGradient(step_size=0.5))
    >>> next(points), next(points)
    (tensor([0.5000]), tensor([0.7500]))
    """
    with no_derivatives():
        problem = posed(F, C, x0, False, previous, fixed_point)
        setup = set_up(problem, method)

    def points() -> Iterator[Any]:
        walk = states(setup, compile=False)
        for k in itertools.count():
            with no_derivatives(), full_precision(setup.start.device):
                x = problem.unpack(setup.layout.unflatten(next(walk).x.clone()))
            if k:
                yield x

    return points()
