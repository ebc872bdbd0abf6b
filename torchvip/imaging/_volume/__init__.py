"""Photon counts, as stacks or flat pictures: a camera's offset and noise, unequal voxel sides and an open boundary."""

from ._api import deblur_volume
from ._flat import restore_channels
from ._restore import PhotonRestorer

__all__ = ["PhotonRestorer", "deblur_volume", "restore_channels"]
