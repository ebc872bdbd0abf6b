import numpy as np
import pytest
import tifffile
from _benchmarks.photos import shake
from PIL import Image

from torchvip.imaging import kernels
from torchvip_deblur.errors import FileError
from torchvip_deblur.files import kernels as kernel_files

KERNEL = [[0.5, 1.25, 0], [2, 4.5, 0.001]]


def read_kernel(path, as_is=False):
    file = kernel_files.read_kernel(path, as_is)
    return file.channels[0], file.notes


@pytest.mark.parametrize(
    "text",
    [
        "0.5,1.25,0\n2,4.5,0.001",
        "0.5, 1.25, 0,\r\n2, 4.5, 1e-3,\r\n\r\n",
        "0,5;1,25;0\n2;4,5;0,001\n;;\n",
        "0,5\t1,25\t0\n2\t4,5\t1,0E-03\n",
        "  0.5   1.25 0\n  2     4.5  .001  # a remark\n",
        '"0,5","1,25",0\n2,"4,5","0,001"\n',
        "Noyau mesuré, 3 x 2\n0.5,1.25,0\n2,4.5,0.001\n",
        "sep=;\na;b;c\n0.5;1.25;0\n2;4.5;0.001\n",
        "```csv\n0.5,1.25,0\n2,4.5,0.001\n```",
        "[[0.5 1.25 0.]\n [2. 4.5 0.001]]",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_text_as_people_save_it(tmp_path, text, encoding):
    (tmp_path / "k.csv").write_bytes(text.encode(encoding))
    assert read_kernel(tmp_path / "k.csv")[0].tolist() == KERNEL


def test_arrays_and_pictures(tmp_path):
    weights = np.array([[0, 51], [255, 102]], np.uint8)
    np.save(tmp_path / "k.npy", weights[None])
    Image.fromarray(weights).convert("RGB").save(tmp_path / "k.png")
    np.testing.assert_array_equal(read_kernel(tmp_path / "k.npy")[0], weights)
    np.testing.assert_allclose(read_kernel(tmp_path / "k.png")[0], weights / 255, atol=1e-7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of numbers"),
        ("0 0\n0 0", "all zero"),
        ("1 nan\n1 1", "NaN"),
        ("1 -2", "negative"),
        ("1 2 3\n1 2", "line 2 has 2 numbers"),
        ("1,2,3\n1,,3", "line 2: a cell is empty"),
        ("1 2o 3\n1 2 3", "line 1: '2o' is not a number"),
        ("#DIV/0!,2,3\n1,2,3", "line 1: '#DIV/0!' is not a number"),
        ("1;2;3\n#N/A;2;3", "line 2: '#N/A' is not a number"),
        ("about 0.5,2,3\n1,2,3", "line 1: 'about 0.5' is not a number"),
        ("none;0,5;3\n1;0,5;3", "line 1: 'none' is not a number"),
        ("0,1,2\n1,2,1\n2,4,2\n1,2,1", "looks like a header"),
        ("2;1,500\n3;2,000", "thousands or decimals"),
    ],
)
def test_bad_text_is_refused_with_its_cause(tmp_path, text, message):
    (tmp_path / "k.txt").write_text(text)
    with pytest.raises(FileError, match=message):
        read_kernel(tmp_path / "k.txt")


def test_a_pickle_is_not_loaded(tmp_path):
    np.save(tmp_path / "k.npy", np.array([{}]))
    with pytest.raises(FileError, match="not a readable array"):
        read_kernel(tmp_path / "k.npy")


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ('"","V1","V2","V3"\n"1",0,120,0\n"2",900,1500,7\n"3",0,40,0', "first column"),
        ('"V1" "V2" "V3"\n"1" 0 120 0\n"2" 900 1500 7\n"3" 0 40 0', "first column"),
        (",0,1,2\n0,0,120,0\n1,900,1500,7\n2,0,40,0", "first column"),
        ("0\t120\t0\n900\t1,500\t7\n0\t40\t0", "thousands"),
        ('0,120,0\n900,"1,500.0",7\n0,40,0', "thousands"),
        ("0;120;0\n900;1.500;7\n0;40;0", "thousands"),
    ],
)
def test_indexes_and_thousands_are_understood_and_said(tmp_path, text, note):
    (tmp_path / "k.csv").write_text(text)
    weights, (said,) = read_kernel(tmp_path / "k.csv")
    assert weights.tolist() == [[0, 120, 0], [900, 1500, 7], [0, 40, 0]]
    assert note in said


SPOT = np.pad((lambda k: k * (k > 0.01 * k.max()) / k.max())(shake(2, 15).numpy()), 10)


@pytest.mark.parametrize(
    ("stored", "note"),
    [
        (200 + 2000 * SPOT + np.random.default_rng(0).normal(0, 2, SPOT.shape), "background"),
        (0.05 + SPOT, "background"),
        (np.fft.ifftshift(SPOT), "corner"),
        (np.fft.ifftshift(np.pad(SPOT, (1, 0))), "corner"),
        (255 - 200 * SPOT, "inverted"),
    ],
)
def test_a_psf_is_read_as_it_was_meant(tmp_path, stored, note):
    np.save(tmp_path / "k.npy", stored)
    weights, (said,) = read_kernel(tmp_path / "k.npy")
    whole = np.pad(weights, [((35 - side) // 2,) * 2 for side in weights.shape])
    assert np.abs(whole / whole.sum() - SPOT / SPOT.sum()).sum() < 0.02
    assert note in said


@pytest.mark.parametrize(
    "kernel",
    [
        kernels.gaussian(3)[7:-7, 7:-7],
        kernels.gaussian(2),
        kernels.disk(2.4),
        kernels.box(6),
        kernels.box(7),
        kernels.motion(12, 45),
        shake(1),
    ],
)
def test_a_plain_kernel_is_left_alone(tmp_path, kernel):
    np.save(tmp_path / "k.npy", kernel.numpy())
    weights, notes = read_kernel(tmp_path / "k.npy")
    assert (weights.tolist(), notes) == (kernel.tolist(), [])


def test_a_false_header_takes_no_memory(tmp_path):
    with (tmp_path / "k.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)})
    with pytest.raises(FileError, match="not a readable array"):
        read_kernel(tmp_path / "k.npy")


BINOMIAL = np.outer([1, 4, 6, 4, 1], [1, 4, 6, 4, 1])


@pytest.mark.parametrize(
    "table",
    [
        BINOMIAL,
        np.outer([1, 6, 15, 20, 15, 6, 1], [1, 6, 15, 20, 15, 6, 1]),
        np.pad([[9]], 3, constant_values=1),
        np.pad(np.zeros((5, 5)), 1, constant_values=1),
        np.pad(BINOMIAL, (1, 2), constant_values=1),
        *(kernels.gaussian(sigma)[12:-12, 12:-12].numpy() for sigma in (4, 6, 9)),
        1 / (1 + np.hypot(*np.mgrid[-9:12, -11:10] / 2) ** 2),
    ],
)
def test_a_clean_table_is_never_altered(tmp_path, table):
    np.savetxt(tmp_path / "k.csv", table, delimiter=",")
    weights, notes = read_kernel(tmp_path / "k.csv")
    assert (weights.tolist(), notes) == (table.tolist(), [])


def test_guesses_can_be_turned_off(tmp_path):
    np.save(tmp_path / "k.npy", stored := np.fft.ifftshift(0.05 + SPOT))
    weights, notes = read_kernel(tmp_path / "k.npy", as_is=True)
    assert (weights.tolist(), notes) == (stored.tolist(), [])


def test_a_measured_stack_loses_its_background(tmp_path):
    spot = np.stack([0 * SPOT, 0.2 * SPOT, SPOT, 0.5 * SPOT, 0 * SPOT])
    counts = 100 + 3000 * spot + np.random.default_rng(0).normal(0, 2, spot.shape)
    tifffile.imwrite(tmp_path / "k.tif", counts.round().astype(np.uint16))
    weights, notes = read_kernel(tmp_path / "k.tif")
    assert "background" in notes[0]
    assert weights.sum() == pytest.approx(3000 * spot.sum(), rel=0.02)


@pytest.mark.parametrize(
    ("separator", "form"),
    [(",", "{:.2f}".format), ("\t", "{:,.2f}".format), (";", lambda value: f"{value:.2f}".replace(".", ","))],
)
def test_a_large_table_is_read_like_a_small_one(tmp_path, separator, form):
    table = np.random.default_rng(0).integers(1, 400, (150, 150)) / 4
    table[70, 70] = 12345.5
    lines = ["A title", *(separator.join(map(form, row)) for row in table)]
    (tmp_path / "k.csv").write_text("\n".join(lines))
    np.testing.assert_array_equal(read_kernel(tmp_path / "k.csv", as_is=True)[0], table)
    lines[99] = lines[99].replace("5", "x", 1)
    (tmp_path / "k.csv").write_text("\n".join(lines))
    with pytest.raises(FileError, match=r"line 100: .* is not a number"):
        read_kernel(tmp_path / "k.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"1,2\n3,{'9' * 5000}", "line 2: a cell has more"),
        ("1\n" * 30_000, "limit"),
        ("1 2\n" * 2**23 + "1 2", "32 MiB"),
    ],
    ids=["cell", "lines", "bytes"],
)
def test_limits_are_named(tmp_path, text, message):
    (tmp_path / "k.csv").write_text(text)
    with pytest.raises(FileError, match=message):
        read_kernel(tmp_path / "k.csv")


@pytest.mark.parametrize("seed", range(60))
def test_a_ground_is_taken_off_at_any_size_level_noise_and_depth(tmp_path, seed):
    rng = np.random.default_rng(seed)
    dtype = (np.uint8, np.uint16, np.float32)[seed % 3]
    white = {np.uint8: 255, np.uint16: 4095, np.float32: 1}[dtype]
    size = rng.uniform(2, 8)
    kernel = (kernels.disk(size) if seed % 2 else kernels.gaussian(size / 3)).numpy()
    kernel = np.pad(kernel, rng.integers(3, 15))
    ground = rng.uniform(0.03, 0.4)
    noise = rng.choice([0, 0.001, 0.004, 0.008])
    stored = white * rng.normal(ground + 0.5 * kernel / kernel.max(), noise)
    tifffile.imwrite(tmp_path / "psf.tif", (stored if white == 1 else stored.round()).astype(dtype))
    (weights,), notes, *_ = kernel_files.read_kernel(tmp_path / "psf.tif")
    weights = np.pad(weights, [[(len(kernel) - side) // 2] for side in weights.shape])
    assert "background" in notes[0]
    assert abs(weights / weights.sum() - kernel).sum() < 0.12


@pytest.mark.parametrize("seed", range(30))
def test_the_wings_of_a_clean_table_are_no_ground(tmp_path, seed):
    rng = np.random.default_rng(seed)
    reach = rng.integers(4, 30)
    radii = np.hypot(*np.mgrid[-reach : reach + 1, -reach : reach + 1]) / (reach * rng.uniform(0.1, 0.6))
    table = (np.exp(-(radii**2)), (1 + radii**2) ** -1.5, np.exp(-radii))[seed % 3]
    np.save(tmp_path / "psf.npy", table)
    assert kernel_files.read_kernel(tmp_path / "psf.npy").notes == []


def test_a_saved_estimate_is_taken_as_it_is(tmp_path):
    kernel = np.pad(kernels.gaussian(1.0).numpy(), 8) + 1e-3
    np.save(tmp_path / "photo_kernel.npy", kernel / kernel.sum())
    np.testing.assert_allclose(
        kernel_files.read_kernel(tmp_path / "photo_kernel.npy").channels, [kernel / kernel.sum()]
    )
