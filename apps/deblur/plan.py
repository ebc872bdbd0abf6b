"""Where, and under which names, the results are written."""

import itertools
import os
import tempfile
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from .errors import UsageError
from .files.kinds import stem_of
from .options import FORMATS, Options
from .sources import PRODUCTS, Source, pictures_in, sources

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

    def existing_result(self, suffix: str | None) -> Path | None:
        paths = (self.path(f"restored.{one}") for one in ([suffix] if suffix else FORMATS))
        return next(filter(Path.exists, paths), None)


def _key(name: object) -> str:
    """Some file systems ignore case, and how an accent is encoded."""
    return unicodedata.normalize("NFC", str(name)).casefold()


def _reference(source: Source, given: Path | None) -> Path | None:
    if given is None or not given.is_dir():
        return given
    same = given / source.subfolder / source.path.name
    others = pictures_in(same.parent) if same.parent.is_dir() and not same.exists() else []
    return next((path for path in others if stem_of(path) == stem_of(source.path)), same)


def check_writable(out: Path) -> None:
    """By trying, since permissions do not tell of a read-only disk. The folder itself is made with its first file."""
    nearest = next(folder for folder in (out.absolute(), *out.absolute().parents) if os.path.lexists(folder))
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise UsageError(f"--out {out}: cannot write there ({error.strerror})") from None


def plan(options: Options) -> list[Job]:
    check_writable(options.out)
    if not options.inputs:
        return [Job(None, options.out, SAMPLE)]
    helpers = {options.reference.resolve()} if options.reference else set()
    if options.blur and options.blur.kind == "file":
        helpers.add(Path(options.blur.text).resolve())
    found = sources(options, helpers)
    if options.reference and not options.reference.is_dir() and len(found) > 1:
        raise UsageError("for several pictures, --reference must be a folder of sharp pictures with the same names")
    references = [_reference(source, options.reference) for source in found]
    protected = {_key(path.resolve()) for path in (*(one.path for one in found), *helpers, *filter(None, references))}
    jobs = []
    taken = set()
    natural = {_key(subfolder / stem_of(path)) for path, subfolder in found}
    for (path, subfolder), reference in zip(found, references, strict=True):
        stem = stem_of(path)
        while len(stem.encode(errors="replace")) > _LONGEST_STEM:
            stem = stem[:-1]
        for number in itertools.count(1):
            job = Job(path, options.out / subfolder, stem if number == 1 else f"{stem}-{number}", reference)
            name = _key(subfolder / job.stem)
            clashes = name in taken or (number > 1 and name in natural)
            if not (clashes or any(_key(job.path(product).resolve()) in protected for product in PRODUCTS)):
                break
        taken.add(name)
        jobs.append(job)
    return jobs
