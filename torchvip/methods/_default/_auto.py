"""The default method."""

from dataclasses import dataclass
from typing import ClassVar

from .._extragradient import Extragradient
from .._parts import VI, Method
from ._newton import Newton, NewtonAfterMomentum


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """Chooses a method from what the problem declares. All its choices call F only in C, and need no step length.

    With a `fixed_point` map it is `Extragradient`, and otherwise `Newton`. For `Gradient` and `Fractional`, the steps
    between the Newton steps are those of `Accelerated`. The choice may improve between releases.

    >>> import torch, torchvip as vip
    >>> vip.solve(lambda x: x - 2, vip.sets.Box(0, 1), torch.zeros(1), method=Auto()).x
    tensor([1.])
    """

    _uses_fixed_point: ClassVar[bool] = True

    def _resolve(self, vi: VI) -> Method:
        structure = vi._structure
        if structure.fixed_point:
            return Extragradient()
        return NewtonAfterMomentum() if structure.is_gradient else Newton()
