"""The trained networks and the fitted constants that ship with the package."""

import functools
import json
import threading
from collections.abc import Callable
from importlib import resources
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from .._core import cast

Module = TypeVar("Module", bound=nn.Module)
_LOADING = threading.Lock()
_LOADED: dict[tuple[str, torch.device, torch.dtype], Any] = {}


@functools.cache
def fitted(package: str, file_name: str) -> dict[str, Any]:
    """The constants in a package's JSON file, which a script has fitted and written."""
    return json.loads((resources.files(package) / file_name).read_text())


def trained(build: Callable[[], Module], file_name: str, like: Tensor) -> Module:
    """A network with the weights in a file beside its class. They are plain arrays: loading runs no code."""
    with _LOADING, torch.inference_mode(False):
        if (key := (file_name, like.device, like.dtype)) not in _LOADED:
            with torch.device("meta"):  # random first weights would use up the caller's random numbers
                network: Any = build()
            folder = resources.files(type(network).__module__.rpartition(".")[0])
            with (folder / file_name).open("rb") as file, np.load(file) as arrays:
                weights = {name: cast(torch.from_numpy(arrays[name]), like) for name in arrays}
            network.load_state_dict(weights, assign=True)
            _LOADED[key] = network.requires_grad_(False).to(memory_format=torch.channels_last)
        return _LOADED[key]
