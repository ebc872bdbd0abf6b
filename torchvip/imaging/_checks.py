"""Checks of pictures, kernels and options."""

import torch
from torch import Tensor

from .._core import Data, as_data, cast, refuse
from .._names import unknown


def check_picture(image: object, name: str) -> None:
    if not isinstance(image, Tensor):
        raise TypeError(f"{name} must be a tensor, not {type(image).__name__}")
    if not image.is_floating_point():
        raise TypeError(f"{name} must be a float tensor with 0 black and 1 white, not {image.dtype}")
    if image.ndim not in (2, 3, 4) or image.numel() == 0:
        raise ValueError(f"{name} must have shape (H, W), (C, H, W) or (N, C, H, W), not {tuple(image.shape)}")


def check_choice(kind: str, value: str, allowed: tuple[str, ...]) -> None:
    if value not in allowed:
        raise ValueError(unknown(kind, value, allowed))


def check_boundary(boundary: str) -> None:
    check_choice("boundary", boundary, ("open", "periodic"))


def working_copy(image: Tensor) -> Tensor:
    """FFTs need at least float32."""
    return image.to(torch.promote_types(image.dtype, torch.float32))


def normalised_kernel(kernel: Data, image: Tensor) -> Tensor:
    """The kernel with sum one, in the picture's dtype and on its device."""
    weights = as_data(kernel, "the kernel")
    if weights.ndim != 2 or weights.numel() == 0:
        raise ValueError(f"the kernel must have two axes, but its shape is {tuple(weights.shape)}")
    if weights.shape[0] > image.shape[-2] or weights.shape[1] > image.shape[-1]:
        sizes = [f"{array.shape[-1]} x {array.shape[-2]}" for array in (weights, image)]
        raise ValueError(f"the kernel ({sizes[0]}) is larger than the picture ({sizes[1]})")
    return with_sum_one(weights, image, "the kernel")


def with_sum_one(weights: Tensor, image: Tensor, name: str) -> Tensor:
    weights = working_copy(weights)
    refuse(~weights.isfinite(), f"{name} has a NaN or infinite entry")
    refuse((weights == 0).all(), f"{name} is all zero")
    weights = weights / weights.abs().amax()
    refuse(weights.sum() <= 1e-4 * weights.abs().sum(), f"{name}'s sum is zero or negative")
    return cast(weights / weights.sum(), image)
