"""Whether a picture's spectrum shows a kernel. Unlike its edges, that holds under bright lights and sharpening too."""

from torch import Tensor

from .._trials import Pyramid, shapes

_SCALES = (1, 0.5, 0.25)  # a blur shows best where it is 10 to 25 pixels long
_WINDOW = 352  # pixels along a side
_SMALLEST = 80
_SHOWN = -0.12  # no kernel that was found on 54 sharp pictures left so little


def shows_in_spectrum(picture: Tensor, kernel: Tensor) -> bool:
    """By the logarithm of the share of the cepstrum that the kernel leaves, at the scale where that is least."""
    pyramid = Pyramid(picture, 1.0)
    for scale in _SCALES:
        if scale < 1 and scale * min(picture.shape[1:]) < _SMALLEST:
            break
        cepstrum = pyramid.level(scale, _WINDOW).cepstrum
        small = shapes.trimmed(shapes.rescaled(kernel, scale, int(len(kernel) * scale) + 3 | 1))
        with_kernel, without = (cepstrum.misfits(one[None])[0, 0] for one in (small, small.new_ones(1, 1)))
        if with_kernel - without <= _SHOWN:
            return True
    return False
