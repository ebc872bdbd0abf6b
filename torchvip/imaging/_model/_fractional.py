"""The fractional model, f = N / D with N = misfit + prior + constant and D = 1 + mean(w)."""

from collections.abc import Callable
from typing import TypeAlias

from torch import Tensor

from ...operators import GradientField, quotient_gradient
from ._misfit import Misfit
from ._prior import Prior

Numerator: TypeAlias = Callable[[Tensor], tuple[Tensor, Tensor]]  # N without its constant, and its gradient


def numerator_of(misfit: Misfit, prior: Prior) -> Numerator:
    def evaluate(w: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = misfit.evaluate(w)
        return value + prior.accumulate(w, gradient), gradient

    return evaluate


class FractionalModel(GradientField):
    """F = grad f. N is convex and D is positive and affine, so a solution of the inequality minimises f.

    The denominator brightens the answer by f per pixel. The constant makes N zero at `reference`, a fair guess of
    the answer, which leaves next to nothing of that.
    """

    def __init__(self, numerator: Numerator, reference: Tensor) -> None:
        self.numerator = numerator
        self.constant = -numerator(reference)[0]

    def __call__(self, w: Tensor) -> Tensor:
        value, gradient = self.numerator(w)
        return quotient_gradient(value + self.constant, gradient, 1 + w.mean(), 1 / w.numel())
