"""From a path, a glob or a list file to the files that it names."""

import glob
import os
import re
import unicodedata
from pathlib import Path

from awaic._config.paths import locate
from awaic._config.text import read_text
from awaic._errors import InputError
from awaic._io.fitsfile import MOST_FRAMES

IN_MEMORY = "<given in memory>"
"""Stands for images in the record of a run, so that a repeat cannot go on without them."""
_IMAGE = re.compile(r"(?is)[^.].*\.((fits?|fts|img)(\.(gz|bz2|xz))?|fz)")
_MOST_MISSING = 1000


def expand(text: str, key: str, base: Path, lists: tuple[Path, ...] = ()) -> list[Path]:
    path = _existing(text, base) or locate(text, base)
    if text == IN_MEMORY:
        raise InputError(f"input.{key} was given in memory to the run that is being repeated: give it again")
    if not text.strip():
        raise InputError(f"{key}: a path is empty")
    if os.path.lexists(path):
        if path.is_dir():
            return _images_in(path, key)
        return [path]
    if text.startswith("@"):
        listing = locate(text[1:], base)
        if listing in lists:
            raise InputError(f"{listing}: the list includes itself")
        return _listed(listing, key, (*lists, listing))
    if not re.search(r"[*?[]", text):
        return [path]
    matches = sorted(glob.glob(os.path.expanduser(text), root_dir=base, recursive=True))  # noqa: PTH111, PTH207
    if not matches:
        hint = ". An extension is chosen with instrument.image" * bool(re.search(r"\.\w+\[\w+\]$", text))
        raise InputError(f"{key}: no file matches {path}{hint}")
    return [locate(match, base) for match in matches]


def _listed(listing: Path, key: str, lists: tuple[Path, ...]) -> list[Path]:
    lines = [line for line in read_text(listing).splitlines() if line.strip()]
    paths, missing = list[Path](), 0
    for name in (_uncommented(line, listing.parent) for line in lines[: MOST_FRAMES * (len(lines) <= MOST_FRAMES)]):
        paths += expand(name, key, listing.parent, lists) if name else []
        missing += bool(name) and not os.path.lexists(paths[-1])
        if missing == len(paths) == _MOST_MISSING:
            raise InputError(f"{key}: none of the first {missing:,} files of {listing} exists, such as {paths[0]}")
        if len(paths) > MOST_FRAMES:
            break
    if max(len(lines), len(paths)) > MOST_FRAMES:
        raise InputError(f"{key}: the list {listing} names over {MOST_FRAMES:,} files, which is the limit for a run")
    if not paths:
        raise InputError(f"{key}: the list {listing} names no file")
    return paths


def _images_in(folder: Path, key: str) -> list[Path]:
    """Those at its top or, if there are none, those in the folders below, as archives lay a download out."""
    found: list[Path] = []
    for place, folders, names in os.walk(folder):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        if Path(place) == folder or "result.json" not in names:
            found += [Path(place, name) for name in sorted(names) if _IMAGE.fullmatch(name)]
        if (found and Path(place) == folder) or len(found) > MOST_FRAMES:
            break
    if not found:
        raise InputError(f"{key}: the directory {folder} holds no FITS file (.fits, .fit, .fts, .img or .fz)")
    return found


def _existing(text: str, base: Path) -> Path | None:
    """macOS and Linux tools store an accent in different ways, and a C locale knows none, so each way is tried."""
    forms = (text, *(unicodedata.normalize(form, text) for form in ("NFC", "NFD")))
    spellings = dict.fromkeys([text, *(os.fsdecode(form.encode("utf-8", "surrogateescape")) for form in forms)])
    return next(filter(os.path.lexists, (locate(spelling, base) for spelling in spellings)), None)


def _uncommented(line: str, base: Path) -> str:
    name = line.strip()
    if name.startswith("#"):
        return ""
    if not _existing(name, base):
        # A name may hold " #" too: the longest beginning that is a file is the name.
        starts = [name[: mark.start()].strip() for mark in re.finditer(r"\s#", name)]
        found = (start for start in reversed(starts) if _existing(_unquoted(start), base))
        name = next(found, starts[0] if starts and name == _unquoted(name) else name)
    return _unquoted(name)


def _unquoted(name: str) -> str:
    return name[1:-1] if len(name) > 1 and name[0] == name[-1] and name[0] in "'\"" else name
