"""A restoration keeps the measurement: photons, sources, positions and colours."""

import gzip
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from scipy import ndimage
from skimage import data

from torchvip_deblur.cli import main
from torchvip_deblur.errors import FileError
from torchvip_deblur.files.instruments import optional
from torchvip_deblur.files.reading import read_pages

STARS = np.array([(16, 18), (20, 60), (48, 40), (64, 14), (62, 66)])


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def spot(width, side, place=None):
    """A Gaussian, centred at index side // 2 unless a place is given."""
    rows, columns = (np.exp(-(((np.arange(side) - at) / width) ** 2) / 2) for at in place or (side // 2,) * 2)
    return np.outer(rows, columns) / rows.sum() / columns.sum()


def stars(flux, width=1.6):
    return flux * sum(spot(width, 80, tuple(place)) for place in STARS)


def frame(seed=0):
    return np.random.default_rng(seed).poisson(stars(2e4) + 100).astype(np.float32)


def restored(name, blur="gaussian:1.6", *flags):
    assert main([name, "--restore", "--blur", blur, *flags]) == 0
    (path,) = Path("results").glob("*_restored.*")
    return (fits.getdata(path) if path.suffix == ".fits" else tifffile.imread(path)).astype(float)


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "f4"])
@pytest.mark.parametrize("sky", [0.01, 0.1, 1, 20])
def test_photons_are_kept(sky, dtype):
    counts = np.random.default_rng(int(100 * sky)).poisson(stars(100 * sky) + sky).astype(dtype)
    fits.writeto("a.fits", counts)
    assert restored("a.fits").sum() / counts.sum() == pytest.approx(1, abs=0.02)


def test_counts_from_a_png_come_back_as_floats(capsys):
    counts = np.random.default_rng(0).poisson(stars(300) + 0.2).astype(np.uint8)
    Image.fromarray(counts).save("a.png")
    assert restored("a.png", "gaussian:1.6", "--prior", "poisson").sum() / counts.sum() == pytest.approx(1, abs=0.02)
    main(["a.png", "--restore", "--blur", "gaussian:1.6", "--prior", "poisson", "--format", "png"])
    assert "rounds the counts" in capsys.readouterr().out


@pytest.mark.parametrize("seed", range(8))
def test_no_source_moves_whatever_the_psfs_size_and_centre(seed):
    rng = np.random.default_rng(seed)
    side, width = 14 + seed, rng.uniform(1.1, 1.9)
    fits.writeto("psf.fits", spot(width, side, tuple(side // 2 + rng.uniform(-1.5, 1.5, 2))))
    fits.writeto("a.fits", rng.poisson(stars(5e4, width) + 100).astype(np.float32))
    light = restored("a.fits", "psf.fits", "--format", "fits") - 100
    for row, column in STARS:
        window = light[row - 4 : row + 5, column - 4 : column + 5]
        np.testing.assert_allclose(ndimage.center_of_mass(window), 4, atol=0.06)


@pytest.mark.parametrize(("width", "movement"), [(1.4, 0), (0.55, 0.4)])
def test_a_stacks_psf_is_moved_by_part_of_a_voxel_only_if_it_is_wide_enough(width, movement, capsys):
    def bead(side, depth):
        return np.exp(-(((np.arange(side) - depth) / 1.3) ** 2) / 2)[:, None, None] * spot(width, side)

    tifffile.imwrite("psf.tif", bead(11, 4.6).astype(np.float32), photometric="minisblack")
    tifffile.imwrite("a.tif", np.random.default_rng(0).poisson(1e5 * bead(21, 10) + 20).astype(np.uint16))
    light = restored("a.tif", "psf.tif")[6:15, 6:15, 6:15] - 20
    np.testing.assert_allclose(ndimage.center_of_mass(light), (4 + movement, 4, 4), atol=0.06)
    assert ("the result moves" in capsys.readouterr().out) == bool(movement)


@pytest.mark.parametrize("width", [1.3, 2.2])
@pytest.mark.parametrize("correlation", [0, 0.45, 0.6, 0.9])
def test_correlated_noise_makes_no_sources_and_a_dark_sky_is_not_cut_off(correlation, width):
    noise = ndimage.gaussian_filter(np.random.default_rng(int(10 * width)).normal(size=(80, 80)), correlation)
    sky = -3 * spot(9, 80, (34, 72)) / spot(9, 80).max()
    fits.writeto("a.fits", (stars(3000, width) + sky + noise / noise.std()).astype(np.float32))
    result = restored("a.fits", f"gaussian:{width}", "--format", "fits")
    is_source = (result == ndimage.maximum_filter(result, 5)) & (result > 5)
    is_source &= result > 0.01 * ndimage.maximum_filter(result, 13)  # the ring around a bright star is fainter
    np.testing.assert_array_equal(np.argwhere(is_source), sorted(STARS.tolist()))
    assert (result - sky)[sky < -2].mean() == pytest.approx(0, abs=0.6)


def test_zeros_around_a_mosaic_whose_sky_is_taken_off_are_padding(capsys):
    mosaic = frame() - 100.3
    mosaic[:, 72:] = 0
    fits.writeto("a.fits", mosaic)
    assert not restored("a.fits")[:, 72:].any()
    assert "640 zeros" in capsys.readouterr().out


@pytest.mark.parametrize(("dtype", "flash"), [("u2", 5000), ("u2", 700), ("u1", 200)])
def test_a_flash_in_one_frame_changes_nothing_beside_it(dtype, flash):
    calm, active = (spot(5, 64, (at, at)) > spot(5, 64).max() / 2 for at in (18, 46))
    light = [ndimage.gaussian_filter(10.0 + 60 * calm + level * active, 1.6) for level in (60, flash, 60)]
    movie = np.random.default_rng(0).poisson(light[0]) + np.round(light - light[0])
    tifffile.imwrite("a.tif", movie.astype(dtype), imagej=True, metadata={"axes": "TYX"})
    assert np.ptp(restored("a.tif")[:, calm].mean(1)) < 1


def test_every_science_unit_is_restored_and_every_other_one_is_kept_byte_for_byte():
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])])
    flags = fits.ImageHDU(np.full((80, 80), 40_000, np.uint16), name="DQ")
    chips = [fits.ImageHDU(frame(1), name="SCI"), fits.ImageHDU(frame(2)[:, :50], name="SCI", ver=2)]
    fits.HDUList([fits.PrimaryHDU(), chips[0], flags, chips[1], table]).writeto("a.fits.gz", checksum=True)
    assert main(["a.fits.gz", "--restore", "--blur", "gaussian:1.6"]) == 0
    with fits.open("a.fits.gz") as old, fits.open("results/a_restored.fits") as new:
        assert [(unit.name, unit.ver) for unit in new] == [(unit.name, unit.ver) for unit in old]
        assert all(new[number].data.max() > 3 * old[number].data.max() for number in (1, 3))
        assert all(new[number].verify_checksum() == 1 for number in (0, 2, 4))


def test_chips_without_the_usual_name_are_restored_and_their_weights_are_not():
    units = [fits.ImageHDU(frame(1), name=name) for name in ("CCD2", "WEIGHT")]
    fits.HDUList([fits.PrimaryHDU(frame()), *units]).writeto("a.fits")
    restored("a.fits")
    with fits.open("results/a_restored.fits") as result:
        assert [unit.data.max() > 3 * frame(1).max() for unit in result] == [True, True, False]


@pytest.mark.parametrize("odd", [b"\t", b"\x00", b"\xe9"])
def test_an_odd_character_in_a_card(odd):
    fits.writeto("a.fits", frame(), fits.Header({"OBJECT": "NGC 604", "EXPTIME": 30}))
    Path("a.fits").write_bytes(Path("a.fits").read_bytes().replace(b"NGC 604", b"NGC" + odd + b"604"))
    restored("a.fits", "gaussian:1.6", "--format", "fits")
    header = fits.getheader("results/a_restored.fits")
    assert (header["OBJECT"][::4], header["EXPTIME"]) == ("N6", 30)


@pytest.mark.parametrize(
    "cards", [{"PIXELSCL": 0.025}, {"CTYPE1": "RA---TAN", "CD1_2": 0.025 / 3600, "CD2_1": 0.025 / 3600}]
)
def test_a_finer_psf_is_gathered_into_the_pictures_pixels(cards, capsys):
    fits.writeto("a.fits", frame(), fits.Header({"CDELT1": -0.1, "CDELT2": 0.1, "CUNIT1": "arcsec"}))
    fits.writeto("fine.fits", spot(np.sqrt(6.4**2 - 15 / 12), 72, (35.5, 35.5)), fits.Header(cards))
    Path("fine.fits.gz").write_bytes(gzip.compress(Path("fine.fits").read_bytes()))
    found, wanted = (ndimage.gaussian_filter(restored("a.fits", blur), 1) for blur in ("fine.fits.gz", "gaussian:1.6"))
    assert "4 x 4 of its own" in capsys.readouterr().out
    assert abs(found - wanted).max() < 0.05 * wanted.max()


def test_a_bayer_frame_is_refused_by_name_and_a_mono_one_is_not():
    fits.writeto("a.fits", frame(), fits.Header({"BAYERPAT": "GBRG"}))
    with pytest.raises(FileError, match=r"Bayer mosaic \(BAYERPAT = GBRG\)"):
        read_pages(Path("a.fits"))
    fits.setval("a.fits", "BAYERPAT", value="NONE")
    assert len(read_pages(Path("a.fits"))) == 1


def test_a_colour_czi_has_red_first_and_its_pixel_in_microns():
    from pylibCZIrw import czi

    colours = data.astronaut()[:40, :48]
    with czi.create_czi("a.czi") as file:
        file.write(data=colours[..., ::-1].copy())
        file.write_metadata(scale_x=2e-7, scale_y=2e-7)
    (picture,) = read_pages(Path("a.czi"))
    np.testing.assert_array_equal(picture.samples(picture.values), colours)
    assert picture.layout.spacing == pytest.approx((0.2, 0.2, 0.2))


@pytest.mark.parametrize(
    ("unit", "microns"), [("nanometer", 1e-3), ("micrometer", 1), ("millimeter", 1e3), (None, None)]
)
def test_ome_zarrs_voxel_is_in_the_files_unit(unit, microns):
    import zarr

    group = zarr.open_group("a.zarr", mode="w", zarr_format=2)
    group.create_array("0", shape=(3, 8, 8), dtype="u2")[:] = 7
    axes = [{"name": name, "type": "space"} | ({"unit": unit} if unit else {}) for name in "zyx"]
    datasets = [{"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [4, 2, 1]}]}]
    group.attrs["multiscales"] = [{"version": "0.4", "name": "a", "axes": axes, "datasets": datasets}]
    layout = read_pages(Path("a.zarr"))[0].layout
    assert layout.spacing == pytest.approx(np.array([4, 2, 1]) * (microns or 1))
    assert layout.is_in_microns == bool(unit)


def test_a_file_that_its_reader_cannot_open_is_not_called_damaged():
    Path("a.czi").write_bytes(b"ZISRAWFILE" + bytes(999))
    with pytest.raises(FileError, match="bioio-czi cannot open it"):
        read_pages(Path("a.czi"))


def test_an_estimated_kernels_result_is_scored_at_its_best_shift(capsys):
    sharp = data.camera()[100:196, 200:296]
    for folder, picture in ("sharp", sharp), ("moved", np.roll(sharp, (3, -2), (0, 1))):
        Path(folder).mkdir()
        for name in "ab":
            Image.fromarray(ndimage.uniform_filter(picture, 3) if folder == "moved" else picture).save(
                f"{folder}/{name}.png"
            )
    np.save("a_kernel.npy", np.pad(np.full((3, 3), 1 / 9), 3))
    words = ["moved", "--restore", "--blur", "a_kernel.npy", "--reference", "sharp"]
    assert main([*words, "--json"]) == 0
    out, summary = capsys.readouterr()
    record = json.loads(out.splitlines()[0])
    before, after = record["degraded"], record["restored"]
    assert record["shift"] == [-3, 2]
    assert after["psnr"] > before["psnr"] + 3
    assert f"PSNR {before['psnr']:.2f} -> {after['psnr']:.2f} dB" in summary
    assert f"SSIM {before['ssim']:.4f} -> {after['ssim']:.4f}" in summary
    main(words)
    assert "scored at its best shift" in capsys.readouterr().out


def test_the_command_takes_a_denoiser_from_a_file(capsys):
    Path("own.py").write_text("def grey(x, sigma):\n    return 0 * x + 0.5\n\nnumber = 3\n")
    Image.fromarray(data.camera()[:48, :48]).save("a.png")
    assert main(["a.png", "--prior", "own.py:grey"]) == 0
    assert np.asarray(Image.open("results/a_restored.png")).mean() == pytest.approx(0.8 * 127.5 + 0.2 * 200, abs=4)
    assert main(["a.png", "--prior", "own.py:number"]) == 2
    assert "is no denoiser" in capsys.readouterr().err


def test_a_reader_that_is_installed_but_does_not_import_is_named_with_the_cause(monkeypatch):
    Path("broken_reader.py").write_text("from json import nothing")
    monkeypatch.syspath_prepend(Path.cwd())
    with pytest.raises(FileError, match="cannot import name 'nothing' from 'json'"):
        optional("broken_reader", "ND2", "broken-reader")
