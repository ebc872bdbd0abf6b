"""The third stage of the blind estimate: the kernel over the whole frame, which differs if the camera rolled."""

from ._comparison import lead_of
from ._network import EDGE_PENALTY, RIDGE, RefinementNetwork
from ._refine import refined_kernel
from ._roll import rolling_kernels

__all__ = ["EDGE_PENALTY", "RIDGE", "RefinementNetwork", "lead_of", "refined_kernel", "rolling_kernels"]
