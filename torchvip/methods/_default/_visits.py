"""Where each stage has begun. From the same point it would only fail in the same way."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import cast
from ..._linalg import Array, as_tensor
from ._newton import Stage

_ROUNDING = 100  # times eps: points that differ by less are the same


class Visit(NamedTuple):
    kind: object
    place: Tensor


def visit(stage: Stage, x: Tensor, guess: Array | None) -> Visit:
    """A guess is the point with its multipliers."""
    return Visit(stage.kind, (x if guess is None else cast(as_tensor(guess), x)).flatten())


def has_run(visits: tuple[Visit, ...], new: Visit) -> bool:
    share = _ROUNDING * torch.finfo(new.place.dtype).eps
    alike = (old for old in visits if old.kind == new.kind and old.place.shape == new.place.shape)
    return any(torch.allclose(old.place, new.place, share, 0) for old in alike)
