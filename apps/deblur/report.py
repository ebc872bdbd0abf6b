"""What the command prints: tables for people, JSON for programs."""

import json
import math
import statistics
from collections import Counter
from dataclasses import dataclass
from typing import Any

from .errors import printable

FORMAT = 1
_EXACT_DB = 200.0  # JSON has no infinity


@dataclass
class Run:
    method: str
    converged: bool
    iterations: int
    seconds: float
    restored: dict[str, float] | None
    shift: tuple[float, float] | None = None  # down and across, at which it was scored


@dataclass
class Record:
    """One restored picture. The first run is the one whose picture was written."""

    input: str
    output: str
    runs: list[Run]
    degraded: dict[str, float] | None
    noise: float
    blur_found: bool
    outcome: str
    gamma: float
    notes: list[str]
    kernel: str | None = None
    blur: str | None = None
    is_uneven: bool = False  # or else `blur` is one kernel with a blend
    is_forced: bool = False
    reason: str | None = None  # of a failure

    @property
    def remarks(self) -> list[str]:
        """What a person should know of the result, a line each."""
        if self.outcome == "unchanged":
            hint = "" if self.is_forced else " (--force looks for a slight one)"
            return [f"no blur was found, so the picture is unchanged{hint}", *self.notes]
        if self.outcome == "restored":
            return self.notes
        written = "the picture is unchanged (--force writes the attempt)"
        if self.is_forced:
            written = "this is the best attempt"
        return [f"{self.reason}", f"{written}; --kernel-size sets the blur's size, and --blur gives it", *self.notes]


@dataclass
class Failure:
    input: str
    cause: str


@dataclass
class Skip:
    input: str
    output: str


Outcome = Record | Failure | Skip


def _finite(scores: dict[str, float]) -> dict[str, float]:
    return {name: min(max(value, -_EXACT_DB), _EXACT_DB) for name, value in scores.items()}


def _run_fields(run: Run) -> dict[str, Any]:
    fields = {"method": run.method, "converged": run.converged, "iterations": run.iterations, "seconds": run.seconds}
    scores = {"restored": _finite(run.restored)} if run.restored else {}
    return fields | scores | ({"shift": run.shift} if run.shift else {})


def as_json(record: Record) -> str:
    fields = {"format": FORMAT, "input": record.input, "output": record.output, **_run_fields(record.runs[0])}
    fields |= {"noise": record.noise, "blur_found": record.blur_found, "kernel": record.kernel}
    fields |= {"outcome": record.outcome, "gamma": record.gamma, "blur": record.blur, "reason": record.reason}
    if record.degraded:
        fields["degraded"] = _finite(record.degraded)
    if len(record.runs) > 1:
        fields["methods"] = [_run_fields(run) for run in record.runs]
    return json.dumps(fields, allow_nan=False)


def _score_cells(scores: dict[str, float] | None) -> list[str]:
    return [f"{scores['psnr']:.2f}", f"{scores['ssim']:.4f}", f"{scores['snr']:.2f}"] if scores else []


def as_table(record: Record) -> str:
    lines = [f"{printable(record.input)} -> {printable(record.output)}"]
    lines += [f"  {remark}" for remark in record.remarks]
    if record.outcome != "restored" and not record.degraded:
        return "\n".join(lines)
    rows = [["", *(["PSNR dB", "SSIM", "SNR dB"] if record.degraded else []), "iterations", "seconds", "converged"]]
    if record.degraded:
        rows.append(["degraded", *_score_cells(record.degraded), "", "", ""])
    for run in record.runs:
        work = [str(run.iterations), f"{run.seconds:.2f}", "yes" if run.converged else "no"]
        rows.append([run.method if len(record.runs) > 1 else "restored", *_score_cells(run.restored), *work])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *cells in rows:
        aligned = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
        lines.append("  ".join(["", name.ljust(widths[0]), *aligned]).rstrip())
    if shift := record.runs[0].shift:
        moved = f"the result moved by {shift[0]:g} down and {shift[1]:g} across"
        lines.append(f"  the kernel is an estimate, so each is scored at its best shift, without the rim: {moved}")
    if record.kernel:
        lines.append(f"  estimated kernel: {printable(record.kernel)}")
    if record.blur:
        what = "the blur differs over the frame" if record.is_uneven else "the kernel, and where it was applied"
        lines.append(f"  {what}: {printable(record.blur)}")
    if not record.runs[0].converged:
        lines.append("  the solve did not converge: raise --max-iter or --strength, or leave out --method")
    return "\n".join(lines)


def summary(outcomes: list[Outcome], seconds: float) -> str:
    records = [outcome for outcome in outcomes if isinstance(outcome, Record)]
    found = Counter(record.outcome for record in records)
    counts = [f"{found['restored']} restored"]
    counts += [
        f"{found[name]} {word}"
        for name, word in (("unchanged", "unchanged"), ("failed", "still blurred"))
        if found[name]
    ]
    for kind, word in ((Skip, "skipped"), (Failure, "failed")):
        if count := sum(isinstance(outcome, kind) for outcome in outcomes):
            counts.append(f"{count} {word}")
    return f"{len(outcomes)} pictures in {seconds:.1f} s: {', '.join(counts)}{_means(records)}"


def _means(records: list[Record]) -> str:
    """Before and after. A picture that equals its original has no finite PSNR, and is left out."""
    pairs = [(record.degraded, record.runs[0].restored) for record in records]
    scored = [(a, b) for a, b in pairs if a and b and math.isfinite(a["psnr"] + b["psnr"])]
    if not scored:
        return ""
    psnr, ssim = ([statistics.fmean(pair[i][name] for pair in scored) for i in (0, 1)] for name in ("psnr", "ssim"))
    means = f"mean PSNR {psnr[0]:.2f} -> {psnr[1]:.2f} dB, mean SSIM {ssim[0]:.4f} -> {ssim[1]:.4f}"
    count = f" of {len(scored)}" if len(scored) < len(records) else ""
    shifts = ", at the best shifts" if any(record.runs[0].shift for record in records) else ""
    return f"; {means}{count}{shifts}; mean gain {psnr[1] - psnr[0]:.2f} dB"
