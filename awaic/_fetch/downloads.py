"""One frame's files, from the server into the folder: all of them whole, or none."""

import io
import math
from dataclasses import dataclass
from pathlib import Path

from astropy.io import fits

from awaic._errors import AwaicError
from awaic._fetch.client import Client, NoOverlapError, RefusedError
from awaic._io.directory import flush_to_disk
from awaic._model.archives import RemoteFrame

FETCHED, SKIPPED, FAILED, WANTED = "fetched", "skipped", "failed", "wanted"


@dataclass(frozen=True)
class Outcome:
    status: str
    reason: str = ""


def download(client: Client, frame: RemoteFrame, folder: Path) -> Outcome:
    (image, address), *sidecars = frame.files.items()
    try:
        body, shape = client.get(address, {}, _whole_fits)
    except NoOverlapError:
        return Outcome(SKIPPED, "the cutout does not overlap it")
    except AwaicError as error:
        return Outcome(SKIPPED if isinstance(error, RefusedError) else FAILED, str(error))
    bodies, lacking = {}, []
    for name, url in sidecars:
        try:
            bodies[name] = client.get(url, {}, lambda reply: _whole_fits(reply, shape))[0]
        except RefusedError:
            lacking.append(name)
        except AwaicError as error:
            return Outcome(FAILED, str(error))
    # The image goes last: once it is there, so is the rest.
    for name, content in {**bodies, image: body}.items():
        write_whole(folder / name, content)
    return Outcome(FETCHED, f"the archive has no {' or '.join(lacking)}" if lacking else "")


def is_here(frame: RemoteFrame, folder: Path, lacking: str) -> bool:
    """Whether an earlier fetch left it whole, but for the files that `lacking` names."""
    try:
        return len({_whole_fits((folder / name).read_bytes())[1] for name in frame.files if name not in lacking}) == 1
    except (OSError, ValueError):
        return False


def write_whole(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{path.name}.partial")
    partial.unlink(missing_ok=True)
    partial.write_bytes(content)
    flush_to_disk(partial)
    partial.replace(path)


def _whole_fits(body: bytes, wanted: tuple[int, ...] | None = None) -> tuple[bytes, tuple[int, ...]]:
    """The reply and the shape of its first image, if all its headers can be read and all their data are there."""
    if not body.startswith(b"SIMPLE  ="):
        raise ValueError("the reply is not a FITS file")
    file, shapes = io.BytesIO(body), []
    while body.startswith((b"SIMPLE  =", b"XTENSION="), file.tell()):
        try:
            header = fits.Header.fromfile(file)
            axes = [int(header[f"NAXIS{axis + 1}"]) for axis in range(header["NAXIS"])]
            size = abs(header["BITPIX"]) // 8 * (math.prod(axes) * bool(axes) + header.get("PCOUNT", 0))
        except Exception as error:
            raise ValueError(f"the reply's FITS header is damaged ({error})") from None
        if not 0 <= size <= len(body) - file.tell():
            raise ValueError("the reply ends before its pixels do")
        file.seek(-(-size // 2880) * 2880, io.SEEK_CUR)
        shapes += [tuple(axes)] * bool(size)
    if not shapes or body[file.tell() :].strip(b"\0 "):
        raise ValueError("the reply holds no image, or something after it")
    if wanted and shapes[0] != wanted:
        raise ValueError(f"the sidecar has the shape {shapes[0]}, and its image {wanted}")
    return body, shapes[0]
