"""A method or a problem from a user's file, written FILE.py:NAME."""

import functools
import importlib.util
import sys
import traceback
from pathlib import Path
from types import ModuleType

from ..methods import Method


def object_in_file(word: str) -> object:
    """ValueError names the cause."""
    path, _, name = word.rpartition(":")
    if not (path.endswith(".py") and name):
        raise ValueError(f"{word}: write FILE.py:NAME, with the name that the file defines")
    if not Path(path).is_file():
        raise ValueError(f"{word}: there is no file {path}")
    module = _loaded(Path(path).resolve())
    if not hasattr(module, name):
        raise ValueError(f"{word}: the file does not define {name}")
    return getattr(module, name)


def method_in_file(word: str) -> Method:
    """A class is given its default options."""
    found = object_in_file(word)
    if isinstance(found, Method):
        return found
    if not (isinstance(found, type) and issubclass(found, Method)):
        raise ValueError(f"{word} is no method: give a subclass of torchvip.methods.Method, or an object of one")
    try:
        return found()
    except (TypeError, ValueError) as error:
        raise ValueError(f"{word} cannot be made without options ({error}); name an object of it") from None


@functools.cache
def _loaded(path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"_outside_{len(sys.modules)}", path)
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module  # dataclasses look there
    sys.path.append(str(path.parent))  # for the files beside it
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f"{path.name}, line {lines[-1]}" if lines else path.name
        raise ValueError(f"{place}: {type(error).__name__}: {error}") from None
    return module
