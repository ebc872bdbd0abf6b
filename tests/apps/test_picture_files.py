"""Pictures are read as their writers meant them, and written back with all that they had."""

import io
import struct
import sys

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from astropy.io import fits
from PIL import ExifTags, Image, ImageCms, ImageOps, PngImagePlugin

from torchvip_deblur.errors import FileError
from torchvip_deblur.files import png, writing
from torchvip_deblur.files.reading import read_pages

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def read_picture(path):
    (page,) = read_pages(path)
    return page


def samples(channels, dtype="uint8", top=None):
    values = np.random.default_rng(0).random((9, 11, channels))
    values[0, 0], values[0, 1] = 0, 1
    top = top or (1 if np.dtype(dtype).kind == "f" else np.iinfo(dtype).max)
    return (values * top).astype(dtype).squeeze()


def planes(array):
    return np.moveaxis(np.atleast_3d(array), -1, 0)


def rewritten(path, suffix=None):
    pictures = read_pages(path)
    copy = path.with_name(f"copy.{suffix or pictures[0].suffix}")
    writing.write_pages(copy, [(picture.values, picture) for picture in pictures])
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
    path.write_bytes(png._shallow_png(levels, bits))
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
    if "bitspersample" in options and imagecodecs.__version__ < "2026":
        pytest.skip("this imagecodecs reads packed samples, but cannot write them")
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


@pytest.mark.parametrize("suffix", ["gif", "png", "webp"])
def test_an_animation_is_refused(tmp_path, suffix):
    first, *others = (Image.new("L", (8, 8), 80 * page) for page in range(3))
    first.save(tmp_path / f"a.{suffix}", save_all=True, append_images=others)
    with pytest.raises(FileError, match="3 frames"):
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


@pytest.mark.parametrize(
    ("top", "encode"),
    [
        (65535, lambda a: b"P6\n# a remark\n11 9\n65535\n" + a.astype(">u2").tobytes()),
        (1023, lambda a: b"P3 11 9 1023\n" + " ".join(map(str, a.ravel())).encode()),
        (65535, lambda a: imagecodecs.jpeg2k_encode(a, reversible=True)),
        (4095, lambda a: imagecodecs.jpeg2k_encode(a, reversible=True, bitspersample=12)),
        (1023, lambda a: imagecodecs.avif_encode(a, level=100, bitspersample=10)),
    ],
)
def test_deep_formats_keep_all_their_bits(tmp_path, top, encode):
    (tmp_path / "a").write_bytes(encode(stored := samples(3, "uint16", top)))
    np.testing.assert_allclose(read_picture(tmp_path / "a").values, planes(stored) / top, atol=2e-5)


def test_heic(tmp_path):
    pillow_heif.from_pillow(Image.fromarray(samples(3).repeat(8, 0).repeat(8, 1))).save(tmp_path / "a.heic")
    decoded = pillow_heif.open_heif(tmp_path / "a.heic")  # the array borrows its memory
    expected = planes(np.asarray(decoded)) / 255
    np.testing.assert_allclose(read_picture(tmp_path / "a.heic").values, expected, atol=1e-7)


def test_a_fits_cube_becomes_pages(tmp_path):
    cube = planes(samples(2, "uint16"))
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(cube)]).writeto(tmp_path / "a.fit")
    np.testing.assert_array_equal(tifffile.imread(rewritten(tmp_path / "a.fit")), cube[:, ::-1], strict=True)


def test_a_raw_file_is_developed(tmp_path):
    """A DNG whose sensor saw a quarter of white everywhere."""
    tags = [
        (33421, "H", 2, (2, 2)),
        (33422, "B", 4, (0, 1, 1, 2)),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50717, "H", 1, 4000),
    ]
    tifffile.imwrite(tmp_path / "a.dng", np.full((40, 48), 1000, "uint16"), photometric="cfa", extratags=tags)
    picture = read_picture(tmp_path / "a.dng")
    assert (picture.values.shape, picture.dtype) == ((3, 40, 48), "uint16")
    assert picture.values[1].mean() == pytest.approx(0.537, abs=0.02)


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("a.fits", "astropy.io.fits", "fits"), ("a.nef", "rawpy", "raw")]
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / name).write_bytes(b"SIMPLE  =")
    with pytest.raises(FileError, match=rf"torchvip\[{extra}\]"):
        read_picture(tmp_path / name)


def test_sound_pixels_behind_flaws(tmp_path):
    text, files = PngImagePlugin.PngInfo(), {kind: io.BytesIO() for kind in ("JPEG", "PNG")}
    text.add_itxt("XML:com.adobe.xmp", "x" * 3_000_000, zip=True)
    for kind, file in files.items():
        Image.fromarray(samples(3)).save(file, kind, pnginfo=text, dpi=(72, 72))
    jpeg, broken = files["JPEG"].getvalue(), b"\xff\xe1\0\x10Exif\0\0nonsense"
    decoded = np.asarray(Image.open(files["JPEG"]))
    for content, expected in (
        (jpeg[:-2], decoded),
        (jpeg[:20] + broken + jpeg[20:], decoded),
        (files["PNG"].getvalue()[:-12], samples(3)),
    ):
        (tmp_path / "a").write_bytes(content)
        np.testing.assert_allclose(read_picture(tmp_path / "a").values, planes(expected) / 255, atol=1e-7)


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif"])
def test_exif_is_kept_but_turns_nothing_twice(tmp_path, suffix):
    exif = Image.Exif()
    exif[274], exif[ExifTags.Base.Model], exif.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.ISOSpeedRatings] = 6, "M1", 800
    Image.fromarray(samples(3)).save(tmp_path / "a.jpg", exif=exif)
    with Image.open(rewritten(tmp_path / "a.jpg", suffix)) as copy:
        found = copy.getexif()
        assert (copy.size, found.get(274, 1), found[ExifTags.Base.Model]) == ((9, 11), 1, "M1")
        assert found.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.ISOSpeedRatings] == 800


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_a_stack_keeps_its_axes_and_its_pixel_size(tmp_path, kind):
    stack, notes = (
        planes(samples(6, "uint16")).reshape(3, 2, 9, 11),
        {"axes": "ZCYX", "unit": "um", "PhysicalSizeX": 0.25},
    )
    tifffile.imwrite(tmp_path / "a.tif", stack, resolution=(4, 4), metadata=notes, **{kind: True})
    with tifffile.TiffFile(rewritten(tmp_path / "a.tif")) as copy:
        np.testing.assert_array_equal(copy.asarray(), stack, strict=True)
        assert (copy.series[0].axes, copy.pages[0].resolution) == ("ZCYX", (4, 4))
        assert copy.imagej_metadata["unit"] == "um" if kind == "imagej" else 'PhysicalSizeX="0.25"' in copy.ome_metadata


def test_a_band_that_is_not_alpha_is_part_of_the_picture(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", samples(4), photometric="rgb", extrasamples=["unspecified"])
    assert read_picture(rewritten(tmp_path / "a.tif")).values.shape == (4, 9, 11)
    with pytest.raises(FileError, match="4 bands"):
        writing.losses(read_pages(tmp_path / "a.tif"), "png")


@pytest.mark.parametrize(
    ("base", "span", "dtype"),
    [(40000, 100, "uint16"), (1e12, 1, "float64"), (-0.4, 1, "float32"), (-900, 500, "int16")],
)
def test_data_on_any_base_fill_the_models_range(tmp_path, base, span, dtype):
    stored = (base + span * np.linspace(0, 1, 2500).reshape(50, 50)).astype(dtype)
    tifffile.imwrite(tmp_path / "a.tif", stored)
    values = read_picture(tmp_path / "a.tif").values
    assert values.min() > 0.1
    assert 0.3 < np.ptp(values) < 1.1
    np.testing.assert_allclose(tifffile.imread(rewritten(tmp_path / "a.tif")), stored, rtol=0, atol=1e-3)


@pytest.mark.parametrize("suffix", ["avif", "heic"])
def test_colour_tags_are_kept_or_their_loss_is_said(tmp_path, suffix):
    path, pixels = tmp_path / f"a.{suffix}", np.tile(samples(3), (8, 8, 1))
    if suffix == "avif":
        head, mark, tail = bytes(imagecodecs.avif_encode(pixels, speed=10)).partition(b"nclx")
        path.write_bytes(head + mark + bytes([0, 9, 0, 16, 0, 9]) + tail[6:])  # primaries, transfer and matrix
    else:
        pillow_heif.from_pillow(Image.fromarray(pixels)).save(path, color_primaries=9, transfer_characteristics=16)
    assert b"cICP\x09\x10\x00\x01" in rewritten(path).read_bytes()
    assert "colour tags" in writing.losses(read_pages(path), "jpg")[0]


def test_geotiff_tags_are_kept_or_their_loss_is_said(tmp_path):
    keys = (1, 1, 0, 1, 1024, 0, 1, 1)
    tags = [
        (33550, "d", 3, (30, 30, 0)),
        (33922, "d", 6, (0, 0, 0, 4e5, 5e6, 0)),
        (34735, "H", 8, keys),
        (42113, "s", 0, "0"),
    ]
    tifffile.imwrite(tmp_path / "a.tif", samples(1), extratags=tags)
    with tifffile.TiffFile(rewritten(tmp_path / "a.tif")) as file:
        assert [file.pages[0].tags.valueof(tag[0]) for tag in tags] == [tag[3] for tag in tags]
    assert "GeoTIFF" in writing.losses(read_pages(tmp_path / "a.tif"), "png")[0]


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif"])
def test_turning_a_picture_upright_swaps_its_resolutions(tmp_path, suffix):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    if suffix == "tif":
        tifffile.imwrite(tmp_path / "a.tif", samples(3), resolution=(100, 200), extratags=[(274, "H", 1, 6)])
    else:
        exif[ExifTags.Base.XResolution], exif[ExifTags.Base.YResolution] = 100, 200
        Image.fromarray(samples(3)).save(tmp_path / f"a.{suffix}", dpi=(100, 200), exif=exif)
    with Image.open(rewritten(tmp_path / f"a.{suffix}", suffix)) as result:
        assert (result.size, result.getexif()[ExifTags.Base.XResolution]) == ((9, 11), 200)
        assert result.info["dpi"] == pytest.approx((200, 100), abs=0.1)


@pytest.mark.parametrize(("top", "brightness", "is_said"), [(15_000, 15_000 / 65_535, False), (4095, 1, True)])
def test_a_dark_deep_picture_keeps_its_brightness_as_a_jpeg_or_the_stretch_is_said(tmp_path, top, brightness, is_said):
    pixels = samples(1, "uint16", top)
    imagecodecs.imwrite(tmp_path / "a.png", pixels)
    result = np.asarray(Image.open(rewritten(tmp_path / "a.png", "jpg")))
    assert result.mean() / 255 == pytest.approx(brightness * pixels.mean() / top, rel=0.03)
    assert any("stretched" in note for note in writing.losses(read_pages(tmp_path / "a.png"), "jpg")) == is_said
