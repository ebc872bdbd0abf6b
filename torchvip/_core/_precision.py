"""Keeps reduced precision out of a solve: its rounding would pass for convergence."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch


class _FullProducts:
    """Switches off TF32 and bfloat16 products while any thread is in a solve. The setting is the whole process's."""

    def __init__(self) -> None:
        self.lock, self.users, self.undo = threading.Lock(), 0, contextlib.ExitStack()

    def enter(self, device: torch.device) -> None:
        with self.lock:
            self.users += 1
            self._lower_products()
            self._lower(torch.backends.mkldnn.conv)  # type: ignore[attr-defined]
            if device.type == "cuda":
                self._lower_cudnn()

    def _lower(self, *switches: Any) -> None:
        for switch in switches:
            if switch.fp32_precision in ("tf32", "bf16"):
                self.undo.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
                switch.fp32_precision = "ieee"

    # torch has an old switch and a new one for each setting. Reading the old, as `cudnn.flags` does, raises if the
    # two disagree, so we set the old unless the program itself has used the new.
    def _lower_products(self) -> None:
        backends: Any = torch.backends
        switches = backends.cuda.matmul, backends.mkldnn.matmul
        with contextlib.suppress(RuntimeError):
            if (setting := torch.get_float32_matmul_precision()) != "highest":
                for switch in switches:
                    self.undo.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
                self.undo.callback(torch.set_float32_matmul_precision, setting)
                torch.set_float32_matmul_precision("highest")
        self._lower(*switches)

    def _lower_cudnn(self) -> None:
        cudnn: Any = torch.backends.cudnn
        try:
            is_allowed = cudnn.allow_tf32
        except RuntimeError:
            self._lower(cudnn.conv)
            return
        if is_allowed:
            self.undo.callback(setattr, cudnn, "allow_tf32", True)
            cudnn.allow_tf32 = False

    def leave(self) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0:
                self.undo.close()


_PRODUCTS = _FullProducts()


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Autocast stays on, but casts up to float32, so that a layer in F still accepts half-precision features."""
    kind = device.type
    is_cast = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    reduced = torch.get_autocast_dtype(kind) if is_cast else None
    _PRODUCTS.enter(device)
    try:
        if reduced:
            torch.set_autocast_dtype(kind, torch.float32)
        yield
    finally:
        if reduced:
            torch.set_autocast_dtype(kind, reduced)
        _PRODUCTS.leave()
