"""NAME_gamma.txt: the tone curve under which the saved kernel or varying blur beside it was estimated."""

import re
from pathlib import Path

from ..errors import FileError
from .tables import decoded

_LARGEST = 64  # bytes that are read: the file holds one number


def gamma_beside(blur: Path) -> float | None:
    """None unless `blur` is a saved estimate with such a file."""
    named = re.fullmatch(r"(.*)_(kernel\.npy|blur\.npz)", blur.name, re.DOTALL)
    if not named or not (path := blur.with_name(f"{named[1]}_gamma.txt")).is_file():
        return None
    try:
        with path.open("rb") as file:
            text = file.read(_LARGEST + 1)
        if len(text) <= _LARGEST and 1 <= (gamma := float(decoded(text))) <= 4:
            return gamma
    except (OSError, ValueError):
        pass
    raise FileError(f"{path.name} beside it must hold one number from 1 to 4; mend it, delete it, or give --gamma")
