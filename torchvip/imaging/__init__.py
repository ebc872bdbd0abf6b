"""Deblurring as a fractional variational inequality.

Pictures are float tensors (H, W), (C, H, W) or (N, C, H, W), with 0 black and 1 white. `deblur` also takes
NumPy arrays with their channels last. A kernel is applied by true
convolution, centred at index `size // 2`.
"""

from . import kernels
from ._blur import blur, degrade
from ._checks import normalised_kernel as normalised_kernel
from ._deblur import deblur
from ._inequality import total_variation_operator as total_variation_operator
from ._metrics import psnr, snr, ssim
from ._model import filled as filled
from ._priors import Denoiser as Denoiser
from ._restoration import Restoration
from ._varying import VaryingBlur
from ._volume import deblur_volume

__all__ = ["Restoration", "VaryingBlur", "blur", "deblur", "deblur_volume", "degrade", "kernels", "psnr", "snr", "ssim"]
