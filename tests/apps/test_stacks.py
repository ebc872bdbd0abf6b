"""Files of several planes: their axes and calibration, and the command with a PSF of several pages."""

import json

import numpy as np
import pytest
import tifffile
from _benchmarks.stacks import recorded, widefield_psf
from astropy.io import fits

from torchvip import imaging
from torchvip_deblur.cli import main
from torchvip_deblur.errors import FileError
from torchvip_deblur.files.picture import check_size
from torchvip_deblur.files.reading import read_pages
from torchvip_deblur.files.writing import write_pages

PSF = widefield_psf(5, 7)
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
    output, messages = capsys.readouterr()
    result = tifffile.imread(json.loads(output)["output"])
    assert result.dtype == (np.float32 if dtype == np.uint8 else dtype)
    assert ("outgrow" in messages) == (dtype == np.uint8)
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
        (["--restore", "--voxel", "3:1:1"], 2, "are for a z-stack"),
        (["--restore", "--blur", "gaussian:1000"], 1, "larger than the picture"),
    ],
)
def test_what_does_not_go_together_is_named(flags, status, message, capsys):
    tifffile.imwrite("a.tif", DATA[0, 0, 0])
    assert main(["a.tif", *flags]) == status
    assert message in capsys.readouterr().err
