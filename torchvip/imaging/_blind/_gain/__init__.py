"""The last stage of the blind estimate: whether a restoration is better than its input, and where."""

from ._assessment import Assessment, assessed
from ._network import CELL, GainNetwork, Prediction

__all__ = ["CELL", "Assessment", "GainNetwork", "Prediction", "assessed"]
