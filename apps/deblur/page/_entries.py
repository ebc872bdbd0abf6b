"""What the page shows of one picture. It is stored, so that a run that skips the picture still has it."""

import contextlib
import hashlib
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from PIL import Image
from torch import Tensor

from ..errors import printable
from ..files.writing import atomically
from ..report import Failure, Outcome, Record
from ..scene import Scene
from ..sources import PAGE_FOLDER
from ..stack_views import StackViews
from ..views import Inset, viewable


class Entry(NamedTuple):
    name: str
    outcome: str  # the record's, or "error", "not converged" or "skipped"
    remarks: list[str]
    facts: dict[str, str]
    captions: list[str]  # of the insets
    key: str | None  # the stem of its pictures, which keeps the user's names out of every URL
    channels: int = 0  # of photon counts, each of which has views of its own
    planes: Sequence[int] = ()  # that can be shown


def _key(out: Path, output: str) -> str:
    return hashlib.sha256(os.fsencode(Path(output).relative_to(out))).hexdigest()[:16]


def _stored(out: Path, key: str) -> Path:
    return out / PAGE_FOLDER / f"{key}.json"


def forget_entry(out: Path, record: Record) -> None:
    """For a result that is written without --report: an earlier run's entry no longer shows it."""
    _stored(out, _key(out, record.output)).unlink(missing_ok=True)


def write_entry(
    out: Path, record: Record, scene: Scene, restored: Tensor, insets: list[Inset], views: StackViews | None
) -> None:
    """Browsers cannot show every kind of input, so both sides get a PNG of their own."""
    key = _key(out, record.output)
    folder = out / PAGE_FOLDER
    profile = scene.picture.profile if len(restored) == 3 else None
    for side, image in (("before", scene.blurred), ("after", restored)):
        _write_png(folder / f"{key}_{side}.png", viewable(image, scene.picture.is_cmyk), profile)
    for number, inset in enumerate(insets):
        _write_png(folder / f"{key}_inset{number}.png", inset.values.clamp(0, 1), None)
    is_unfinished = record.outcome == "restored" and not record.runs[0].converged
    outcome = "not converged" if is_unfinished else record.outcome
    captions = [inset.caption.replace("\n", ", ") for inset in insets]
    entry = Entry(printable(record.input), outcome, record.remarks, _facts(record), captions, key)
    if views and (views.channels > 1 or len(views.planes) > 1):
        for name, values in views.pictures():
            _write_png(folder / f"{key}_{name}.png", values, None)
        entry = entry._replace(channels=views.channels, planes=views.planes)
    with atomically(_stored(out, key)) as file:
        file.write(json.dumps(entry._asdict()).encode())


def _write_png(path: Path, values: Tensor, profile: bytes | None) -> None:
    with atomically(path) as file:
        picture = Image.fromarray(values.mul(255).round_().byte().contiguous().numpy())
        picture.save(file, "PNG", compress_level=1, icc_profile=profile)


def _facts(record: Record) -> dict[str, str]:
    run = record.runs[0]
    facts = {"result": printable(record.output)}
    if record.degraded and run.restored:
        facts["PSNR"] = f"{record.degraded['psnr']:.2f} to {run.restored['psnr']:.2f} dB"
        facts["SSIM"] = f"{record.degraded['ssim']:.3f} to {run.restored['ssim']:.3f}"
    return facts | {"noise": f"{record.noise:.2g}", "gamma": f"{record.gamma:g}", "time": f"{run.seconds:.1f} s"}


def entry_for(out: Path, outcome: Outcome) -> Entry:
    name = printable(outcome.input)
    if isinstance(outcome, Failure):
        return Entry(name, "error", [printable(outcome.cause)], {}, [], None)
    key = _key(out, outcome.output)
    with contextlib.suppress(OSError, ValueError, TypeError):
        return Entry(**json.loads(_stored(out, key).read_bytes()) | {"key": key})
    remark = "its result is from a run without --report; leave out --skip-existing to see it here"
    return Entry(name, "skipped", [remark], {"result": printable(outcome.output)}, [], None)
