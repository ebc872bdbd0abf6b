"""Files of several planes: their axes and calibration, and the command with a PSF of several pages."""

import json
import struct
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from _benchmarks.stacks import recorded, widefield_psf
from astropy.io import fits
from PIL import Image

from torchvip import imaging
from torchvip_deblur.cli import main
from torchvip_deblur.errors import FileError
from torchvip_deblur.files.picture import check_size
from torchvip_deblur.files.reading import read_pages
from torchvip_deblur.files.writing import write_pages

PSF = widefield_psf(5, 7)
VOXEL = (0.3, 0.1, 0.1)
DATA = np.random.default_rng(0).integers(0, 255, (2, 5, 6, 9, 11, 3), np.uint8)
OME = {"PhysicalSizeZ": 300, "PhysicalSizeZUnit": "nm", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1}


@pytest.fixture(autouse=True)
def in_a_folder_with_a_psf(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("psf.tif", PSF)


@pytest.mark.parametrize(
    ("array", "options"),
    [
        (DATA[0, 0, ..., 0], {"truncate": True}),
        (DATA[0, ..., 0], {"truncate": True}),
        (DATA[0, 0], {"truncate": True, "imagej": True}),
        (DATA[0, ..., 0], {"truncate": True, "imagej": True, "metadata": {"axes": "TZYX"}}),
        (DATA[..., 0], {"metadata": {"axes": "TCZYX"}}),
        (DATA[0], {}),
        (DATA[..., 0], {"ome": True, "metadata": {"axes": "TZCYX"}}),
    ],
)
def test_a_stack_comes_back_with_all_its_planes_and_axes(tmp_path, array, options):
    tifffile.imwrite("a.tif", array, **options)
    write_pages(tmp_path / "b.tif", [(page.values, page) for page in read_pages(tmp_path / "a.tif")])
    with tifffile.TiffFile("a.tif") as before, tifffile.TiffFile("b.tif") as after:
        np.testing.assert_array_equal(after.asarray(), array)
        assert after.series[0].axes == before.series[0].axes


def test_ome_xml_no_longer_points_to_the_input(tmp_path):
    tifffile.imwrite("a.ome.tif", DATA[0, 0, ..., 0], metadata={"axes": "ZYX"})
    xml = tifffile.tiffcomment("a.ome.tif")
    uuid = xml.split('UUID="')[1].split('"')[0]
    named = f'PlaneCount="6"><UUID FileName="a.ome.tif">{uuid}</UUID></TiffData>'
    tifffile.tiffcomment("a.ome.tif", xml.replace('PlaneCount="6"/>', named))
    write_pages(tmp_path / "b.tif", [(1 - page.values, page) for page in read_pages(tmp_path / "a.ome.tif")])
    assert "UUID" not in tifffile.tiffcomment("b.tif")
    np.testing.assert_array_equal(tifffile.imread("b.tif"), 255 - DATA[0, 0, ..., 0])


def test_a_fits_cube_keeps_its_header_and_its_axes(tmp_path):
    fits.writeto("a.fits", DATA[0, ..., 0], fits.Header({"OBJECT": "M31"}))
    write_pages(tmp_path / "b.tif", [(page.values, page) for page in read_pages(tmp_path / "a.fits")])
    assert "OBJECT  = 'M31" in tifffile.tiffcomment("b.tif")
    np.testing.assert_array_equal(tifffile.imread("b.tif"), DATA[0, :, :, ::-1, :, 0])


def test_bands_and_planes_count_towards_the_size():
    check_size(16_000, 12_000, bands=4)
    for pages, bands in ((1, 120), (120, 1), (6, 6)):
        with pytest.raises(FileError, match="limit"):
            check_size(4000, 4000, pages, bands)


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "resolution": (10, 10), "metadata": {"axes": "ZCYX", "spacing": 0.3, "unit": "um"}},
        {"ome": True, "metadata": {"axes": "ZCYX", **OME}},
    ],
)
@pytest.mark.parametrize(("photons", "dtype"), [(300, np.uint16), (140, np.uint8)])
def test_each_channel_is_deconvolved_with_the_files_voxels(options, photons, dtype, tmp_path, capsys):
    channels = [
        recorded(kind, (8, 24, 24), PSF, photons).counts.clip(0, np.iinfo(dtype).max).round()
        for kind in ("spots", "shells")
    ]
    tifffile.imwrite("a.tif", np.stack(channels, 1).astype(dtype), **options)
    assert main(["a.tif", "--restore", "--blur", "psf.tif", "--json"]) == 0
    output, _ = capsys.readouterr()
    result = tifffile.imread(json.loads(output)["output"])
    assert result.dtype == np.float32
    for channel, counts in enumerate(channels):
        wanted = imaging.deblur_volume(counts, PSF, spacing=(3, 1, 1)).image
        np.testing.assert_allclose(result[:, channel], wanted, rtol=0.02, atol=2)
    layout = read_pages(tmp_path / "results/a_restored.tif")[0].layout
    assert (layout.axes, layout.spacing) == ("ZC", pytest.approx((0.3, 0.1, 0.1)))


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        (["--restore", "--blur", "psf.tif"], 1, "needs a z-stack"),
        (["--blur", "psf.tif"], 2, "--restore"),
        (["--restore", "--blur", "psf.tif", "--linear"], 2, "--linear is for flat pictures"),
        (["--restore", "--blur", "psf.tif", "--prior", "learned"], 2, "--prior is for flat pictures"),
        (["--restore", "--voxel", "3:1:1"], 2, "are for a z-stack"),
        (["--restore", "--blur", "gaussian:1000"], 1, "larger than the picture"),
    ],
)
def test_what_does_not_go_together_is_named(flags, status, message, capsys):
    tifffile.imwrite("a.tif", DATA[0, 0, 0])
    assert main(["a.tif", *flags]) == status
    assert message in capsys.readouterr().err


def restored(capsys, *words):
    """The result's path, and the messages."""
    assert main([*words, "--restore", "--json"]) == 0
    output, messages = capsys.readouterr()
    return json.loads(output)["output"], messages


def save_stack(name, values, voxel=VOXEL, axes="ZYX", **fields):
    metadata = {"axes": axes, "spacing": voxel[0], "unit": "um"} | fields
    tifffile.imwrite(name, np.float32(values), imagej=True, resolution=(1 / voxel[2], 1 / voxel[1]), metadata=metadata)


def optics(wavelength=0.52, voxel=VOXEL, shape=(9, 15, 15)):
    return imaging.kernels.widefield(1.3, wavelength, 1.515, voxel, shape=shape).numpy()


@pytest.mark.parametrize(
    ("psf", "voxel", "note"),
    [
        (optics(voxel=(0.1, 0.05, 0.05), shape=(25, 29, 29)), (0.1, 0.05, 0.05), "resampled"),
        (np.pad(optics(), [(4, 0), (0, 6), (2, 0)]), VOXEL, "centred on its core"),
    ],
)
def test_a_psf_on_another_grid_or_off_centre_gives_the_same_result(psf, voxel, note, capsys):
    counts = recorded("filaments", (12, 48, 48), optics(), 1000).counts
    save_stack("a.tif", counts)
    save_stack("psf.tif", psf, voxel)
    path, messages = restored(capsys, "a.tif", "--blur", "psf.tif")
    wanted = imaging.deblur_volume(counts, optics(), spacing=VOXEL).image
    assert note in messages
    np.testing.assert_allclose(tifffile.imread(path), wanted, atol=0.03 * wanted.max())


def test_each_channel_gets_its_own_psf_and_the_optics_give_one(capsys):
    psfs = [optics(wavelength, shape=None) for wavelength in (0.45, 0.65)]
    channels = [recorded("shells", (8, 24, 24), psf, 1000).counts for psf in psfs]
    wanted = [imaging.deblur_volume(*pair, spacing=VOXEL).image for pair in zip(channels, psfs, strict=True)]
    save_stack("a.tif", np.stack(channels, 1), axes="ZCYX")
    psfs[1] = optics(0.65, shape=psfs[0].shape)
    save_stack("psf.tif", np.stack(psfs, 1), axes="ZCYX")
    result = tifffile.imread(restored(capsys, "a.tif", "--blur", "psf.tif", "--blur-as-is")[0])
    np.testing.assert_allclose(result[:, 1], imaging.deblur_volume(channels[1], psfs[1], spacing=VOXEL).image, 0.02)
    result = tifffile.imread(restored(capsys, "a.tif", "--blur", "widefield:1.3:450:1.515")[0])
    np.testing.assert_allclose(result[:, 0], wanted[0], 0.02)


def test_imagejs_step_of_one_its_colours_and_its_info_survive(tmp_path):
    tables = [np.outer(colour, np.arange(256)).astype(np.uint8) for colour in ([0, 1, 0], [1, 0, 1])]
    metadata = {"axes": "ZCYX", "unit": "um", "mode": "composite", "LUTs": tables, "Info": "objective = 100x"}
    tifffile.imwrite("a.tif", DATA[0, :, :2, ..., 0], imagej=True, resolution=(10, 10), metadata=metadata)
    pages = read_pages(tmp_path / "a.tif")
    assert pages[0].layout.spacing == pytest.approx((1, 0.1, 0.1))
    write_pages(tmp_path / "b.tif", [(page.values, page) for page in pages])
    with tifffile.TiffFile("b.tif") as file:
        np.testing.assert_array_equal(file.imagej_metadata["LUTs"], tables)
        assert file.imagej_metadata["Info"] == "objective = 100x"


def test_tifffiles_own_fields_survive(tmp_path):
    tifffile.imwrite("a.tif", DATA[0, 0, ..., 0], metadata={"axes": "ZYX", "spacing": 0.3, "unit": "um"})
    write_pages(tmp_path / "b.tif", [(page.values, page) for page in read_pages(tmp_path / "a.tif")])
    with tifffile.TiffFile("b.tif") as file:
        assert file.shaped_metadata[0]["spacing"] == 0.3


@pytest.mark.parametrize("psf_name", ["psf.fits", "psf.npy"])
def test_a_star_field_comes_back_as_fits_with_its_header_its_blanks_and_its_stars_in_place(psf_name, capsys):
    rows, columns = np.mgrid[-8:8, -8:8]
    psf = np.exp(-(rows**2 + columns**2 + rows * columns) / 5)  # of an even size, and not its own mirror image
    frame = np.full((48, 48), 200.0)
    frame[6:22, 22:38] += 5000 * psf
    frame = np.random.default_rng(0).poisson(frame).astype(np.float32)
    frame[40, 5] = np.nan
    fits.writeto("a.fits", frame, fits.Header({"CRVAL1": 83.8}))
    fits.writeto("psf.fits", psf)
    np.save("psf.npy", psf)
    path, messages = restored(capsys, "a.fits", "--blur", psf_name, "--format", "fits")
    result, header = fits.getdata(path, header=True)
    assert ("photon counts" in messages, "1 blank" in messages, header["CRVAL1"]) == (True, True, 83.8)
    assert np.argwhere(np.isnan(result)).tolist() == [[40, 5]]
    assert result[14, 30] - 200 > 0.5 * 5000 * psf.sum()


def write_deltavision(name, planes, voxel):
    """A header of 1,024 bytes, and the planes as 16-bit numbers."""
    header = bytearray(1024)
    depth, height, width = planes.shape
    struct.pack_into("<4i", header, 0, width, height, depth, 6)
    struct.pack_into("<3i3f", header, 28, 1, 1, 1, *voxel[::-1])
    struct.pack_into("<h", header, 96, -16224)
    struct.pack_into("<2h", header, 180, 1, 0)  # time points, and the order of the planes
    struct.pack_into("<2h", header, 196, 1, 520)  # wavelengths
    Path(name).write_bytes(header + planes.astype("<u2").tobytes())


def test_a_makers_format_opens_through_bioio(tmp_path, capsys):
    counts = recorded("shells", (8, 24, 32), PSF, 300).counts.round()
    write_deltavision("a.dv", counts, VOXEL)
    path, _ = restored(capsys, "a.dv", "--blur", "psf.tif")
    wanted = imaging.deblur_volume(counts, PSF, spacing=VOXEL).image
    np.testing.assert_allclose(tifffile.imread(path), wanted, rtol=0.02, atol=2)
    assert read_pages(tmp_path / path)[0].layout.spacing == pytest.approx(VOXEL)


def test_a_missing_reader_is_named(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "bioio_czi", None)
    Path("a.czi").write_bytes(b"ZISRAWFILE" + bytes(100))
    assert main(["a.czi", "--restore", "--blur", "psf.tif"]) == 1
    assert "pip install bioio bioio-czi" in capsys.readouterr().err


def test_the_report_has_each_channel_on_its_own_scale_with_planes_and_a_side_view(capsys):
    channels = [recorded("shells", (6, 24, 24), PSF, photons).counts for photons in (20_000, 200)]
    save_stack("a.tif", np.stack(channels, 1), axes="ZCYX")
    restored(capsys, "a.tif", "--blur", "psf.tif", "--report")
    folder = Path("results/index_files")
    assert len(list(folder.glob("*c1_z*_after*"))) == 6
    (side,) = folder.glob("*c1_xz_after*")
    with Image.open(side) as view:
        assert (view.size, np.max(view) > 200) == ((24, 18), True)
