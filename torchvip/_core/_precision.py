"""Keeps reduced precision out of a solve: its rounding would pass for convergence."""

import contextlib
import threading
from typing import Any

import torch

_backends: Any = torch.backends
# From release 2.9 torch has a new switch for each setting, beside the old one. Reading the old raises if the two
# disagree, so we set the old unless the program itself has used the new.
_HAS_NEW_SWITCHES = hasattr(_backends.mkldnn, "matmul")


def _own_setting(switch: Any) -> str:
    """A switch that is "none" shows what it inherits, so the general one and CUDA's are cleared for a moment."""
    cleared = []
    for parent in (_backends, _backends.cudnn):
        cleared.append((parent, parent.fp32_precision))
        parent.fp32_precision = "none"
    own = switch.fp32_precision
    for parent, setting in cleared:
        parent.fp32_precision = setting
    return own


class _FullProducts:
    """Switches off TF32 and bfloat16 products while any thread is in a solve. The setting is the whole process's."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._undo: list[tuple[Any, ...]] = []  # each a function and its arguments

    def enter(self, is_cuda: bool) -> None:
        with self._lock:
            self._users += 1
            self._switch_off_matmul()
            if _HAS_NEW_SWITCHES:
                self._switch_off(_backends.mkldnn.matmul)
                self._switch_off(_backends.mkldnn.conv)
            if is_cuda:
                self._switch_off_cuda()

    def leave(self) -> None:
        with self._lock:
            self._users -= 1
            while self._users == 0 and self._undo:
                function, *arguments = self._undo.pop()
                function(*arguments)

    def _remember(self, switch: Any) -> None:
        self._undo.append((setattr, switch, "fp32_precision", _own_setting(switch)))

    def _switch_off(self, switch: Any) -> None:
        if switch.fp32_precision in ("tf32", "bf16"):
            self._remember(switch)
            switch.fp32_precision = "ieee"

    def _switch_off_matmul(self) -> None:
        try:
            setting = torch.get_float32_matmul_precision()
        except RuntimeError:  # the program has used the new switches
            return
        if setting == "highest":
            return
        if _HAS_NEW_SWITCHES:
            self._remember(_backends.cuda.matmul)
            self._remember(_backends.mkldnn.matmul)
        self._undo.append((torch.set_float32_matmul_precision, setting))
        torch.set_float32_matmul_precision("highest")

    def _switch_off_cuda(self) -> None:
        with contextlib.suppress(RuntimeError):  # the program has used the new switches
            if _backends.cudnn.allow_tf32:
                if _HAS_NEW_SWITCHES:
                    self._remember(_backends.cudnn.conv)
                    self._remember(_backends.cudnn.rnn)
                self._undo.append((setattr, _backends.cudnn, "allow_tf32", True))
                _backends.cudnn.allow_tf32 = False
        if _HAS_NEW_SWITCHES:
            self._switch_off(_backends.cuda.matmul)
            self._switch_off(_backends.cudnn.conv)


_PRODUCTS = _FullProducts()


class full_precision:
    """A context in which products are in float32 at least.

    Autocast stays on, but casts up to float32, so that a layer in F still accepts half-precision features.
    """

    def __init__(self, device: torch.device) -> None:
        self._kind = device.type
        self._reduced: torch.dtype | None = None

    def __enter__(self) -> None:
        _PRODUCTS.enter(self._kind == "cuda")
        if torch.amp.is_autocast_available(self._kind) and torch.is_autocast_enabled(self._kind):
            self._reduced = torch.get_autocast_dtype(self._kind)
            torch.set_autocast_dtype(self._kind, torch.float32)

    def __exit__(self, *_: object) -> None:
        if self._reduced is not None:
            torch.set_autocast_dtype(self._kind, self._reduced)
        _PRODUCTS.leave()
