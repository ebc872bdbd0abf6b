"""How far a scene's blur is from the observed picture."""

import copy

import torch
from torch import Tensor

from ..._core import cast
from .._blur import fast_size, filtered, gradient_power, power, transfer_function
from ._prior import inner


class Misfit:
    """|H w - y|^2 / 2 over the frame, for a scene w on a canvas.

    With an open boundary the canvas is larger than the frame by the kernel. `bounds` clamp the residual: a bound of
    zero ignores a pixel's errors on that side, as for a clipped or hidden pixel.
    """

    def __init__(self, observed: Tensor, kernel: Tensor, boundary: str, bounds: tuple[Tensor, Tensor] | None) -> None:
        height, width = observed.shape[-2:]
        self.frame = (..., slice(0, height), slice(0, width))
        is_open = boundary == "open" and kernel.numel() > 1
        shape = [fast_size(side + reach) for side, reach in zip((height, width), kernel.shape, strict=True)]
        self.observed = continued(observed, shape) if is_open else observed.contiguous()
        self.response = transfer_function(kernel, self.observed.shape)
        self.adjoint = self.response.conj().resolve_conj()
        self.passed = power(self.response)
        self.roughness = gradient_power(self.observed.shape, observed)
        self.bounds = bounds and (self.on_canvas(bounds[0]), self.on_canvas(bounds[1]))
        self.trust: Tensor | None = None  # a weight in [0, 1] per pixel of the canvas
        self.is_plain = not (is_open or bounds)
        if self.is_plain:
            self.normal = self.response * self.adjoint
            self.back_projected = filtered(self.observed, self.adjoint)

    def trusting(self, trust: Tensor) -> "Misfit":
        """The same misfit, with this weight on each pixel."""
        other = copy.copy(self)
        other.trust = trust
        return other

    def on_canvas(self, part: Tensor) -> Tensor:
        """An array of the frame's size, with zeros around it."""
        rows, columns = self.observed.shape[-2:]
        return torch.nn.functional.pad(part, (0, columns - part.shape[-1], 0, rows - part.shape[-2]))

    def evaluate(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """The value, up to a constant, and the gradient."""
        if self.is_plain and self.trust is None:  # two FFTs in place of four
            gradient = filtered(w, self.normal).sub_(self.back_projected)
            return (inner(w, gradient) - inner(w - self.observed, self.back_projected)) / 2, gradient
        residual = self.residual(w)
        weighted = residual if self.trust is None else self.trust * residual
        return inner(weighted, residual) / 2, filtered(weighted, self.adjoint)

    def residual(self, w: Tensor) -> Tensor:
        residual = filtered(w, self.response).sub_(self.observed)
        if self.bounds:
            return residual.clamp_(*self.bounds)
        residual[..., self.frame[1].stop :, :] = 0
        residual[..., self.frame[2].stop :] = 0
        return residual

    def wiener(self, weight: float) -> Tensor:
        """The periodic minimiser of the misfit plus weight |grad w|^2 / 2, as a start. Colour is smoothed more."""
        roughness = weight * self.roughness
        passed = self.passed
        brightness = self.observed.mean(0, keepdim=True)
        start = filtered(brightness, self.adjoint / (passed + roughness))
        if len(self.observed) == 1:
            return start
        return start + filtered(self.observed - brightness, self.adjoint / (passed + 10 * roughness))


def continued(image: Tensor, shape: list[int]) -> Tensor:
    """The picture on a larger periodic canvas, fading smoothly from each edge to the opposite one."""
    for axis, size in zip((-2, -1), shape, strict=True):
        gap = size - image.shape[axis]
        ramp = torch.arange(1, gap + 1, dtype=image.dtype, device="cpu") / (gap + 1)
        ramp = cast(ramp.square() * (3 - 2 * ramp), image)
        first = image.narrow(axis, 0, 1)
        last = image.narrow(axis, -1, 1)
        image = torch.cat([image, torch.lerp(last, first, ramp[:, None] if axis == -2 else ramp)], axis)
    return image
