"""The penalties, and the form in which the solver takes them."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._core import Data, as_data, as_parameter, checked_output, fitted, refuse, refuse_nonfinite
from ..sets import ConvexSet, PreparedSet, ProxMap


class Penalty:
    """The common type of the penalties. For one of your own, use `Prox`."""

    def prox(self, x: Tensor, step: Data = 1.0) -> Tensor:
        """The minimiser over z of g(z) + |z - x|^2 / (2 step). `step` is positive, and broadcasts against x.

        >>> L1(2.0).prox(torch.tensor([3.0, 0.5]), 0.5)
        tensor([2., 0.])
        """
        x = as_data(x, "x")
        length = fitted(as_parameter(step, "step"), x, "step")
        refuse(~(length > 0), "step must be positive")
        prox = self._prepare(x).prox
        assert prox
        return prox(x, length)

    def _prepare(self, like: Tensor) -> PreparedSet:
        """Its `prox` takes a step that broadcasts against the point. Its `project` is onto the penalty's domain."""
        raise NotImplementedError


class L1(Penalty):
    """g(x) = sum of weight |x|. Its proximal map is soft thresholding, sign(x) max(|x| - step weight, 0).

    `weight` is not negative, and broadcasts against x. With the gradient of a least-squares loss as F, the solution
    is the LASSO estimate (Tibshirani, 1996).

    >>> import torchvip as vip
    >>> vip.solve(lambda x: x - torch.tensor([3.0, 0.5]), L1(1.0), torch.zeros(2)).x.round(decimals=4).abs()
    tensor([2., 0.])
    """

    def __init__(self, weight: Data = 1.0) -> None:
        self._weight = as_parameter(weight, "weight")
        self._check()

    def __repr__(self) -> str:
        return f"L1({self._weight.item():g})" if self._weight.ndim == 0 else f"L1(<{tuple(self._weight.shape)}>)"

    def _check(self) -> None:
        refuse_nonfinite(self._weight, "weight")
        refuse(self._weight < 0, "the weight of a penalty must not be negative")

    def _prepare(self, like: Tensor) -> PreparedSet:
        self._check()
        weight = fitted(self._weight, like, "weight")

        def prox(x: Tensor, step: Tensor) -> Tensor:
            threshold = step * weight
            return torch.where(x.abs() >= threshold, x - threshold * x.sign(), 0 * x)

        return PreparedSet(lambda x: x, prox=prox, l1_weights=weight.expand(like.shape))


class Prox(Penalty):
    """A closed convex g, given by its proximal map (Moreau, 1965):

        prox(x, step) = the minimiser over z of g(z) + |z - x|^2 / (2 step)

    `step` is a tensor: one number, or in a batch one for each item, shaped to broadcast against x. The solution has
    derivatives in whatever `prox` closes over, if it is written in torch.

    >>> import torchvip as vip
    >>> half_square = Prox(lambda x, step: x / (1 + step))
    >>> vip.solve(lambda x: x - 4, half_square, torch.zeros(1)).x.round(decimals=4)
    tensor([2.])
    """

    def __init__(self, prox: Callable[[Tensor, Tensor], Tensor]) -> None:
        if not callable(prox):
            raise TypeError(f"prox must be a function of a point and a step, not {prox!r}")
        self._prox = prox

    def _prepare(self, like: Tensor) -> PreparedSet:
        def prox(x: Tensor, step: Tensor) -> Tensor:
            return checked_output(self._prox(x.clone(), step), x, "prox")

        # As the step vanishes, the proximal map becomes the projection onto the domain.
        least_step = like.new_full((), torch.finfo(like.dtype).tiny ** 0.75)
        return PreparedSet(lambda x: prox(x, least_step), prox=prox)


class PenaltySet(ConvexSet):
    """A penalty in the place of a set. Its `prox` takes the solver's steps, of shape (1,) or (items, 1)."""

    _is_entrywise = True

    def __init__(self, penalty: Penalty) -> None:
        self._penalty = penalty

    def _prepare(self, like: Tensor, batched: bool) -> PreparedSet:
        prepared = self._penalty._prepare(like)
        prox: ProxMap = prepared.prox  # type: ignore[assignment]
        step_shape = (len(like), *[1] * (like.ndim - 1)) if batched else ()
        return prepared._replace(prox=lambda x, step: prox(x, step.reshape(step_shape)))
