"""SCAMP's .head files: text headers beside the images, whose cards hold over the images' own."""

import os
import re
from pathlib import Path

from awaic._config.text import read_text


def head_beside(path: Path) -> Path | None:
    stems = (re.sub(r"(?i)\.(fits?|fts)(\.\w{2,3})?$", "", path.name), path.stem)
    names = (f"{path.parent}{os.sep}{stem}.head" for stem in stems)
    return next((Path(name) for name in names if os.access(name, os.F_OK)), None)


def read_head(path: Path) -> list[list[str]]:
    """The cards for each image of the file. Each image's end with END."""
    blocks: list[list[str]] = [[]]
    text = read_text(path)
    lines = text.splitlines() if "\n" in text.strip() else re.findall(".{1,80}", text)
    for line in lines:
        if line.strip() == "END":
            blocks.append([])
        elif match := re.match(r"\s*([\w-]{1,8})\s*=\s*(.*)", line):
            blocks[-1].append(f"{match[1].upper():<8}= {match[2]}".encode("ascii", "replace").decode().ljust(80)[:80])
    return blocks if blocks[-1] else blocks[:-1]
