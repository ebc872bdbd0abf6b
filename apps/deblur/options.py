"""The command line. Nothing here loads torch, so help and usage errors answer at once."""

import argparse
import importlib.util
import math
import re
import runpy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from .errors import UsageError

PAPER_BLUR = "gaussian:1.5"
PAPER_NOISE = 0.1
_FORMS = {
    "gaussian": "SIGMA",
    "motion": "LENGTH:ANGLE",
    "disk": "RADIUS",
    "box": "SIZE",
    "widefield": "NA:NANOMETRES:INDEX",
}
_BLURS = ", ".join(f"{kind}:{form}" for kind, form in _FORMS.items()) + ", none, or a kernel file"
_LARGEST_BLUR = 1000
_WAVELENGTHS = (100, 3000)  # nanometres
_PRIORS = ("quadratic", "tv", "adaptive", "learned", "poisson")
FORMATS = ("png", "tif", "jpg", "fits")
PAPER_ALGORITHMS = {f"double-inertial-pc:paper{number}": number for number in (1, 2, 3)}


@dataclass(frozen=True)
class Blur:
    """A parsed --blur: a kind of `imaging.kernels` with its numbers, "none", or "file" with the path in `text`."""

    kind: str
    numbers: tuple[float, ...]
    text: str


@dataclass(frozen=True)
class Options:
    inputs: list[Path]
    recursive: bool
    restore: bool
    blur: Blur | None
    blur_as_is: bool
    kernel_size: int | None
    noise: float | None
    voxel: tuple[float, ...] | None
    offset: float | None
    seed: int
    reference: Path | None
    prior: str | None  # None leaves the choice to each picture
    strength: float
    boundary: str
    linear: bool
    gamma: float | None
    force: bool
    method: list[str]
    max_iter: int | None
    device: str
    compile: bool
    out: Path
    format: str | None
    skip_existing: bool
    json: bool
    report: bool


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see --help)")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object) -> NoReturn:  # type: ignore[override]
        from torchvip._version import version_line  # only loading the library shows whether its compiled path works

        print(version_line())
        parser.exit()


def _library_names() -> dict[str, Any]:
    """The library's table of names, read without importing the library."""
    spec = importlib.util.find_spec("torchvip")
    assert spec and spec.origin
    return runpy.run_path(str(Path(spec.origin).with_name("_names.py")))


def _blur(text: str) -> Blur:
    kind, *parts = text.strip().lower().split(":")
    if (kind, parts) == ("none", []):
        return Blur("none", (), text)
    if kind not in _FORMS:
        if not Path(text).exists():
            raise argparse.ArgumentTypeError(f"{text!r} is no file and no known blur; give {_BLURS}")
        return Blur("file", (), text)
    try:
        numbers = tuple(map(float, parts))
    except ValueError:
        numbers = ()
    if not 1 <= len(numbers) <= _FORMS[kind].count(":") + 1 or not all(map(math.isfinite, numbers)):
        raise argparse.ArgumentTypeError(f"{text!r} must have the form {kind}:{_FORMS[kind]}")
    if kind == "widefield":
        _check_optics(numbers, text)
    if not 0 < numbers[0] <= _LARGEST_BLUR:
        raise argparse.ArgumentTypeError(f"the size in {text!r} must be above 0 and at most {_LARGEST_BLUR}")
    if kind == "box" and not numbers[0].is_integer():
        raise argparse.ArgumentTypeError(f"the size in {text!r} must be a whole number")
    return Blur(kind, (int(numbers[0]),) if kind == "box" else numbers, text)


def _check_optics(numbers: tuple[float, ...], text: str) -> None:
    if len(numbers) != 3:
        raise argparse.ArgumentTypeError(f"{text!r} must have the form widefield:{_FORMS['widefield']}")
    aperture, wavelength, index = numbers
    if not _WAVELENGTHS[0] <= wavelength <= _WAVELENGTHS[1]:
        raise argparse.ArgumentTypeError(f"the wavelength in {text!r} must be in nanometres, such as 520")
    if not 0 < aperture < index:
        raise argparse.ArgumentTypeError(f"the aperture in {text!r} must be above 0 and below the refractive index")


def _number(convert: Callable[[str], float], low: float, high: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value = convert(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            kind = "a whole number" if convert is int else "a number"
            raise argparse.ArgumentTypeError(f"{text!r} is not {kind} from {low:g} to {high:g}")
        return value

    return parse


def _voxel(text: str) -> tuple[float, ...]:
    if text.count(":") != 2:
        raise argparse.ArgumentTypeError(f"{text!r} must have the form Z:Y:X")
    return tuple(map(_number(float, 1e-12, 1e12), text.split(":")))


def _device(text: str) -> str:
    if not re.fullmatch(r"auto|cpu|mps|(cuda|xpu)(:\d+)?", text):
        raise argparse.ArgumentTypeError(f"unknown device {text!r}; give auto, cpu, cuda, cuda:N, mps or xpu")
    return text


def _parser(methods: Sequence[str]) -> _Parser:
    parser = _Parser(
        prog="torchvip-deblur",
        description="Restores blurred pictures by solving a variational inequality. By default it first blurs a "
        "sharp picture and adds noise, so that it can score the result; --restore takes the picture as it is.",
        epilog="Exit status: 0 done, 1 some picture failed, 2 bad usage.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "inputs", nargs="*", type=Path, metavar="PICTURE", help="files, folders or wildcards (default: a sample)"
    )
    parser.add_argument("--version", action=_Version, nargs=0, default=argparse.SUPPRESS, help="show what is installed")
    parser.add_argument("--recursive", action="store_true", help="take subfolders too, and mirror them under --out")

    add = parser.add_argument_group("the blur").add_argument
    add("--restore", action="store_true", help="the picture is already blurred")
    add("--blur", type=_blur, help=f"{_BLURS} (default: {PAPER_BLUR}; with --restore, estimated)")
    add("--blur-as-is", action="store_true", help="take a kernel file's numbers as they are, without any guess")
    add("--kernel-size", type=_number(int, 3, 255), metavar="N", help="the extent of an estimated blur, in pixels")
    add(
        "--noise",
        type=_number(float, 0, 1),
        metavar="SIGMA",
        help=f"standard deviation, with white at 1 (default: {PAPER_NOISE}; with --restore, estimated)",
    )
    add("--seed", type=_number(int, 0, 2**63 - 1), default=0, metavar="N", help="of the added noise (default: 0)")
    add("--reference", type=Path, metavar="SHARP", help="score --restore against this file, or this folder's namesakes")

    add = parser.add_argument_group("photon counts: a z-stack, or --prior poisson").add_argument
    add("--voxel", type=_voxel, metavar="Z:Y:X", help="a voxel's sides, in microns (default: the file's, or equal)")
    add("--offset", type=_number(float, -1e30, 1e30), metavar="COUNTS", help="the camera's offset (default: found)")

    add = parser.add_argument_group("the restoration").add_argument
    add(
        "--prior",
        metavar="NAME",
        help=f"{', '.join(_PRIORS)}, or a denoiser as FILE.py:NAME (default: learned; poisson for z-stacks, time "
        "series, FITS files and linear data of a wide range)",
    )
    add("--strength", type=_number(float, 1e-3, 1e3), default=1.0, metavar="X", help="above 1 smoother, below sharper")
    add("--boundary", choices=["open", "periodic"], default="open", help="the scene beyond the frame (default: open)")
    add("--linear", action="store_true", help="deblur an sRGB picture in linear light")
    add(
        "--gamma",
        type=_number(float, 1, 4),
        metavar="G",
        help="the blur acted on the values raised to G (default: found)",
    )
    add("--force", action="store_true", help="restore even if the estimated blur is slight, or may not help")
    names = ", ".join(["FILE.py:NAME", *methods])
    add("--method", nargs="+", action="extend", metavar="NAME", help=f"several are compared: {names}")
    add("--max-iter", type=_number(int, 1, 10**9), metavar="N", help="the most iterations of one solve")
    add("--device", type=_device, default="auto", help="auto, cpu, cuda, cuda:N, mps or xpu (default: auto)")
    add("--compile", action="store_true", help="run the solver's step through torch.compile")

    add = parser.add_argument_group("the output").add_argument
    add("--out", type=Path, default=Path("results"), metavar="FOLDER", help="(default: results)")
    add(
        "--format",
        choices=FORMATS,
        help="of the results (default: tif for TIFF, FITS, raw files and counts; fits for several units; else png)",
    )
    add("--skip-existing", action="store_true", help="pass over pictures whose result exists")
    add("--json", action="store_true", help="print one JSON object per picture, and nothing else")
    add("--report", action="store_true", help="write index.html, to compare each picture before and after")
    return parser


def parse(arguments: Sequence[str] | None) -> Options:
    names = _library_names()
    is_in_file = names["is_in_file"]
    known = [*names["METHOD_CLASSES"], *PAPER_ALGORITHMS]
    given = _parser(known).parse_intermixed_args(arguments)
    methods: list[str] = []
    for word in given.method or ["auto"]:
        if is_in_file(word):
            methods.append(word)
        elif methods and word not in known and Path(word).exists():
            given.inputs.append(Path(word))  # a picture that follows the list of methods
        else:
            methods += word.split(",")
    for name in methods:
        if name not in known and not is_in_file(name):
            raise UsageError(names["unknown"]("method", name, known))
    if given.prior not in (None, *_PRIORS) and not is_in_file(given.prior):
        raise UsageError(names["unknown"]("prior", given.prior, _PRIORS))
    given.method = list(dict.fromkeys(methods))
    _check_combination(given)
    if not given.restore:
        given.blur = given.blur or _blur(PAPER_BLUR)
        given.noise = PAPER_NOISE if given.noise is None else given.noise
    return Options(**vars(given))


def _check_combination(given: argparse.Namespace) -> None:
    if given.restore and not given.inputs:
        raise UsageError("--restore needs a picture")
    if given.reference and not given.restore:
        raise UsageError("--reference goes with --restore; without it the input is the reference")
    if given.reference and not given.reference.exists():
        raise UsageError(f"--reference {given.reference}: no such file")
    if given.kernel_size and (given.blur or not given.restore):
        raise UsageError("--kernel-size is for an estimated blur: give --restore and no --blur")
    if given.blur_as_is and not (given.blur and given.blur.kind == "file"):
        raise UsageError("--blur-as-is goes with a kernel file: give --blur FILE")
    if given.prior == "poisson" and given.restore and not given.blur:
        raise UsageError("--prior poisson needs a known blur: give --blur")
    if given.linear and given.gamma:
        raise UsageError("--linear and --gamma each name a tone curve: give one of them")
    if given.out.exists() and not given.out.is_dir():
        raise UsageError(f"--out {given.out} is a file, not a folder")
