"""What `deblur` returns."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Restoration:
    """The outcome of `deblur`.

    Attributes:
        image: The restored picture, with the input's type, shape, dtype and device. A float one lies in [0, 1],
            unless it holds photon counts.
        kernel: The kernel that was used, as a tensor with sum one. Of a varying blur, it is the one at the centre.
        noise: The noise's standard deviation, as given or as estimated.
        converged: Whether the final solve met its tolerance, on every tile.
        iterations: The final solve's iterations, on the tile that took most.
        blur_found: False if the kernel was to be estimated and the picture showed no blur. It is then unchanged.
        history: With `history=True`, the final solve's residuals, on the first tile.
        gamma: The tone curve that was used: the blur acted on the values raised to this power.
        outcome: "restored" if the picture changed visibly and is predicted to be better; "unchanged" if no blur was
            seen; or "failed" if a blur was seen and no estimate is predicted to help. The picture is then unchanged
            too, unless `force` was given, and `kernel` is the best attempt.
        blur: A `VaryingBlur` if the blur differs over the frame or only a part was restored, and else None. Passed
            to `deblur` as its kernel, it gives this result again.
        excluded: For photon counts, how many samples were not taken as measurements, by kind: "blank" (NaN or masked),
            "zero" (padding), "hot" and "saturated". Kinds that do not occur are absent. For other priors it is None.
        reason: For "failed", a sentence for people on what was seen and what to try. Otherwise it is None.

    For a batch (N, C, H, W), `history`, `outcome`, `blur`, `excluded` and `reason` are tuples, and the other fields are
    tensors with one entry per picture. One kernel that was given for the whole batch stays one kernel.

    >>> from torchvip.imaging import deblur
    >>> deblur(torch.full((64, 64), 0.5)).outcome
    'unchanged'
    """

    image: Any
    kernel: Tensor
    noise: Any
    converged: Any
    iterations: Any
    blur_found: Any = True
    history: Any = None
    gamma: Any = 1.0
    outcome: Any = "restored"
    blur: Any = None
    excluded: Any = None
    reason: Any = None

    def __repr__(self) -> str:
        shapes = f"image {tuple(self.image.shape)}, kernel {tuple(self.kernel.shape)}"
        work = f"converged={self.converged}, iterations={self.iterations}"
        return f"Restoration({self.outcome}: {shapes}, noise={self.noise}, {work})"


def stacked(results: list[Restoration], given: Tensor | None) -> Restoration:
    image = torch.stack([result.image for result in results])
    rows, columns = (max(result.kernel.shape[axis] for result in results) for axis in (0, 1))
    kernels = image.new_zeros(len(results), rows, columns)
    for slot, result in zip(kernels, results, strict=True):
        top = rows // 2 - result.kernel.shape[0] // 2
        left = columns // 2 - result.kernel.shape[1] // 2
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
        blur=tuple(result.blur for result in results),
        excluded=tuple(result.excluded for result in results),
        reason=tuple(result.reason for result in results),
        **fields,
    )
