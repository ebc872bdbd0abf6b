"""The second stage of the blind estimate: the kernel over the whole frame, which differs if the camera rolled."""

from ._network import EDGE_PENALTY, RIDGE, RefinementNetwork
from ._refine import refined_kernel, rolling_kernels

__all__ = ["EDGE_PENALTY", "RIDGE", "RefinementNetwork", "refined_kernel", "rolling_kernels"]
