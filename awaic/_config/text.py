"""Reading the text files that users write, whichever editor saved them."""

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from awaic._errors import InputError

MOST_BYTES = 20_000_000


def read_text(path: Path) -> str:
    """The text, without a byte-order mark and with plain line ends."""
    try:
        with path.open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from error
    if len(raw) > MOST_BYTES:
        raise InputError(f"{path}: it is over {MOST_BYTES // 10**6} MB, which is the limit for a text file")
    encoding = _encoding_of(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not UTF-8 text; save the file as UTF-8") from error
    if "\0" in text:
        raise InputError(f"{path}: it is not a text file")
    # Files that were joined have a mark in the middle, and DOS tools end theirs with Ctrl-Z.
    return text.replace("\ufeff", "").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: it is not valid TOML: its values are nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: it is not valid TOML: {error}{_advice(text, str(error))}") from error


def _advice(text: str, complaint: str) -> str:
    """For the faults that cannot be seen, or that a pasted line or a Windows path brings."""
    place = re.search(r"line (\d+), column (\d+)", complaint)
    if not place:
        return ""
    line = text.split("\n")[int(place[1]) - 1]
    letter = line[int(place[2]) - 1 :][:1]
    if not letter.isascii():
        return f". There is a {unicodedata.name(letter, 'special character').lower()} there; retype it"
    return ". Put a path with backslashes in single quotes" * bool(re.search(r'"[^"]*\\', line))


def _encoding_of(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, UTF-16 shows in that every second byte of Latin text is zero.
    for encoding, high_bytes in (("utf-16-le", raw[1::2]), ("utf-16-be", raw[::2])):
        if len(raw) % 2 == 0 and high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    return "utf-8"
