"""NumPy pictures, as scikit-image and OpenCV give them: channels last, and often whole numbers."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

_RGBA = 4
_MOST_BANDS = 16  # a longer last axis, which is longer than the first too, is taken for the width
_USUAL_WHITES = (255, 65535)  # a wider type seldom means its whole range


class ArrayForm(NamedTuple):
    """What it takes to turn a tensor back into an array like the given one."""

    like: np.ndarray
    white: float  # the array's value for a tensor's one

    @classmethod
    def of(cls, array: np.ndarray, name: str, is_counted: bool = False) -> "ArrayForm":
        """Counts keep their units, and come back as floats, since restored peaks outgrow whole numbers."""
        if array.dtype.kind not in "uif":
            raise TypeError(f"{name} must hold whole or floating-point numbers, not {array.dtype}")
        if array.ndim not in (2, 3, 4) or array.size == 0:
            raise ValueError(f"{name} must have shape (H, W), (H, W, C) or (N, H, W, C), not {array.shape}")
        if array.ndim > 2 and array.shape[-3] <= _RGBA < array.shape[-1]:
            raise ValueError(
                f"{name} is a NumPy array of shape {array.shape}, which seems to have its channels first: "
                "put them last, with np.moveaxis(picture, -3, -1)"
            )
        if is_counted:
            return cls(array if array.dtype.kind == "f" else array.astype(np.float32), 1.0)
        if array.dtype.kind == "i" and array.min() < 0:
            raise ValueError(f"{name} has negative whole numbers: convert it to floats, with 0 black and 1 white")
        return cls(array, _white_of(array))

    def tensor(self) -> Tensor:
        """With the channels first, and without the alpha of RGBA."""
        dtype = np.float64 if self.like.dtype.kind == "f" and self.like.itemsize > 4 else np.float32
        values = self.like if self.like.ndim == 2 else np.moveaxis(self.like[self._colours], -1, -3)
        return torch.from_numpy(np.array(values, dtype, order="C")).div_(self.white)

    def array(self, image: Tensor) -> np.ndarray:
        values = image.numpy(force=True) * self.white
        if self.like.dtype.kind != "f":
            values = values.round()
        result = np.array(self.like, order="C")
        result[self._colours] = values if values.ndim == 2 else np.moveaxis(values, -3, -1)
        return result

    @property
    def _colours(self) -> tuple:
        has_alpha = self.like.ndim > 2 and self.like.shape[-1] == _RGBA
        return (..., slice(3 if has_alpha else None))


def refuse_planes(array: np.ndarray) -> None:
    """Its width would be taken for channels, and nothing would look wrong but the result."""
    if array.ndim == 3 and array.shape[0] < array.shape[-1] > _MOST_BANDS:
        raise ValueError(
            f"the picture is a NumPy array of shape {array.shape}, which seems to be a stack of planes: add a last "
            "axis to restore each plane alone, or use deblur_volume. If its last axis is bands, pass a tensor (C, H, W)"
        )


def _white_of(array: np.ndarray) -> float:
    if array.dtype.kind == "f":
        return 1.0
    if array.itemsize <= 2:
        return float(np.iinfo(array.dtype).max)
    highest = float(array.max())
    return next((white for white in _USUAL_WHITES if highest <= white), highest)


def as_tensor(picture: Any, name: str) -> Any:
    """A NumPy picture as a tensor. Anything else is left for the checks that follow."""
    return ArrayForm.of(picture, name).tensor() if isinstance(picture, np.ndarray) else picture
