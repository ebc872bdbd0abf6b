"""Which pictures the command line names: files, folders and wildcards."""

import glob
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from .errors import UsageError, printable
from .files.kinds import is_folder, is_picture
from .options import FORMATS, Options

PRODUCTS = [f"{name}.{suffix}" for name in ("restored", "degraded") for suffix in FORMATS]
PRODUCTS += ["comparison.png", "convergence.png", "kernel.npy", "blur.npz", "gamma.txt"]
PAGE = "index.html"
PAGE_FOLDER = "index_files"


class Source(NamedTuple):
    path: Path
    subfolder: Path  # below the folder that was named


def sources(options: Options, helpers: set[Path]) -> list[Source]:
    """`helpers` are the files and folders that serve as kernel or reference."""
    found: dict[Path, Source] = {}
    for path in (path for given in options.inputs for path in _expanded(given, helpers)):
        named = list(_below(path, Path(), options, helpers)) if is_folder(path) else [Source(path, Path())]
        is_deeper = (
            is_folder(path) and not options.recursive and any(map(pictures_in, _subfolders(path, options, helpers)))
        )
        hint = "its subfolders hold pictures, which --recursive takes too"
        if not named:
            raise UsageError(f"{path} holds no pictures; {hint}" if is_deeper else f"{path} holds no pictures")
        if is_deeper:
            print(printable(f"{path}: {hint}"), file=sys.stderr)
        for source in named:
            found.setdefault(source.path.resolve(), source)
    return list(found.values())


def _expanded(given: Path, helpers: set[Path]) -> list[Path]:
    """Windows' shells leave wildcards to the program. A name that exists is taken as it is."""
    if given.exists() or not re.search(r"[*?[]", str(given)):
        return [given]
    matches = (Path(name) for name in sorted(glob.glob(str(given), recursive=True)))
    return _without_results([path for path in matches if is_picture(path) and path.resolve() not in helpers]) or [given]


def _entries(folder: Path) -> list[Path]:
    try:
        return sorted(folder.iterdir())
    except OSError as error:
        raise UsageError(f"{folder}: {error.strerror}") from None


def pictures_in(folder: Path) -> list[Path]:
    return list(filter(is_picture, _entries(folder)))


def _subfolders(folder: Path, options: Options, helpers: set[Path]) -> list[Path]:
    """A link could lead in a circle."""
    plain = (
        path for path in _entries(folder) if is_folder(path) and not (path.is_symlink() or path.name.startswith("."))
    )
    excluded = {options.out.resolve(), (options.out / PAGE_FOLDER).resolve(), *helpers}
    return [path for path in plain if path.resolve() not in excluded and os.access(path, os.R_OK)]


def _below(folder: Path, subfolder: Path, options: Options, helpers: set[Path]) -> Iterator[Source]:
    pictures = [picture for picture in pictures_in(folder) if picture.resolve() not in helpers]
    if folder.resolve() == (options.out / subfolder).resolve():
        pictures = _without_results(pictures)
    yield from (Source(picture, subfolder) for picture in pictures)
    for inner in _subfolders(folder, options, helpers) if options.recursive else ():
        yield from _below(inner, subfolder / inner.name, options, helpers)


def _without_results(pictures: list[Path]) -> list[Path]:
    """An earlier run's results are no inputs. A picture counts as one only beside its comparison sheet."""
    pattern = re.compile(f"(.*)_(?:{'|'.join(map(re.escape, PRODUCTS))})", re.DOTALL)
    return [
        p for p in pictures if not ((m := pattern.fullmatch(p.name)) and p.with_name(f"{m[1]}_comparison.png").exists())
    ]
