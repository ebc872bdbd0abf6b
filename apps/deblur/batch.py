"""Runs the jobs, alone or shared among ranks, with one progress bar and one summary."""

import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

from torchvip.imaging import kernels

from . import report
from .errors import FileError, UsageError, printable
from .kernel_files import read_kernel
from .options import Blur, Options
from .pipeline import Context, process
from .plan import Job
from .ranks import RankLost, Ranks, chosen_device, joined
from .report import Failure, Outcome, Record, Skip


def run_all(jobs: list[Job], options: Options) -> int:
    began = time.perf_counter()
    context = Context(options, _kernel(options.blur), chosen_device(options.device))
    try:
        with joined() as ranks:
            outcomes = _share(jobs, context, ranks)
    except RankLost:
        print("error: another rank has died; --skip-existing takes up from here", file=sys.stderr)
        return 1
    if ranks.index == 0 and len(outcomes) > 1:
        print(report.summary(outcomes, time.perf_counter() - began), file=sys.stderr if options.json else sys.stdout)
    return int(any(isinstance(outcome, Failure) for outcome in outcomes))


def _kernel(blur: Blur | None) -> Tensor | None:
    if blur is None:
        return None
    if blur.kind == "none":
        return torch.ones(1, 1)
    if blur.kind != "file":
        return getattr(kernels, blur.kind)(*blur.numbers)
    try:
        return torch.from_numpy(read_kernel(Path(blur.text)))
    except FileError as error:
        raise UsageError(f"--blur {blur.text}: {error}") from None


def _share(jobs: list[Job], context: Context, ranks: Ranks) -> list[Outcome]:
    options, leads = context.options, ranks.index == 0
    existing = [job.existing_result() if options.skip_existing else None for job in jobs]
    # The first rank's view holds for all, since the others may look after files have begun to appear.
    jobs, existing = ranks.exchange((jobs, existing))[0]
    outcomes: list[Outcome] = [Skip(job.label, str(path)) for job, path in zip(jobs, existing, strict=True) if path]
    waiting = [job for job, path in zip(jobs, existing, strict=True) if not path]
    by_tiles = len(waiting) < ranks.count
    if by_tiles:
        context = replace(context, group=ranks.group, writes=leads)
    own = waiting if by_tiles else waiting[ranks.index :: ranks.count]
    for skip in outcomes * leads:
        _announce(skip, options)
    layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining} {desc}"
    finished = []
    with tqdm(total=len(own), disable=None if leads and own else True, leave=False, bar_format=layout) as bar:
        for done, job in enumerate(own):
            bar.set_description_str(printable(Path(job.label).name))
            outcome = _attempt(job, context, lambda part, done=done: bar.update(min(done + part, len(own)) - bar.n))
            if leads:
                _announce(outcome, options)
            finished.append(outcome)
    first, *others = ranks.exchange(finished)
    remote = [] if by_tiles else [outcome for share in others for outcome in share]
    for outcome in remote * leads:
        _announce(outcome, options)
    return outcomes + first + remote


def _attempt(job: Job, context: Context, progress: Callable[..., object]) -> Outcome:
    try:
        return process(job, context, progress)
    except (FileError, ValueError) as error:
        return Failure(job.label, str(error))
    except OSError as error:
        return Failure(job.label, f"cannot write to {job.folder}: {error.strerror or error}")
    except (MemoryError, RuntimeError) as error:
        if context.group is not None:  # the other ranks wait for this one's tiles
            if "gloo" in str(error).lower() or isinstance(error, torch.distributed.DistError):
                raise RankLost from error
            raise
        if isinstance(error, MemoryError | torch.OutOfMemoryError) or "allocate memory" in str(error):
            return Failure(job.label, "there is not enough memory for it")
        raise


def _announce(outcome: Outcome, options: Options) -> None:
    if isinstance(outcome, Record):
        tqdm.write(report.as_json(outcome) if options.json else report.as_table(outcome))
        if options.json and not outcome.blur_found:
            tqdm.write(f"{printable(outcome.input)}: no blur was found", file=sys.stderr)
        sys.stdout.flush()
    elif isinstance(outcome, Skip):
        tqdm.write(printable(f"{outcome.input}: skipped, since {outcome.output} exists"), file=sys.stderr)
    else:
        tqdm.write(printable(f"error: {outcome.input}: {outcome.cause}"), file=sys.stderr)
