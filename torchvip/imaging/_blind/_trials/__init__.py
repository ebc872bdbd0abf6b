"""What all stages of the blind estimate share: the pyramid, quick trial restorations, and parts of networks."""

from . import shapes
from ._cepstrum import Cepstrum
from ._layers import ResidualBlock, UNet, unshuffled, zero_initialised
from ._pyramid import SMALLEST_KERNEL, ZOOM, Pyramid, clipped_share, noise_of, with_room
from ._trial import TOE, Level, Trial, central_lags, differences, smoothing_for, spread_of
from ._windows import richest_window

__all__ = [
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
    "noise_of",
    "richest_window",
    "shapes",
    "smoothing_for",
    "spread_of",
    "unshuffled",
    "with_room",
    "zero_initialised",
]
