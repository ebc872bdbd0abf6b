"""The quadratic and total-variation priors."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from .._model import Prior, inner

Seams = tuple[list[int], ...]  # rows and columns


class Smoothness:
    """weight times the sum over pixels of |d|^2 / 2, or of sqrt(|d|^2 + smoothing^2) if `smoothing` is given.

    d holds the forward differences of all channels, and they stop at the frame. Their part that differs between the
    channels counts `chroma` times, since colour varies less than brightness.
    """

    def __init__(self, weight: float, chroma: float, smoothing: float | None) -> None:
        self.weight = weight
        self.chroma = chroma
        self.smoothing = smoothing

    def curvature(self, roughness: Tensor) -> Tensor:
        return self.weight / (self.smoothing or 1) * torch.stack([roughness, self.chroma**2 * roughness])

    def _stretched(self, w: Tensor) -> Tensor:
        return w if self.chroma == 1 else torch.lerp(w.mean(0, keepdim=True), w, self.chroma)

    def accumulate(self, w: Tensor, gradient: Tensor) -> Tensor:
        # On the flat array a shift is a slice, and every pass runs over contiguous memory.
        flat = self._stretched(w).reshape(-1)
        width = w.shape[-1]
        across, down = (_differences(flat, stride).view(w.shape) for stride in (1, width))
        across[..., -1] = 0
        down[..., -1, :] = 0
        if self.smoothing is None:
            value = (inner(across, across) + inner(down, down)) / 2
        else:
            squares = (across * across).addcmul_(down, down)
            squares = (squares if len(w) == 1 else squares.sum(0)).add_(self.smoothing**2)
            inverse = squares.rsqrt()
            value = inner(squares, inverse)
            across = across * inverse
            down = down * inverse
        outflow = (across + down).view(-1)
        outflow[1:] -= across.view(-1)[:-1]
        outflow[width:] -= down.view(-1)[:-width]
        gradient.sub_(self._stretched(outflow.view(w.shape)).mul_(self.weight))
        return self.weight * value


class Parted:
    """A prior of its own on each side of the seams, where a tile wraps around a periodic picture."""

    def __init__(self, prior: Callable[[Tensor], Prior], pilot: Tensor, seams: Seams) -> None:
        rows, columns = (itertools.starmap(slice, itertools.pairwise([0, *cuts, None])) for cuts in seams)
        self.parts = [(place, prior(pilot[place])) for place in itertools.product([slice(None)], rows, columns)]

    def curvature(self, roughness: Tensor) -> Tensor:
        return self.parts[0][1].curvature(roughness)

    def accumulate(self, w: Tensor, gradient: Tensor) -> Tensor:
        return torch.stack([prior.accumulate(w[place], gradient[place]) for place, prior in self.parts]).sum()


def _differences(flat: Tensor, stride: int) -> Tensor:
    if torch.compiler.is_compiling() or torch.is_grad_enabled():  # neither can follow `out`
        return flat.roll(-stride) - flat
    result = torch.empty_like(flat)
    torch.sub(flat[stride:], flat[:-stride], out=result[:-stride])
    return result
