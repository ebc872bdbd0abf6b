"""What the model asks of a prior: to add its weighted gradient to an array, and return its weighted value."""

from typing import Protocol

import torch
from torch import Tensor


class Prior(Protocol):
    def curvature(self, roughness: Tensor) -> Tensor:
        """Bounds on the second derivative, of brightness and of colour, given the squared gradient's response."""
        ...

    def accumulate(self, w: Tensor, gradient: Tensor) -> Tensor: ...


def inner(a: Tensor, b: Tensor) -> Tensor:
    return torch.dot(a.reshape(-1), b.reshape(-1))
