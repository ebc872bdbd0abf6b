"""Tone curves, between the values that a picture stores and the light that was blurred."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class ToneCurve:
    """light = value^gamma, continued by its tangent below the value `toe`, so that noise about black stays finite."""

    gamma: Tensor | float  # one number, or one per picture of a batch
    toe: float = 0.04  # where sRGB turns straight too

    @property
    def is_straight(self) -> bool:
        return not isinstance(self.gamma, Tensor) and self.gamma == 1

    @property
    def _least_slope(self) -> Tensor | float:
        return self.gamma * self.toe ** (self.gamma - 1)

    def light(self, values: Tensor) -> Tensor:
        if self.is_straight:
            return values
        above = values.clamp_min(self.toe)
        return above**self.gamma + (values - above) * self._least_slope

    def values(self, light: Tensor) -> Tensor:
        if self.is_straight:
            return light
        above = light.clamp_min(self.toe**self.gamma)  # type: ignore[arg-type]
        return above ** (1 / self.gamma) + (light - above) / self._least_slope

    def slope(self, light: Tensor) -> Tensor:
        """How much light one unit of value is worth, at this light."""
        if self.is_straight:
            return torch.ones_like(light)
        return self.gamma * light.clamp_min(self.toe**self.gamma) ** (1 - 1 / self.gamma)  # type: ignore[arg-type]
