"""The fractional variational inequality: misfit, tone curve, noise and tiles."""

from ._canvas import BRIGHTEST, Canvas, frame_on, laid_out
from ._fill import filled
from ._fractional import FractionalModel, Numerator, numerator_of
from ._lamps import Lamps, lamps_on
from ._margins import inside_bars, outside_empty_corners
from ._measures import Measure, measured
from ._misfit import Misfit, continued
from ._photons import has_unlike_channels, is_photon_limited
from ._prior import Prior, inner
from ._ringing import RingingGuard
from ._spectrum import WHITE, Detail
from ._start import warmed
from ._stuck import without_stuck_pixels
from ._tiles import Tile, tiles
from ._tone import ToneCurve

__all__ = [
    "BRIGHTEST",
    "WHITE",
    "Canvas",
    "Detail",
    "FractionalModel",
    "Lamps",
    "Measure",
    "Misfit",
    "Numerator",
    "Prior",
    "RingingGuard",
    "Tile",
    "ToneCurve",
    "continued",
    "filled",
    "frame_on",
    "has_unlike_channels",
    "inner",
    "inside_bars",
    "is_photon_limited",
    "laid_out",
    "lamps_on",
    "measured",
    "numerator_of",
    "outside_empty_corners",
    "tiles",
    "warmed",
    "without_stuck_pixels",
]
