"""Paths as users write them."""

import os
from pathlib import Path

from awaic._errors import InputError


def locate(text: str | Path, base: Path) -> Path:
    """An absolute path, with ``~`` expanded, for one that is relative to `base`."""
    if "\0" in str(text):
        raise InputError(f"{text!r:.60} is not a path")
    path = base.absolute() / os.path.expanduser(text)  # noqa: PTH111
    tidy = Path(os.path.normpath(path))
    # ".." after a link leads somewhere else than the tidy form says.
    return tidy if ".." not in path.parts or os.path.realpath(tidy) == os.path.realpath(path) else path
