"""What `deblur` returns."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Restoration:
    """The outcome of `deblur`.

    Attributes:
        image: The restored picture, in [0, 1], with the input's shape, dtype and device.
        kernel: The kernel that was used, with sum one.
        noise: The noise's standard deviation, as given or as estimated.
        converged: Whether the final solve met its tolerance, on every tile.
        iterations: The final solve's iterations, on the tile that took most.
        blur_found: False if the kernel was to be estimated and the picture showed no blur. It is then unchanged.
        history: With `history=True`, the final solve's residuals, on the first tile.
        gamma: The tone curve that was used: the blur acted on the values raised to this power.
        outcome: "restored"; "unchanged" if no blur was seen; or "failed" if the estimated kernel did not make the
            picture sharp. It is then unchanged too, unless `force` was given, and `kernel` is the best attempt.

    For a batch (N, C, H, W), `history` and `outcome` are tuples, and the other fields are tensors with one entry per
    picture. A kernel that was given stays one kernel.
    """

    image: Tensor
    kernel: Tensor
    noise: Any
    converged: Any
    iterations: Any
    blur_found: Any = True
    history: Any = None
    gamma: Any = 1.0
    outcome: Any = "restored"

    def __repr__(self) -> str:
        shapes = f"image {tuple(self.image.shape)}, kernel {tuple(self.kernel.shape)}"
        work = f"converged={self.converged}, iterations={self.iterations}"
        return f"Restoration({self.outcome}: {shapes}, noise={self.noise}, {work})"


def stacked(results: list[Restoration], given: Tensor | None) -> Restoration:
    image = torch.stack([result.image for result in results])
    rows, columns = (max(result.kernel.shape[axis] for result in results) for axis in (0, 1))
    kernels = image.new_zeros(len(results), rows, columns)
    for slot, result in zip(kernels, results, strict=True):
        top, left = rows // 2 - result.kernel.shape[0] // 2, columns // 2 - result.kernel.shape[1] // 2
        slot[top : top + result.kernel.shape[0], left : left + result.kernel.shape[1]] = result.kernel
    fields = {
        name: torch.tensor([getattr(result, name) for result in results], device=image.device)
        for name in ("noise", "converged", "iterations", "blur_found", "gamma")
    }
    history = tuple(result.history for result in results)
    return Restoration(
        image,
        kernels if given is None else given,
        history=history,
        outcome=tuple(result.outcome for result in results),
        **fields,
    )
