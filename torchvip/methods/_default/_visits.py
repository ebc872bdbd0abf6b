"""Where each stage has begun. From the same point it would only fail in the same way."""

from typing import NamedTuple

import torch
from torch import Tensor

from ._newton import Stage

_ROUNDING = 100  # times eps: points that differ by less are the same


class Visit(NamedTuple):
    kind: object
    x: Tensor


def has_run(visits: tuple[Visit, ...], stage: Stage, x: Tensor) -> bool:
    share = _ROUNDING * torch.finfo(x.dtype).eps
    return any(old.kind == stage.kind and torch.allclose(old.x, x, share, 0) for old in visits)
