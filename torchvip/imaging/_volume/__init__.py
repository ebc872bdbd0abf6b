"""Three-dimensional stacks: photon noise, a camera's offset, unequal voxel sides and an open boundary."""

from ._api import deblur_volume

__all__ = ["deblur_volume"]
