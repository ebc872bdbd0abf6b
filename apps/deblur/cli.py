"""The entry point."""

import io
import os
import signal
import sys
from collections.abc import Sequence

from .errors import UsageError, printable
from .options import parse
from .plan import plan


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(
            stream, io.TextIOWrapper
        ):  # a redirected stream on Windows has a code page that lacks most letters
            stream.reconfigure(errors="backslashreplace")
    try:
        options = parse(arguments)
        jobs = plan(options)
        # A termination unwinds as Ctrl-C does, which removes any half-written file.
        before = signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            from .batch import run_all  # loads torch

            return run_all(jobs, options)
        finally:
            signal.signal(signal.SIGTERM, before)
    except UsageError as error:
        print(f"error: {printable(error)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("interrupted; --skip-existing takes up from here", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
