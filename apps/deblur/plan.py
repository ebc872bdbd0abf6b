"""Which pictures to process, and under which names to write their results."""

import itertools
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from .errors import UsageError
from .options import Options

_SUFFIXES = {".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".tif", ".tiff", ".bmp", ".webp", ".gif", ".ppm", ".pgm"}
_SUFFIXES |= {".pbm", ".pnm", ".jp2", ".avif", ".heic", ".tga"}
_RESULTS = ["restored.png", "restored.tif"]
_PRODUCTS = [*_RESULTS, "degraded.png", "degraded.tif", "comparison.png", "convergence.png", "kernel.npy"]
_LONGEST_STEM = 200  # bytes; file systems allow 255 for the whole name
SAMPLE = "astronaut"


@dataclass(frozen=True)
class Job:
    source: Path | None  # None is scikit-image's sample
    folder: Path
    stem: str
    reference: Path | None = None

    @property
    def label(self) -> str:
        return str(self.source or SAMPLE)

    def path(self, product: str) -> Path:
        return self.folder / f"{self.stem}_{product}"

    def existing_result(self) -> Path | None:
        return next((path for name in _RESULTS if (path := self.path(name)).exists()), None)


def is_tiff(head: bytes) -> bool:
    return head[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def is_picture(path: Path) -> bool:
    """By its name or, whatever the name, by its first bytes."""
    if path.name.startswith(".") or not path.is_file():
        return False
    if path.suffix.lower() in _SUFFIXES:
        return True
    try:
        with path.open("rb") as file:
            head = file.read(12)
    except OSError:
        return False
    # Camera raw files begin like TIFF, but hold no finished picture.
    is_raw = path.suffix.lower() in (".dng", ".cr2", ".nef", ".arw", ".pef")
    return head.startswith((b"\x89PNG", b"\xff\xd8\xff")) or head[8:] == b"WEBP" or (is_tiff(head) and not is_raw)


def _pictures_in(folder: Path) -> list[Path]:
    try:
        return sorted(filter(is_picture, folder.iterdir()))
    except OSError as error:
        raise UsageError(f"{folder}: {error.strerror}") from None


def _sources(options: Options, helpers: set[Path]) -> list[Path]:
    found = []
    for path in options.inputs:
        if not path.is_dir():
            found.append(path)
            continue
        pictures = [picture for picture in _pictures_in(path) if picture.resolve() not in helpers]
        if path.resolve() == options.out.resolve():
            pictures = _without_results(pictures)
        if not pictures:
            raise UsageError(f"{path} holds no pictures")
        found += pictures
    return list({path.resolve(): path for path in reversed(found)}.values())[::-1]


def _without_results(pictures: list[Path]) -> list[Path]:
    """An earlier run's results are no inputs. A picture counts as one only beside its comparison sheet."""
    names = {picture.name for picture in pictures}
    pattern = re.compile(f"(.*)_(?:{'|'.join(map(re.escape, _PRODUCTS))})", re.DOTALL)
    return [p for p in pictures if not ((m := pattern.fullmatch(p.name)) and f"{m[1]}_comparison.png" in names)]


def _key(name: object) -> str:
    """Some file systems ignore case, and how an accent is encoded."""
    return unicodedata.normalize("NFC", str(name)).casefold()


def _reference(source: Path, given: Path | None) -> Path | None:
    if given is None or not given.is_dir():
        return given
    namesakes = (path for path in _pictures_in(given) if path.stem == source.stem)
    return given / source.name if (given / source.name).exists() else next(namesakes, given / source.name)


def plan(options: Options) -> list[Job]:
    if not options.inputs:
        return [Job(None, options.out, SAMPLE)]
    helpers = {options.reference.resolve()} if options.reference else set()
    if options.blur and options.blur.kind == "file":
        helpers.add(Path(options.blur.text).resolve())
    sources = _sources(options, helpers)
    if options.reference and not options.reference.is_dir() and len(sources) > 1:
        raise UsageError("for several pictures, --reference must be a folder of sharp pictures with the same names")
    references = [_reference(source, options.reference) for source in sources]
    protected = {_key(path.resolve()) for path in (*sources, *helpers, *filter(None, references))}
    jobs, taken, natural = [], set(), {_key(source.stem) for source in sources}
    for source, reference in zip(sources, references, strict=True):
        stem = source.stem
        while len(stem.encode(errors="replace")) > _LONGEST_STEM:
            stem = stem[:-1]
        for number in itertools.count(1):
            job = Job(source, options.out, stem if number == 1 else f"{stem}-{number}", reference)
            clashes = _key(job.stem) in taken or (number > 1 and _key(job.stem) in natural)
            if not (clashes or any(_key(job.path(product).resolve()) in protected for product in _PRODUCTS)):
                break
        taken.add(_key(job.stem))
        jobs.append(job)
    return jobs
