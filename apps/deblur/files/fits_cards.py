"""What FITS headers say: which units show the sky, how large a pixel is, and whether it has a colour."""

from typing import Any

from ..errors import FileError

_SCIENCE_NAMES = ("SCI", "SCIENCE")
# Parts of the names that pipelines give to errors, weights, flags and calibrations.
_ANCILLARY_NAMES = {"ERR", "VAR", "SIG", "RMS", "UNC", "NOISE", "STAT", "WHT", "WGT", "WEIGHT", "DQ", "MASK", "FLAG"}
_ANCILLARY_NAMES |= {"QUAL", "BPM", "CON", "CTX", "EXP", "TIME", "SAMP", "COV", "AREA", "PSF", "BKG", "BACK", "SKY"}
_ANCILLARY_NAMES |= {"FLAT", "DARK", "BIAS", "SEG", "D2IM"}
_SCALE_CARDS = ("PIXELSCL", "PIXSCALE", "PIXSCAL1", "SECPIX")  # in arcseconds
_BAYER_CARDS = ("BAYERPAT", "COLORTYP")
_ARCSECONDS_PER_DEGREE = 3600


def science_units(units: Any) -> list[int]:
    """Those named as such. Otherwise the first picture, and the others of its type that no name marks as ancillary."""
    images = {number: unit for number, unit in enumerate(units) if unit.is_image and len(unit.shape) >= 2}
    if not images:
        raise FileError("the FITS file holds no picture")
    if named := [number for number, unit in images.items() if unit.name in _SCIENCE_NAMES]:
        return named
    plain = [number for number, unit in images.items() if not any(part in unit.name for part in _ANCILLARY_NAMES)]
    if not plain:
        return [min(images)]
    return [number for number in plain if images[number].header["BITPIX"] == images[plain[0]].header["BITPIX"]]


def bayer_card(header: Any) -> str | None:
    """The card that states a colour mosaic. A camera without colours may have it too, empty or as 'NONE'."""
    for name in _BAYER_CARDS:
        pattern = str(header.get(name, "")).strip().upper()
        if pattern in ("TRUE", "VALID") or (len(pattern) >= 4 and set(pattern) <= set("RGBCMY")):
            return f"{name} = {pattern}"
    return None


def pixel_angles(header: Any, primary: Any) -> tuple[float, float] | None:
    """A pixel's sides along Y and X, in arcseconds. A card of its own counts only without world coordinates."""
    if sides := _by_coordinates(header):
        return sides
    values = (cards.get(name) for cards in (header, primary) for name in _SCALE_CARDS)
    return next(((value, value) for value in values if isinstance(value, int | float) and value > 0), None)


def _by_coordinates(header: Any) -> tuple[float, float] | None:
    from astropy import units, wcs

    # Distortions need other units of the file, and change no pixel's size by much.
    linear = {name: header[name] for name in header if name.startswith(("CD1_", "CD2_", "PC1_", "PC2_", "CDELT"))}
    is_celestial = str(header.get("CTYPE1", "")).startswith(("RA--", "DEC-", "GLON", "ELON", "HPLN"))
    try:
        unit = units.Unit(header.get("CUNIT1") or ("deg" if is_celestial else "")).to("deg")
        across, down = wcs.utils.proj_plane_pixel_scales(wcs.WCS(linear, naxis=2)) * unit
    except ValueError:  # no angle, or no regular matrix
        return None
    # A step of one degree is the standard's default, and no pixel's size.
    return (down * _ARCSECONDS_PER_DEGREE, across * _ARCSECONDS_PER_DEGREE) if 0 < min(across, down) < 1 else None
