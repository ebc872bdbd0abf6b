"""The priors' weights, from the noise and the picture's detail.

Every rule is unchanged when picture and noise are scaled together. `scripts/fit_recipe.py` fits the constants on
scikit-image's photographs, over noise from 0.002 to 0.1 and five kinds of kernel.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from .._model import Detail, Prior
from .._weights import fitted
from ._adaptive import Adaptive, AdaptiveWeights
from ._smoothness import Smoothness


class Stage(NamedTuple):
    """One solve. Its prior may depend on the picture that the stage before it left."""

    prior: Callable[[Tensor], Prior]
    tolerance: float  # on the residual's root mean square


# (value, exponent): a constant is value * (hardness / 0.15) ** exponent, where hardness = noise / contrast.
CONSTANTS = fitted(__package__, "recipe.json")


def stages(prior: str, noise: float, detail: Detail, strength: float, channels: int) -> list[Stage]:
    contrast = detail.contrast
    hardness = noise / detail.contrast
    level = min(max(hardness, 0.005), 2) / 0.15
    c = {name: value * level**exponent for name, (value, exponent) in CONSTANTS.items()}
    variance = strength * noise**2

    def chroma(name: str) -> float:
        return max(c[f"{name}_chroma"], 1) if channels > 1 else 1

    def total_variation(name: str, tolerance: float) -> Stage:
        weight = c[name] * max(detail.bandwidth, 0.01) ** 0.4 * variance / contrast
        # Stiffer colour takes more iterations, which more smoothing wins back.
        smoothness = Smoothness(weight, chroma(name), c[f"{name}_smoothing"] * contrast * chroma(name) ** 0.5)
        return Stage(lambda _: smoothness, tolerance * weight * min(level**-0.3, 1.5) / math.sqrt(channels))

    def adaptive(name: str, tolerance: float) -> Stage:
        floor = c["floor"] * contrast
        pairs = c["pairs"] * variance / floor**2
        weights = AdaptiveWeights(
            blocks=c[name] * variance,
            floor=floor,
            chroma_floor=c["chroma_floor"] * floor,
            borrowed=c["borrowed"],
            pairs=pairs,
            chroma_pairs=c["chroma_pairs"] * pairs,
            likeness=c["likeness"] * contrast,
        )
        return Stage(lambda pilot: Adaptive(pilot, weights), tolerance * variance / floor)

    if prior == "quadratic":
        weight = c["quadratic"] * variance / contrast**2
        return [Stage(lambda _: Smoothness(weight, chroma("tv"), None), 0.005 * weight * contrast)]
    if prior == "tv":
        return [total_variation("tv", 0.05)]
    return [
        total_variation("pilot", 0.075),
        adaptive("first_blocks", 0.016),
        adaptive("second_blocks", 0.012 * min(0.3 / level, 1)),
    ]
