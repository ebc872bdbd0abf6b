"""Which pictures are restored as photon counts."""

import numpy as np

from .blurs import GivenBlur
from .errors import UsageError
from .files.picture import Picture
from .options import Options

_WIDE_RANGE = 50  # times the spread of most pixels: beside such peaks, the learned prior takes the rest for noise
_PHOTOGRAPH_RANGE = 2  # the same ratio, which an evenly exposed scene stays below
_LEAST_GAPS = 0.02  # changes between zero and more along a row, per lit pixel: a mean of five photons has so many
_MOST_PIXELS = (0.1, 0.5, 0.9)  # as quantiles


def _flags_for_photographs(options: Options) -> list[str]:
    flags = {
        "--boundary": options.boundary != "open",
        "--linear": options.linear,
        "--gamma": options.gamma not in (None, 1),
        "--method": options.method != ["auto"],
        "--compile": options.compile,
    }
    return [flag for flag, is_given in flags.items() if is_given]


def check_photon_options(options: Options, blur: GivenBlur) -> None:
    flags = _flags_for_photographs(options)
    if blur.is_psf:
        if options.prior not in (None, "poisson"):
            flags = ["--prior", *flags]
        if flags:
            raise UsageError(f"{flags[0]} is for flat pictures, but the PSF has several planes")
    elif options.prior == "poisson":
        if not blur.is_kernel:
            raise UsageError("--prior poisson needs one kernel for the whole frame")
        if flags:
            raise UsageError(f"{flags[0]} does not go with --prior poisson")
    elif options.voxel or options.offset is not None:
        raise UsageError("--voxel and --offset are for a z-stack, or for --prior poisson")


def reason_for_poisson(pictures: list[Picture], options: Options, blur: GivenBlur) -> str | None:
    """Why a flat picture for which no prior was given is taken for photon counts. None if it is not."""
    if options.prior or blur.is_psf or not (options.restore and blur.is_kernel) or _flags_for_photographs(options):
        return None
    if pictures[0].fits_headers and any(map(_is_sparse, pictures)):
        return "it is a FITS file of single photons"
    if pictures[0].fits_headers and any(_has_peaks(picture, _PHOTOGRAPH_RANGE) for picture in pictures):
        return "it is a FITS file with peaks above a ground"
    if all(map(_is_linear, pictures)) and any(_has_peaks(picture, _WIDE_RANGE) for picture in pictures):
        return "its peaks are far above the rest"
    if len(pictures[0].values) == 1 and "T" in pictures[0].layout.axes:  # other priors depend on each frame's contrast
        return "it is a time series"
    return None


def _is_linear(picture: Picture) -> bool:
    """As far as a file can tell: it is deep, grey, and states no tone curve."""
    return picture.bits > 8 and len(picture.values) == 1 and not (picture.profile or picture.colour_chunks)


def _is_sparse(picture: Picture) -> bool:
    """Whether pixels without a photon lie scattered among the others."""
    is_zero = picture.values[0] == 0
    return picture.black == 0 and (is_zero[:, 1:] != is_zero[:, :-1]).sum() > (~is_zero).sum() * _LEAST_GAPS


def _has_peaks(picture: Picture, ratio: float) -> bool:
    """The median of nine keeps a hot pixel from passing for a peak."""
    from scipy import ndimage

    (values,) = picture.values
    low, usual, high = np.quantile(values, _MOST_PIXELS)
    least_peak = usual + ratio * (high - low)
    return bool(values.max() > least_peak and ndimage.median_filter(values, 3).max() > least_peak)
