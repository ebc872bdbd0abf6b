import numpy as np
import pytest
from PIL import Image

from torchvip_deblur.errors import FileError
from torchvip_deblur.kernel_files import read_kernel

KERNEL = [[0.5, 1.25, 0], [2, 4.5, 0.001]]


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
        "[[0.5 1.25 0.]\n [2. 4.5 0.001]]",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_text_as_people_save_it(tmp_path, text, encoding):
    (tmp_path / "k.csv").write_bytes(text.encode(encoding))
    assert read_kernel(tmp_path / "k.csv").tolist() == KERNEL


def test_arrays_and_pictures(tmp_path):
    weights = np.array([[0, 51], [255, 102]], np.uint8)
    np.save(tmp_path / "k.npy", weights[None])
    Image.fromarray(weights).convert("RGB").save(tmp_path / "k.png")
    np.testing.assert_array_equal(read_kernel(tmp_path / "k.npy"), weights)
    np.testing.assert_allclose(read_kernel(tmp_path / "k.png"), weights / 255, atol=1e-7)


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
