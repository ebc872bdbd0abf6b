"""NAME_blur.npz: a blur that differs over the frame, as plain arrays."""

import zipfile
from pathlib import Path
from typing import BinaryIO

import numpy as np
import torch

from torchvip.imaging import VaryingBlur

from ..errors import FileError

FORMAT = 1
_MAPS = ("weight", "outline")
_LARGEST = 2**28  # bytes, unpacked


def write_varying_blur(file: BinaryIO, blur: VaryingBlur) -> None:
    arrays = {"format": np.array(FORMAT), "kernels": blur.kernels.numpy(), "shape": np.array(blur.shape)}
    for name in _MAPS:
        if (values := getattr(blur, name)) is not None:
            arrays[name] = values.numpy()
    np.savez_compressed(file, **arrays)  # type: ignore[arg-type]


def is_varying_blur(path: Path) -> bool:
    """Whether it is an archive of arrays. A spreadsheet's file is an archive too."""
    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.endswith(".npy") for name in archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return path.suffix.lower() == ".npz"


def read_varying_blur(path: Path) -> VaryingBlur:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _LARGEST:
                raise FileError(f"it unpacks to more than the limit of {_LARGEST >> 20} MiB")
        with np.load(path, allow_pickle=False) as arrays:
            if not {"format", "kernels", "shape"} <= set(arrays):
                raise FileError("it is no saved blur; save one kernel as a .npy file")
            if int(arrays["format"]) != FORMAT:
                raise FileError(f"it has format {int(arrays['format'])}, which needs a later torchvip")
            tensors = {
                name: torch.from_numpy(arrays[name].astype(np.float32))
                for name in ("kernels", *_MAPS)
                if name in arrays
            }
            height, width = map(int, arrays["shape"])
        return VaryingBlur(shape=(height, width), **tensors)
    except FileError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy each have errors of their own
        raise FileError(f"the saved blur is damaged ({error})") from None
