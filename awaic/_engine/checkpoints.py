"""Resuming: the record of what a run was started with, and of the steps that it finished."""

import hashlib
import json
import logging
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from awaic._engine.workspace import Folder
from awaic._errors import AwaicError, InputError, listing
from awaic._io.descriptions import cards_from, describe_grid, describe_image, image_from
from awaic._io.json_ecsv import json_value, table_text, text_table
from awaic._model.frame import Frame
from awaic._model.grid import Grid
from awaic._model.planes import ArrayPlane
from awaic._model.products import Products
from awaic._model.raster import Raster, strips

log = logging.getLogger("awaic")

_START, _DONE = "start", "done"


def fingerprint(options: dict[str, dict[str, Any]], files: Iterable[Path], frames: Iterable[Frame]) -> dict[str, Any]:
    """What must be the same for a run to go on from another's checkpoints."""
    statuses = {str(path): path.stat() for path in files if path.exists()}
    inputs = {name: [status.st_size, status.st_mtime_ns] for name, status in statuses.items()}
    for frame in frames:
        digest = hashlib.sha256(frame.prf.key.encode() if frame.prf else b"")
        arrays = [plane for plane in (frame.data, frame.uncertainty, frame.mask) if isinstance(plane, ArrayPlane)]
        for plane in arrays:
            digest.update(frame.geometry._packed + repr((frame.zero_point, frame.unit)).encode())
            digest.update(np.ascontiguousarray(plane.array).data)
        inputs[f"frame {frame.name}"] = [digest.hexdigest()[:16]]  # type: ignore[list-item]
    flat = {f"{section}.{key}": value for section, keys in options.items() for key, value in keys.items()}
    return dict(json.loads(json.dumps({"options": flat, "inputs": inputs, "order": list(inputs), "grid": None})))


def is_from_first_release(steps: Path) -> bool:
    earlier = Folder(steps, True).load(_START) if steps.is_dir() else None
    return bool(earlier) and "astrometry.plugin" not in (earlier or {})["options"]


@contextmanager
def beginning(steps: Folder, started: dict[str, Any], defaults: dict[str, Any], resume: bool) -> Iterator[None]:
    """Go on from a stopped run's checkpoints if it is the same run, and else start afresh.

    Checkpoints that do not fit are only put aside while the block runs, so that a refusal in it loses nothing.
    `defaults` has the values of the options that the stopped run did not know.
    """
    try:
        earlier = steps.load(_START) if resume or is_resumable(steps.path) else None
        reasons = _differences(earlier, started, defaults) if earlier else []
    except InputError:
        if resume:
            raise
        earlier, reasons = None, ["they cannot be read"]
    if earlier and not reasons:
        log.info("Resuming the stopped run." if resume else "Resuming a stopped run, which was the same as this one.")
        yield
        return
    if resume and earlier:
        raise _refusal(steps, reasons)
    if resume:
        log.warning("There is no stopped run to resume: starting from the beginning.")
    aside = steps.path.with_name(f"{steps.path.name}-aside")
    shutil.rmtree(aside, ignore_errors=True)
    steps.path.rename(aside)
    steps.path.mkdir()
    steps.save(_START, started)
    try:
        yield
    except AwaicError:
        shutil.rmtree(steps.path)
        aside.rename(steps.path)
        raise
    finally:
        if reasons and aside.exists():
            done = listing(sorted({path.parent.name for path in aside.glob("*/*.npz")}))
            log.warning("Discarding the checkpoints of a stopped run (%s), because %s.", done, "; ".join(reasons))
        shutil.rmtree(aside, ignore_errors=True)


def fix_grid(steps: Folder, grid: Grid) -> None:
    """Note the grid once it is laid out. A resumed run must come to the same one."""
    started, described = steps.load(_START), json.loads(json.dumps(describe_grid(grid)))
    if started and started["grid"] is None:
        steps.save(_START, started | {"grid": described})
    elif started and started["grid"] != described:
        raise _refusal(steps, ["the grid changed"])


def is_resumable(steps: Path) -> bool:
    return any(steps.glob("*/*.npz"))


def _refusal(steps: Folder, reasons: list[str]) -> InputError:
    directory = steps.path.parents[1]
    return InputError(f"cannot resume the run in {directory}: {'; '.join(reasons)}. Without --resume it starts afresh.")


def _differences(earlier: dict[str, Any], now: dict[str, Any], defaults: dict[str, Any]) -> list[str]:
    before, after = ({**json.loads(json.dumps(defaults)), **each["options"]} for each in (earlier, now))
    reasons = [
        f"the option {key} was {_spelled(before.get(key))} and is now {_spelled(after.get(key))}"
        for key in sorted({*earlier["options"], *now["options"]})
        if before.get(key) != after.get(key)
    ]
    old, new = earlier["inputs"], now["inputs"]
    for how, names in (
        ("changed", sorted(key for key in new if key in old and old[key] != new[key])),
        ("are new", [key for key in new if key not in old]),
        ("are gone", [key for key in old if key not in new]),
    ):
        reasons += [f"these inputs {how}: {listing(names, 4)}"] * bool(names)
    if not reasons and earlier["order"] != now["order"]:
        reasons.append("the inputs are in another order")
    return reasons


def _spelled(value: Any) -> str:
    return f"{'not set' if value is None else value!r:.60}"


def finish(folder: Folder, products: Products, state: dict[str, Any]) -> None:
    """Record a finished step, and free the scratch images that are not among its products."""
    rasters = {name: _as_raster(folder, number, products, name) for number, name in enumerate(products.images)}
    if folder.durable:
        described = {
            "images": {
                name: [describe_image(products.images[name]), raster.path.name, raster.shape, raster.dtype]
                for name, raster in rasters.items()
            },
            "tables": {name: table_text(table) for name, table in products.tables.items()},
            "documents": products.documents,
            **json_value({key: getattr(products, key) for key in ("cards", "metrics", "notes", "warnings")}),
        }
        folder.save(_DONE, {**state, "products": described})
    kept = {raster.path for raster in rasters.values()}
    for path in set(folder.path.glob("*.raster")) - kept:
        path.unlink()


def _as_raster(folder: Folder, number: int, products: Products, name: str) -> Raster:
    """An image that lives elsewhere is copied, since it may be a view of scratch images that are about to go."""
    pixels = products.images[name].pixels
    if isinstance(pixels, Raster) and pixels.path.parent == folder.path:
        return pixels
    raster = folder.raster(f"product+{number}", pixels.shape, pixels.read((slice(0, 1), slice(0, 1))).dtype.name)
    for window, strip in strips(pixels):
        raster.write(window, strip)
    products.images[name] = replace(products.images[name], pixels=raster)
    return raster


def finished(folder: Folder) -> tuple[Products, dict[str, Any]] | None:
    """What `finish` recorded. For a step that is not finished, clear whatever no checkpoint vouches for."""
    state = folder.load(_DONE)
    if state is None:
        if not any(folder.path.glob("*.npz")):
            folder.clear()
        return None
    described = state.pop("products")
    images = {
        name: image_from(image, Raster(folder.path / file, (shape[0], shape[1]), dtype))
        for name, (image, file, shape, dtype) in described.pop("images").items()
    }
    tables = {name: text_table(text) for name, text in described.pop("tables").items()}
    return Products(images=images, tables=tables, cards=cards_from(described.pop("cards")), **described), state
