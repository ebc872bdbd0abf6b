"""Runs the jobs, alone or shared among ranks, with one progress bar and one summary."""

import re
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import torch
from tqdm import tqdm

from torchvip._core import chosen_device

from . import page, report
from .blurs import GivenBlur
from .errors import FileError, UsageError, printable
from .options import Options
from .photons import check_photon_options
from .pipeline import Context, method_named, prior_named, process
from .plan import Job
from .ranks import RankLost, Ranks, joined
from .report import Failure, Outcome, Record, Skip
from .scene import Scene, load

_LACK_OF_MEMORY = re.compile(
    r"allocate memory|(out of|not enough) memory|MemoryError|bad_alloc|ALLOC_FAILED", re.IGNORECASE
)
T = TypeVar("T")


def run_all(jobs: list[Job], options: Options) -> int:
    began = time.perf_counter()
    if options.report:
        page.check_replaceable(options.out)
    try:
        with warnings.catch_warnings(action="ignore"):  # torch warns of a card that is then passed over
            device = chosen_device(options.device)
        solvers = {name: method_named(name) for name in options.method}
        prior = prior_named(options.prior, device)
    except ValueError as error:
        raise UsageError(str(error)) from None
    context = Context(options, GivenBlur(options), device, solvers, prior)
    check_photon_options(options, context.blur)
    try:
        with joined() as ranks:
            outcomes = _share(jobs, context, ranks)
    except RankLost:
        print("error: another rank has died; --skip-existing takes up from here", file=sys.stderr)
        return 1
    if ranks.index == 0 and len(outcomes) > 1:
        print(report.summary(outcomes, time.perf_counter() - began), file=sys.stderr if options.json else sys.stdout)
    if ranks.index == 0 and options.report:
        path = page.write_page(options.out, outcomes)
        print(f"report: {printable(path)}", file=sys.stderr if options.json else sys.stdout)
    return int(any(isinstance(outcome, Failure) for outcome in outcomes))


def _share(jobs: list[Job], context: Context, ranks: Ranks) -> list[Outcome]:
    options = context.options
    leads = ranks.index == 0
    existing = [job.existing_result(options.format) if options.skip_existing else None for job in jobs]
    # The first rank's view holds for all, since the others may look after files have begun to appear.
    jobs, existing = ranks.exchange((jobs, existing))[0]
    outcomes: list[Outcome] = [Skip(job.label, str(path)) for job, path in zip(jobs, existing, strict=True) if path]
    waiting = [job for job, path in zip(jobs, existing, strict=True) if not path]
    by_tiles = len(waiting) < ranks.count
    if by_tiles:
        context = replace(context, group=ranks.group, writes=leads)
    own = waiting if by_tiles else waiting[ranks.index :: ranks.count]
    if leads:
        for skip in outcomes:
            _announce(skip, options)
    layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining} {desc}"
    finished = []
    with tqdm(total=len(own), disable=None if leads and own else True, leave=False, bar_format=layout) as bar:
        for done, job in enumerate(own):
            bar.set_description_str(printable(Path(job.label).name))
            outcome = _attempt(
                job, context, ranks, lambda part, done=done: bar.update(min(done + part, len(own)) - bar.n)
            )
            if leads:
                _announce(outcome, options)
            finished.append(outcome)
    first, *others = ranks.exchange(finished)
    remote = [] if by_tiles else [outcome for share in others for outcome in share]
    if leads:
        for outcome in remote:
            _announce(outcome, options)
    return outcomes + first + remote


def _attempt(job: Job, context: Context, ranks: Ranks, progress: Callable[..., object]) -> Outcome:
    scenes: list[Scene] | Failure = _guarded(job, context, lambda: load(job, context.options, context.blur))
    if context.group is not None:  # a file that one rank cannot read must not leave the others waiting
        failures = ranks.exchange(scenes if isinstance(scenes, Failure) else None)
        scenes = next(filter(None, failures), scenes)
    if isinstance(scenes, Failure):
        return scenes
    return _guarded(job, context, lambda: process(job, scenes, context, progress))


def _guarded(job: Job, context: Context, work: Callable[[], T]) -> T | Failure:
    try:
        return work()
    except (FileError, ValueError) as error:
        return Failure(job.label, str(error))
    except OSError as error:
        return Failure(job.label, f"cannot write to {job.folder}: {error.strerror or error}")
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, MemoryError | torch.OutOfMemoryError) or _LACK_OF_MEMORY.search(str(error)):
            return Failure(job.label, "there is not enough memory for it")
        if context.group is None:
            raise
        if "gloo" in str(error).lower() or isinstance(error, torch.distributed.DistError):
            raise RankLost from error
        return Failure(job.label, str(error))  # the library has told every rank


def _announce(outcome: Outcome, options: Options) -> None:
    if isinstance(outcome, Record):
        tqdm.write(report.as_json(outcome) if options.json else report.as_table(outcome))
        for remark in outcome.remarks if options.json else ():
            tqdm.write(f"{printable(outcome.input)}: {remark}", file=sys.stderr)
        sys.stdout.flush()
    elif isinstance(outcome, Skip):
        tqdm.write(printable(f"{outcome.input}: skipped, since {outcome.output} exists"), file=sys.stderr)
    else:
        tqdm.write(printable(f"error: {outcome.input}: {outcome.cause}"), file=sys.stderr)
