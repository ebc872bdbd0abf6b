"""The fractional variational inequality: misfit, tone curve, noise and tiles."""

from ._canvas import Canvas, frame_on, laid_out
from ._fill import filled
from ._fractional import FractionalModel, Numerator, numerator_of
from ._misfit import Misfit, continued
from ._prior import Prior, inner
from ._ringing import RingingGuard
from ._spectrum import WHITE, Detail, detail, measure, noise_level, with_model_error
from ._start import warmed
from ._stuck import without_stuck_pixels
from ._tiles import Tile, tiles
from ._tone import ToneCurve

__all__ = [
    "WHITE",
    "Canvas",
    "Detail",
    "FractionalModel",
    "Misfit",
    "Numerator",
    "Prior",
    "RingingGuard",
    "Tile",
    "ToneCurve",
    "continued",
    "detail",
    "filled",
    "frame_on",
    "inner",
    "laid_out",
    "measure",
    "noise_level",
    "numerator_of",
    "tiles",
    "warmed",
    "with_model_error",
    "without_stuck_pixels",
]
