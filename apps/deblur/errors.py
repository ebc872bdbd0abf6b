"""Failures that get one line and no traceback."""


class UsageError(Exception):
    """The command cannot run as given: exit status 2."""


class FileError(Exception):
    """One file cannot be read, restored or written. The message names the cause, and the caller adds the file."""


def printable(text: object) -> str:
    """Text on one line, with control characters spelt out, so that a file's name cannot steer the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))
