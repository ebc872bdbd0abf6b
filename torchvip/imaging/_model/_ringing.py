"""Keeps the errors of a real photograph's kernel from spreading as ripples."""

import torch
from torch import Tensor

from .._blur import filtered
from ._misfit import Misfit

_FLAT = 2.5  # an area is flat below this multiple of the noise's power
_USUAL_MISFIT = 0.42  # a sound solution's smoothed residual stays under this share of the noise's power


class RingingGuard:
    """Lowers the misfit's weight where fitting it closely would only make ripples.

    An error at an edge is cancelled by a ghost of that edge one blur further on, and that ghost by the next. The chain
    ends where the misfit counts for little, and the scene there starts again from the smoothed picture.
    """

    def __init__(self, misfit: Misfit, kernel: Tensor, noise: float) -> None:
        self.misfit = misfit
        self.noise = noise
        self.reach = max(kernel.shape)
        self.calm = filtered(misfit.observed, self._gaussian(1.0)).clamp_(0, 1)

    def _gaussian(self, sigma: float) -> Tensor:
        return torch.exp(-self.misfit.roughness * sigma**2 / 2)

    def _against_noise(self, values: Tensor, band: Tensor, sigma: float) -> Tensor:
        """The local power in a band of frequencies, as a multiple of the noise's."""
        power = filtered(values, band).square_().mean(0, keepdim=True)
        return filtered(power, self._gaussian(sigma)).relu_() / (self.noise**2 * band.square().mean() + 1e-30)

    def without_flat_areas(self, w: Tensor) -> tuple[Misfit, Tensor]:
        """Where the picture shows little more than noise there is nothing to restore. Returns a misfit and a start."""
        band = self._gaussian(1.0) - self._gaussian(4.0)
        activity = self._against_noise(self.misfit.observed, band, max(self.reach / 6, 3))
        trust = (activity / _FLAT).square_().clamp_(0.05, 1)
        return self.misfit.trusting(trust), torch.lerp(self.calm, w, trust)

    def without_misfits(self, misfit: Misfit, w: Tensor) -> tuple[Misfit, Tensor] | None:
        """Where even a solution misses the picture, as around highlights, the model fails. None if it fails nowhere."""
        assert misfit.trust is not None
        excess = self._against_noise(misfit.residual(w), self._gaussian(1.5), max(self.reach / 2, 8))
        factor = (excess / _USUAL_MISFIT).clamp_min_(1).pow_(-2)
        if factor.min() > 0.3:
            return None
        return misfit.trusting((misfit.trust * factor).clamp_min_(0.025)), torch.lerp(self.calm, w, factor**0.3)
