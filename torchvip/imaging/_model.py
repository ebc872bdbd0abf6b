"""The fractional model, f = N / D with N = misfit + prior + constant and D = 1 + mean(w)."""

from torch import Tensor

from ..operators._base import GradientField
from ..operators._gradient import quotient_gradient
from ._misfit import Misfit
from ._priors import Prior


def numerator(misfit: Misfit, prior: Prior, w: Tensor) -> tuple[Tensor, Tensor]:
    """N without its constant, and its gradient."""
    value, gradient = misfit.evaluate(w)
    return value + prior.accumulate(w, gradient), gradient


class FractionalModel(GradientField):
    """F = grad f. N is convex and D is positive and affine, so a solution of the inequality minimises f.

    The denominator brightens the answer by f per pixel. The constant makes N zero at `reference`, a fair guess of
    the answer, which leaves next to nothing of that.
    """

    def __init__(self, misfit: Misfit, prior: Prior, reference: Tensor) -> None:
        self.misfit, self.prior = misfit, prior
        self.constant = -numerator(misfit, prior, reference)[0]

    def __call__(self, w: Tensor) -> Tensor:
        value, gradient = numerator(self.misfit, self.prior, w)
        return quotient_gradient(value + self.constant, gradient, 1 + w.mean(), 1 / w.numel())
