"""What all stages of the blind estimate share: the pyramid, quick trial restorations, and parts of networks."""

from . import shapes
from ._cepstrum import Cepstrum
from ._energies import ENERGIES, directional_energies
from ._layers import ResidualBlock, UNet, unshuffled, zero_initialised
from ._maps import mapped, outline_of, reduced
from ._pyramid import SMALLEST_KERNEL, ZOOM, Pyramid, clipped_share, noise_of, with_room
from ._trial import TOE, Level, Trial, central_lags, differences, smoothing_for, spread_of
from ._windows import richest_window

__all__ = [
    "ENERGIES",
    "SMALLEST_KERNEL",
    "TOE",
    "ZOOM",
    "Cepstrum",
    "Level",
    "Pyramid",
    "ResidualBlock",
    "Trial",
    "UNet",
    "central_lags",
    "clipped_share",
    "differences",
    "directional_energies",
    "mapped",
    "noise_of",
    "outline_of",
    "reduced",
    "richest_window",
    "shapes",
    "smoothing_for",
    "spread_of",
    "unshuffled",
    "with_room",
    "zero_initialised",
]
