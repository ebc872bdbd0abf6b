"""The one loop."""

import contextlib
import itertools
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from .._core import Data, Map, check_number, check_whole, full_precision, refuse
from ..methods import Auto, Method, State
from ..sets import ConvexSet
from ._compile import compiled_step
from ._implicit import with_gradient
from ._judge import CONVERGED, DIVERGED, MAX_ITER, NONFINITE, RUNNING, STATUSES, STOPPED, Judge, candidate
from ._result import ConvergenceWarning, Result, complaint
from ._setup import Setup, set_up

Callback = Callable[[int, Tensor, Tensor], object]
_CHECK_GAPS = (1, 1, 1, 1, 2, 4, 4, 8, 16, 32, 32, 64)  # by the number of binary digits of k


def solve(
    F: Map,
    C: ConvexSet | Map,
    x0: Data,
    *,
    method: str | Method = "auto",
    tol: float | None = None,
    max_iter: int = 100_000,
    batched: bool = False,
    previous: Data | None = None,
    fixed_point: Map | None = None,
    history: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
    compile: bool = False,
) -> Result:
    """Find x in C with <F(x), z - x> >= 0 for all z in C.

    The default method assumes that F is monotone and locally Lipschitz on C, and solves many other problems too.
    `result.x` is differentiable in the tensors that F and C close over. A solve that fails says why in its status
    and in a `ConvergenceWarning`.

    Args:
        F: A function from a tensor to a tensor of the same shape.
        C: A set of `torchvip.sets`, or a function that projects onto a closed convex set.
        x0: The start, of any shape, or a `DTensor`. It sets the dtype and the device, and is never changed.
        method: A name of `methods.names()`, or an object of `torchvip.methods`.
        tol: The bound on |x - P(x - F(x))|. Without it, the bound is on |x - P(x - F(x) / L)| / |x| with L measured
            at x, which suits any scale of F: 1e-12 in float64 and 1e-6 in float32, or 1e-8 and 1e-4 once rounding
            has ended all progress.
        max_iter: The most updates to make.
        batched: Whether the first axis counts independent problems.
        previous: The point before `x0`, for inertial methods.
        fixed_point: A map Q. The answer must then also have |x - Q(x)| within the tolerance.
        history: Whether to record the residual after every update.
        callback: Called as `callback(k, x, residual)` after every update. Returning True ends the solve.
        progress: Whether to show a progress bar.
        compile: Whether to run the method's step through `torch.compile`.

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
    with torch.no_grad():
        setup = set_up(F, C, x0, method, batched, previous, fixed_point)
    with full_precision(setup.start.device):
        with torch.no_grad():
            judge, residuals = _run(setup, tol, max_iter, history, callback, progress, compile)
        x = with_gradient(setup, judge.x, (judge.status != DIVERGED) & (judge.status != NONFINITE))
    result = _result(setup, judge, x, residuals)
    if message := complaint(result, is_default_method=method == "auto" or isinstance(method, Auto)):
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def iterate(
    F: Map,
    C: ConvexSet | Map,
    x0: Data,
    *,
    method: str | Method,
    previous: Data | None = None,
    fixed_point: Map | None = None,
) -> Iterator[Tensor]:
    """A method's own iterates, without end, starting with the first update. The arguments are those of `solve`.

    Nothing is judged or projected, so the iterates may leave C or diverge.

    >>> from torchvip import methods, sets
    >>> points = iterate(lambda x: x - 1, sets.Reals(), torch.zeros(1), method=methods.ProjectedGradient(step_size=0.5))
    >>> next(points), next(points)
    (tensor([0.5000]), tensor([0.7500]))
    """
    with torch.no_grad():
        setup = set_up(F, C, x0, method, False, previous, fixed_point)

    def points() -> Iterator[Tensor]:
        states = _states(setup, compile=False)
        for k in itertools.count():
            with torch.no_grad(), full_precision(setup.start.device):
                x = setup.layout.unflatten(next(states).x.clone())
            if k:
                yield x

    return points()


def _states(setup: Setup, compile: bool) -> Iterator[State]:
    vi, method = setup.vi, setup.method
    state = method.init(vi, setup.start, setup.previous)
    step = compiled_step(method) if compile else method.step
    for k in itertools.count(1):
        yield state
        state = step(vi, state, k)
        if k & (k - 1) == 0:
            state = method._finish(vi, state, k)


def _is_check(k: int) -> bool:
    """Every step at first, then ever more rarely. It depends on k alone, so items stop as they would by themselves."""
    return k % _CHECK_GAPS[min(k.bit_length(), len(_CHECK_GAPS) - 1)] == 0


def _run(
    setup: Setup, tol: float | None, max_iter: int, history: bool, callback: Callback | None, bar: bool, compile: bool
) -> tuple[Judge, list[Tensor]]:
    vi, layout = setup.vi, setup.layout
    judge, residuals = Judge(vi, setup.start, tol), []
    with _progress_bar(bar) as show:
        for k, state in enumerate(_states(setup, compile)):
            ending = MAX_ITER if k == max_iter else RUNNING
            due = ending or _is_check(k)
            if not (due or history or callback):
                continue
            point = candidate(vi, state)
            if k == 0:
                refuse(vi.norm(point.x).isnan().all(), "projecting x0 gave NaN: check that C is not empty")
            if history:
                residuals.append(point.residual.reshape(layout.items))
            if (
                callback
                and k
                and _is_true(callback(k, layout.unflatten(point.x), point.residual.reshape(layout.items)))
            ):
                ending = STOPPED
            if due or ending:
                judge.check(k, state, point, ending)
                show(k, judge.residual)
                if judge.done:
                    break
    return judge, residuals


def _is_true(answer: object) -> bool:
    """Only a boolean ends the solve, not whatever a logging callback happens to return."""
    is_boolean = isinstance(answer, bool | np.bool_) or (isinstance(answer, Tensor) and answer.dtype == torch.bool)
    return is_boolean and bool(torch.as_tensor(answer).all())


@contextlib.contextmanager
def _progress_bar(wanted: bool) -> Iterator[Callable[[int, np.ndarray], None]]:
    if not wanted:
        yield lambda k, residual: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc="solve", unit=" iterations") as bar:

        def show(k: int, residual: np.ndarray) -> None:
            bar.set_postfix_str(f"residual {residual.max():.1e}", refresh=False)
            bar.update(k - bar.n)

        yield show


def _result(setup: Setup, judge: Judge, x: Tensor, residuals: list[Tensor]) -> Result:
    statuses = tuple(STATUSES[status] for status in judge.status)
    work = setup.vi._evaluations, setup.vi._projections, torch.stack(residuals) if residuals else None
    if not setup.layout.items:
        return Result(x, statuses[0] == "converged", statuses[0], judge.residual.item(), judge.iterations.item(), *work)
    converged = torch.tensor(judge.status == CONVERGED, device=x.device)
    residual = torch.tensor(judge.residual, dtype=x.dtype, device=x.device)
    return Result(x, converged, statuses, residual, torch.tensor(judge.iterations, device=x.device), *work)
