"""Runs a test that is written for the CPU on a device. Only its own calls are changed, and not the library's."""

import sys
from pathlib import Path

import torch
from torch.overrides import TorchFunctionMode

_HERE = Path(__file__).parent
_LIBRARY = _HERE.parent / "torchvip"
_PLACES = (str(_HERE), str(_LIBRARY / "problems"), str(_HERE.parent / "scripts"))
_MODES = ("on_device.py", "simulated_device.py")
_FACTORIES = {
    *(torch.tensor, torch.as_tensor, torch.zeros, torch.ones, torch.full, torch.empty, torch.eye),
    *(torch.arange, torch.linspace, torch.logspace, torch.rand, torch.randn, torch.randint, torch.randperm),
}
_READS = {torch.Tensor.numpy, torch.Tensor.__array__}


def _caller():
    frame = sys._getframe(1)
    while frame.f_code.co_filename.endswith(_MODES):
        frame = frame.f_back
    return frame.f_code.co_filename


class OnDevice(TorchFunctionMode):
    """New tensors are made on the CPU and then moved, so that a seed gives the same numbers on every device."""

    def __init__(self, device):
        super().__init__()
        self.device = device

    def __enter__(self):
        """No mode sees `from_numpy`."""
        self._from_numpy = torch.from_numpy
        torch.from_numpy = self._sent
        return super().__enter__()

    def __exit__(self, *error):
        torch.from_numpy = self._from_numpy
        return super().__exit__(*error)

    def _sent(self, array):
        tensor = self._from_numpy(array)
        return tensor.to(self.device) if _caller().startswith(_PLACES) else tensor

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in _FACTORIES and kwargs.get("device") is None and _caller().startswith(_PLACES):
            if args and isinstance(args[0], torch.Tensor):
                return function(*args, **kwargs).to(self.device)
            made = function(*args, **kwargs | {"device": "cpu"})
            moved = made.detach().to(self.device)
            return moved.requires_grad_() if made.requires_grad else moved  # `torch.func` refuses the call
        if function in _READS and not _caller().startswith(str(_LIBRARY)):
            return function(args[0].cpu(), *args[1:], **kwargs)
        return function(*args, **kwargs)
