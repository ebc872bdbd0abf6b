"""Which files are pictures, by name or by their first bytes."""

import importlib.util
from pathlib import Path

PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_FITS_SUFFIXES = (".fits", ".fit", ".fts")
_PACKED_SUFFIXES = (".gz", ".fz")
_SUFFIXES = {".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".tif", ".tiff", ".bmp", ".webp", ".gif", ".ppm", ".pgm"}
_SUFFIXES |= {".pbm", ".pnm", ".jp2", ".j2k", ".avif", ".heic", ".heif", ".tga", *_FITS_SUFFIXES}
_RAW_SUFFIXES = {".dng", ".cr2", ".cr3", ".nef", ".arw", ".pef", ".orf", ".raf", ".rw2", ".srw"}
_MICROSCOPE_FORMATS = {  # each with its name, and bioio's package for it
    ".czi": ("CZI", "bioio-czi"),
    ".nd2": ("ND2", "bioio-nd2"),
    ".lif": ("LIF", "bioio-lif"),
    ".dv": ("DV", "bioio-dv"),
    ".r3d": ("DV", "bioio-dv"),
    ".zarr": ("OME-Zarr", "bioio-ome-zarr"),
}


def is_tiff(head: bytes) -> bool:
    return head[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def is_fits(head: bytes) -> bool:
    return head.startswith(b"SIMPLE  =")


def is_packed_fits(path: Path) -> bool:
    return path.suffix.lower() in _PACKED_SUFFIXES and Path(path.stem).suffix.lower() in _FITS_SUFFIXES


def stem_of(path: Path) -> str:
    return Path(path.stem).stem if is_packed_fits(path) else path.stem


def is_heif(head: bytes) -> bool:
    """AVIF has the same container, and names itself among the brands."""
    return head[4:8] == b"ftyp" and head[8:12] in (b"heic", b"heix", b"hevc", b"mif1", b"msf1") and b"avif" not in head


def is_raw(path: Path) -> bool:
    """Only the name tells: most camera raw files begin like TIFF."""
    return path.suffix.lower() in _RAW_SUFFIXES


def is_hdf5(head: bytes) -> bool:
    return head.startswith(b"\x89HDF")


def microscope_format(path: Path) -> tuple[str, str] | None:
    return _MICROSCOPE_FORMATS.get(path.suffix.lower())


def is_folder(path: Path) -> bool:
    """An OME-Zarr folder is one picture."""
    return path.is_dir() and path.suffix.lower() != ".zarr"


def is_picture(path: Path) -> bool:
    """A raw file counts only if it can be read, since a folder often holds one beside each JPEG."""
    if path.name.startswith(".") or is_folder(path):
        return False
    if not path.is_file():
        return path.is_dir()
    if is_raw(path):
        return importlib.util.find_spec("rawpy") is not None
    if path.suffix.lower() in _SUFFIXES or microscope_format(path) or is_packed_fits(path):
        return True
    try:
        with path.open("rb") as file:
            head = file.read(32)
    except OSError:
        return False
    is_common = head.startswith((PNG_SIGNATURE, b"\xff\xd8\xff")) or head[8:12] == b"WEBP"
    return is_common or is_tiff(head) or is_fits(head) or is_heif(head)
