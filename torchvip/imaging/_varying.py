"""A blur that differs over the frame."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor
from torch.nn.functional import interpolate, pad

from .._core import refuse


@dataclass(frozen=True, eq=False)
class VaryingBlur:
    """A kernel for each cell of a grid over the frame, and the region to restore. `deblur` takes it as its kernel.

    Each cell is restored with its own kernel, and neighbours are cross-faded, as in Nagy and O'Leary (1998). That
    assumes that the kernels change little from one cell to the next. The result is then

        weight * restored + (1 - weight) * picture

    Attributes:
        kernels: (rows, columns, h, w), each at any scale.
        shape: The height and width of the picture that it belongs to, without any bars around it.
        weight: A map in [0, 1] of any size, stretched over the frame. None restores everything.
        outline: A map of any size. Where it is below one half, the picture does not have this blur and is ignored.

    >>> import torch
    >>> from torchvip.imaging import deblur, kernels
    >>> picture = torch.rand(48, 96)
    >>> left_half = VaryingBlur(kernels.disk(2)[None, None], (48, 96), weight=torch.tensor([[1.0, 1.0, 0.0, 0.0]]))
    >>> torch.equal(deblur(picture, left_half).image[:, 64:], picture[:, 64:])
    True
    """

    kernels: Tensor
    shape: tuple[int, int]
    weight: Tensor | None = None
    outline: Tensor | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.kernels, Tensor) or self.kernels.ndim != 4 or self.kernels.numel() == 0:
            raise ValueError("kernels must be a tensor of shape (rows, columns, h, w)")
        refuse(~self.kernels.isfinite(), "a kernel has a NaN or infinite entry")
        refuse(self.kernels.sum((2, 3)) <= 0, "a kernel's sum is zero or negative")
        if len(self.shape) != 2 or any(a > b for a, b in zip(self.kernels.shape[:2], self.shape, strict=True)):
            raise ValueError(f"shape must be a height and a width, with a pixel for each cell, not {self.shape}")
        for name, values in (("weight", self.weight), ("outline", self.outline)):
            if values is None:
                continue
            if not isinstance(values, Tensor) or values.ndim != 2 or values.numel() == 0:
                raise ValueError(f"{name} must be a tensor with two axes")
            refuse(~((values >= 0) & (values <= 1)), f"{name} must lie between 0 and 1")


@dataclass(frozen=True, eq=False)
class EstimatedBlur(VaryingBlur):
    """A result's blur. It keeps the tone curve under which it was fitted, and so gives that result again."""

    gamma: float = 1.0


def central_kernel(kernels: Tensor) -> Tensor:
    """Of a grid of kernels."""
    return without_zero_rim(kernels[len(kernels) // 2, kernels.shape[1] // 2])


def kernel_in(kernels: Tensor, window: tuple[slice, slice], shape: Sequence[int]) -> Tensor:
    """Of a grid of kernels over a frame of this shape, the one at the window's centre."""
    cell = []
    for part, side, count in zip(window, shape, kernels.shape, strict=False):
        pixels = range(side)[part]
        cell.append(pixels[len(pixels) // 2] * count // side)
    return without_zero_rim(kernels[cell[0], cell[1]])


def without_zero_rim(kernel: Tensor) -> Tensor:
    """Cut by as much on all four sides, so that its centre stays."""
    used = kernel.nonzero()
    rim = int(min(used.min(), (used.new_tensor(kernel.shape) - 1 - used).min()))
    return pad(kernel, [-rim] * 4)


def stretched(values: Tensor, picture: Tensor) -> Tensor:
    """A map at the size of the picture (C, H, W)."""
    return interpolate(values.to(picture)[None, None], size=picture.shape[1:], mode="bilinear")[0, 0]
