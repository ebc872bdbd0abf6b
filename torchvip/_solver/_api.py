"""`solve` and `iterate`."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
from torch import Tensor

from .._core import (
    Data,
    Point,
    TimeLimit,
    check_number,
    check_whole,
    full_precision,
    outside_graphs,
    warn,
)
from ..methods import Auto, Method, as_method, has_stages
from ..penalties import Penalty
from ..sets import ConvexSet
from ._complaint import complaint
from ._iterates import iterates_of
from ._loop import Callback, Options
from ._pipeline import answer_to
from ._problem import canonical
from ._result import Result
from ._shortcut import by_shortcut, has_shortcut

Function: TypeAlias = Callable[[Any], Point | np.ndarray]  # its argument has the form of x0
Feasible: TypeAlias = ConvexSet | Penalty | Function | tuple["Feasible", ...] | Mapping[Any, "Feasible"]
_AUTO = Auto()
_TIED = (
    "with batched=True the items must be independent, but F's value for one depends on the others, as under batch "
    "normalisation. Statuses and gradients may be wrong. Solve with batched=False, or put such layers in eval mode."
)


@outside_graphs
def solve(
    F: Function,
    C: Feasible,
    x0: Data | Point,
    *,
    method: str | Method = "auto",
    tol: float | None = None,
    max_iter: int = 100_000,
    batched: bool = False,
    previous: Data | Point | None = None,
    fixed_point: Function | None = None,
    history: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
    compile: bool = False,
    time_limit: float | None = None,
    jacobian: Callable[[Any], Any] | None = None,
) -> Result:
    """Find x in C with `<F(x), z - x> >= 0` for all z in C.

    The default method assumes that F is monotone and locally Lipschitz on C, and solves many other problems too.
    `result.x` is twice differentiable in the tensors that F and C close over, also under `torch.func`. A solve that
    fails says why in its status and in a `ConvergenceWarning`.

    Args:
        F: A function from a point to a tensor, or a NumPy array, of the same shape. It may call autograd, or be
            noisy. With a NumPy `x0`, an F that cannot take tensors gets arrays.
        C: A set of `torchvip.sets`, a function that projects onto a closed convex set, or a penalty g of
            `torchvip.penalties`, for 0 in F(x) + dg(x).
        x0: The start, of any shape, or a `DTensor`. It sets the dtype (float32 at least) and the device, and is never
            changed. It may be a tuple or dict of tensors, and C then one set, or a tuple or dict of sets.
        method: A name of `methods.names()`, or an object of `torchvip.methods`.
        tol: The bound on |x - P(x - F(x))|. Without it, x must be accurate in every row, whatever the units
            of F and x, as far as the dtype and the problem's conditioning allow.
        max_iter: The most updates to make.
        batched: Whether the first axis counts independent problems.
        previous: The point before `x0`, for inertial methods.
        fixed_point: A map Q. The answer must then also have |x - Q(x)| within the tolerance.
        history: Whether to record the residual after every update.
        callback: Called as `callback(k, x, residual)` after every update. Returning True ends the solve.
        progress: Whether to show a progress bar, with the stages that have run.
        compile: Whether to run the first-order steps through `torch.compile`.
        time_limit: Seconds after which to return the best point so far.
        jacobian: A function from a point to F's Jacobian in the flattened unknowns: dense or sparse, from torch, NumPy
            or SciPy. It is never needed, but saves the default method the differences of an F that is not in torch.

    >>> import torch
    >>> from torchvip.sets import Box
    >>> result = solve(lambda x: x - torch.tensor([0.5, 2.0]), Box(0, 1), torch.zeros(2))
    >>> result.x, result.converged
    (tensor([0.5000, 1.0000]), True)
    """
    options = _checked_options(tol, max_iter, time_limit, history, callback, progress, compile)
    chosen = _AUTO if method == "auto" else as_method(method)
    problem = canonical(F, C, x0, batched, previous, fixed_point, jacobian)
    with options.time_limit:
        if has_stages(chosen) and has_shortcut(problem, options) and (result := by_shortcut(problem, options.tol)):
            return result
    with full_precision(problem.start.device):
        answer = answer_to(problem.owned(), chosen, options)
        if answer.failure and (message := complaint(problem, answer.failure, isinstance(chosen, Auto))):
            warn(message, stacklevel=3)
    if answer.are_items_tied:
        warn(_TIED, stacklevel=3)
    return answer.result


def _checked_options(
    tol: float | Tensor | None,
    max_iter: int,
    time_limit: float | None,
    history: bool,
    callback: Callback | None,
    progress: bool,
    compile: bool,
) -> Options:
    if isinstance(tol, Tensor):
        tol = float(tol)
    if tol is not None:
        check_number("tol", tol, "[0, inf)")
    check_whole("max_iter", max_iter, 0)
    if time_limit is not None:
        check_number("time_limit", time_limit, "[0, inf]")
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function, not {type(callback).__name__}")
    return Options(tol, max_iter, TimeLimit(time_limit), history, callback, progress, compile)


def iterate(
    F: Function,
    C: Feasible,
    x0: Data | Point,
    *,
    method: str | Method,
    previous: Data | Point | None = None,
    fixed_point: Function | None = None,
) -> Iterator[Any]:
    """A method's own iterates, without end, starting with the first update. The arguments are those of `solve`.

    Nothing is judged or projected, so the iterates may leave C or diverge.

    >>> import torch
    >>> from torchvip import methods, sets
    >>> points = iterate(lambda x: x - 1, sets.Reals(), torch.zeros(1), method=methods.ProjectedGradient(step_size=0.5))
    >>> next(points), next(points)
    (tensor([0.5000]), tensor([0.7500]))
    """
    problem = canonical(F, C, x0, False, previous, fixed_point)
    updates = iterates_of(problem, as_method(method))
    return (update.x for update in itertools.islice(updates, 1, None))
