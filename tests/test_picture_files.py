"""Pictures are read as their writers meant them, and written back with all that they had."""

import io
import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps

from torchvip_deblur import writing
from torchvip_deblur.errors import FileError
from torchvip_deblur.reading import read_picture

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def samples(channels, dtype="uint8", top=None):
    values = np.random.default_rng(0).random((9, 11, channels))
    values[0, 0], values[0, 1] = 0, 1
    top = top or (1 if np.dtype(dtype).kind == "f" else np.iinfo(dtype).max)
    return (values * top).astype(dtype).squeeze()


def planes(array):
    return np.moveaxis(np.atleast_3d(array), -1, 0)


def rewritten(path):
    picture = read_picture(path)
    copy = path.with_name(f"copy.{picture.suffix}")
    writing.write_picture(copy, picture.values, picture)
    return copy


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_png_keeps_depth_and_alpha(tmp_path, channels, dtype):
    stored, path = samples(channels, dtype), tmp_path / "a.png"
    path.write_bytes(imagecodecs.png_encode(stored))
    colours = planes(stored)[: 1 if channels < 3 else 3]
    np.testing.assert_allclose(read_picture(path).values, colours / np.iinfo(dtype).max, atol=1e-7)
    np.testing.assert_array_equal(imagecodecs.imread(rewritten(path)), stored, strict=True)


@pytest.mark.parametrize("bits", [1, 2, 4])
def test_shallow_png_keeps_its_depth(tmp_path, bits):
    levels, path = samples(1, top=2**bits - 1), tmp_path / "a.png"
    path.write_bytes(writing._shallow_png(levels, bits))
    np.testing.assert_allclose(read_picture(path).values[0], np.asarray(Image.open(path).convert("L")) / 255, atol=1e-7)
    assert rewritten(path).read_bytes() == path.read_bytes()


@pytest.mark.parametrize(
    ("stored", "white", "options"),
    [
        (samples(3, "uint16"), 65535, {"compression": "lzw"}),
        (samples(1, "uint16", 4095), 4095, {"byteorder": ">"}),
        (samples(1, "uint16", 4095), 4095, {"bitspersample": 12}),
        (samples(3, "float32"), 1, {}),
        (samples(1, "float32", 3000), 3000, {}),
        (samples(1, "float64", 1e-6), 1e-6, {}),
        (samples(1, "int16", 1023), 1023, {}),
        (samples(4), 255, {"photometric": "separated"}),
        (samples(1) > 100, 1, {"photometric": "minisblack"}),
    ],
)
def test_tiff_keeps_its_type_and_scale(tmp_path, stored, white, options):
    path = tmp_path / "a.TIF"
    tifffile.imwrite(path, stored, **{"photometric": "rgb" if stored.ndim == 3 else None} | options)
    np.testing.assert_allclose(read_picture(path).values, planes(stored) / white, atol=1e-6)
    copy = tifffile.imread(rewritten(path))
    assert copy.dtype == stored.dtype
    np.testing.assert_allclose(1.0 * copy, 1.0 * stored, rtol=1e-6)


def test_planar_tiff(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", planes(samples(3)), photometric="rgb", planarconfig="separate")
    np.testing.assert_allclose(read_picture(tmp_path / "a.tif").values, planes(samples(3)) / 255, atol=1e-7)


@pytest.mark.parametrize(
    ("mode", "kind"), [("P", "PNG"), ("P", "TIFF"), ("P", "GIF"), ("RGB", "BMP"), ("CMYK", "JPEG"), ("RGB", "WEBP")]
)
def test_the_content_counts_and_not_the_name(tmp_path, mode, kind):
    path = tmp_path / "été 1.JPG"
    Image.fromarray(samples(3)).convert(mode).save(path, kind)
    expected = planes(np.asarray(Image.open(path).convert("RGB"))) / 255
    np.testing.assert_allclose(read_picture(path).values, expected, atol=1e-7)


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif", "webp"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_rotation_is_applied(tmp_path, suffix, orientation):
    path, exif = tmp_path / f"a.{suffix}", Image.Exif()
    exif[274] = orientation
    Image.fromarray(samples(3)).save(path, exif=exif)
    upright = ImageOps.exif_transpose(Image.open(io.BytesIO(path.read_bytes())))
    np.testing.assert_allclose(read_picture(path).values, planes(np.asarray(upright)) / 255, atol=1e-7)


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
def test_the_profile_and_the_resolution_are_kept(tmp_path, suffix):
    Image.fromarray(samples(3)).save(tmp_path / f"a.{suffix}", icc_profile=PROFILE, dpi=(300, 300))
    info = Image.open(rewritten(tmp_path / f"a.{suffix}")).info
    assert info["icc_profile"] == PROFILE
    assert [round(float(dots)) for dots in info["dpi"]] == [300, 300]


@pytest.mark.parametrize("suffix", ["tif", "gif", "png", "webp"])
def test_several_pages_are_refused(tmp_path, suffix):
    first, *others = (Image.new("L", (8, 8), 80 * page) for page in range(3))
    first.save(tmp_path / f"a.{suffix}", save_all=True, append_images=others)
    with pytest.raises(FileError, match="3 pages"):
        read_picture(tmp_path / f"a.{suffix}")


@pytest.mark.parametrize(("kind", "place", "layout"), [("PNG", 16, ">II"), ("BMP", 18, "<II")])
def test_a_huge_picture_is_refused_from_its_header(tmp_path, kind, place, layout):
    Image.new("L", (8, 8)).save(file := io.BytesIO(), kind)
    struct.pack_into(layout, file.getbuffer(), place, 20_000, 20_000)
    (tmp_path / "a").write_bytes(file.getvalue())
    with pytest.raises(FileError, match="above the limit of 200 megapixels"):
        read_picture(tmp_path / "a")


@pytest.mark.parametrize("kind", ["PNG", "JPEG", "TIFF", "BMP"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, kind):
    Image.effect_noise((64, 64), 50).save(file := io.BytesIO(), kind)
    (tmp_path / "a").write_bytes(file.getvalue()[:-900])
    with pytest.raises(FileError, match="damaged or cut short"):
        read_picture(tmp_path / "a")


def test_an_interrupted_write_leaves_the_earlier_file_and_nothing_else(tmp_path):
    (path := tmp_path / "a.png").write_bytes(b"earlier")
    with pytest.raises(KeyboardInterrupt), writing.atomically(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert [(found.name, found.read_bytes()) for found in tmp_path.iterdir()] == [("a.png", b"earlier")]
