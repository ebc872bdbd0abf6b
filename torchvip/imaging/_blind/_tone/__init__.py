"""From a picture and its kernel to the camera's tone curve."""

from ._estimate import GAMMAS, estimate_gamma, expected_gamma, log_probabilities
from ._network import ToneNetwork

__all__ = ["GAMMAS", "ToneNetwork", "estimate_gamma", "expected_gamma", "log_probabilities"]
