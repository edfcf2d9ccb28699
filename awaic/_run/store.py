"""A `Result` as a directory of files, and back."""

import json
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import tomli_w

from awaic._engine.executors import Executor
from awaic._errors import InputError
from awaic._io.descriptions import cards_from, describe_grid, describe_image, grid_from, image_from
from awaic._io.directory import MANIFEST, RECORD, OutputDirectory, digest_of, flush_to_disk, is_plain
from awaic._io.fitsfile import FitsFile, naming
from awaic._io.fitswriter import write_image
from awaic._io.json_ecsv import json_value, table_text, text_table
from awaic._model.grid import Grid
from awaic._model.planes import Plane, RawPlane
from awaic._version import FORMAT_VERSION, __version__

if TYPE_CHECKING:
    from awaic._run.result import Result

_RECORD_BESIDE_USERS = "stages-as-run.toml"
_WRITERS = 4


def save(
    result: "Result", directory: OutputDirectory, threads: Executor, ready: Callable[[], None]
) -> dict[str, Plane]:
    """Write every product, then call `ready` and publish them together. Returns planes over the written images."""
    documents, digest = dict(result.documents), None
    if record := documents.pop(RECORD, None):
        record = _moved(record, result._home, directory.path)
        documents[_RECORD_BESIDE_USERS if directory.has_users_options() else RECORD] = record
        digest = digest_of(record.encode("utf-8", "backslashreplace"))
    texts = {f"{name}.ecsv": table_text(table) for name, table in result.tables.items()} | documents
    names = [*(f"{name}.fits" for name in result.images), *texts, *result.pictures, MANIFEST]
    directory.check(names)
    manifest = _manifest(result, list(documents), names) | {"record_sha256": digest}
    texts[MANIFEST] = json.dumps(manifest, indent=1, allow_nan=False) + "\n"
    with directory.staging() as staged:
        for folder in {(staged / name).parent for name in names}:
            folder.mkdir(parents=True, exist_ok=True)
        tasks = [(result, name, staged / f"{name}.fits") for name in result.images]
        planes = list(threads.map(_write, tasks, _WRITERS))
        for name, text in texts.items():
            (staged / name).write_text(text, "utf-8", errors="backslashreplace", newline="")
        for name, content in result.pictures.items():
            (staged / name).write_bytes(content)
        ready()
        directory.publish(staged, names)
    result.files = [directory.path / name for name in names]
    return {
        name: replace(plane, path=directory.path / f"{name}.fits").pinned()
        for name, plane in zip(result.images, planes, strict=True)
    }


def publish(result: "Result", directory: OutputDirectory, threads: Executor, ready: Callable[[], None]) -> None:
    """`save`, after which the result reads its images from their files."""
    planes = save(result, directory, threads, ready)
    result.images = {name: replace(image, pixels=planes[name]) for name, image in result.images.items()}


def _moved(record: str, home: Path | None, directory: Path) -> str:
    """The record for another directory. It names inputs that lay in its own by relative paths."""
    if home in (None, directory):
        return record
    start = tomli_w.dumps({"path": f"{home}/"}).partition("= ")[2].rstrip().removesuffix('"')
    return re.sub(r'(?m)^( +)"\./', lambda match: match[1] + start, record)


def _write(result: "Result", name: str, path: Path) -> RawPlane:
    plane = write_image(path, result.images[name].pixels, result.header(name))
    flush_to_disk(path)
    return plane


def _manifest(result: "Result", documents: list[str], files: list[str]) -> dict[str, Any]:
    return json_value(
        {
            "format_version": FORMAT_VERSION,
            "software": f"awaic {__version__}",
            "files": files,
            "grid": describe_grid(result.grid),
            "cards": result.cards,
            "images": {name: describe_image(image) for name, image in result.images.items()},
            "tables": list(result.tables),
            "documents": documents,
            "pictures": list(result.pictures),
            "groups": list(result.groups),
            "metrics": result.metrics,
            "notes": result.notes,
            "warnings": result.warnings,
            "timings": result.timings,
        }
    )


def load(directory: Path, new: Callable[[Grid], "Result"]) -> "Result":
    path = directory / MANIFEST
    try:
        manifest = json.loads(path.read_bytes())
        if manifest["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path}: {manifest['software']} wrote it, in a newer format; upgrade awaic")
        pictures, groups = manifest.get("pictures", []), manifest.get("groups", [])
        if not all(
            map(is_plain, [*manifest["images"], *manifest["tables"], *manifest["documents"], *pictures, *groups])
        ):
            raise ValueError("it names a file outside the directory")
        result = new(grid_from(manifest["grid"]))
        for name, described in manifest["images"].items():
            with naming(str(directory / f"{name}.fits")), FitsFile(directory / f"{name}.fits") as file:
                result.images[name] = image_from(described, _pinned(file.plane()))
        result.tables = {name: text_table(_text(directory / f"{name}.ecsv")) for name in manifest["tables"]}
        result.documents = {name: _text(directory / name) for name in manifest["documents"]}
        if _RECORD_BESIDE_USERS in result.documents:
            result.documents[RECORD] = result.documents.pop(_RECORD_BESIDE_USERS)
        result.pictures = {name: (directory / name).read_bytes() for name in pictures}
        result.groups = {name: load(directory / name, new) for name in groups}
        result._home = directory
        result.cards = cards_from(manifest["cards"])
        result.metrics, result.timings = manifest["metrics"], manifest["timings"]
        result.notes, result.warnings = manifest["notes"], manifest["warnings"]
        result.files = [directory / name for name in manifest["files"]]
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be read ({error.strerror}); is this awaic's output?") from error
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: it is damaged, or a table beside it is ({error})") from error
    return result


def _pinned(plane: Plane) -> Plane:
    return plane.pinned() if isinstance(plane, RawPlane) else plane


def _text(path: Path) -> str:
    return path.read_bytes().decode()
