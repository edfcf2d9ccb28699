"""The scratch directory of a run: images on disk, and checkpoints that a later run can resume from."""

import json
import re
import shutil
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from awaic._errors import InputError
from awaic._io.directory import flush_to_disk
from awaic._model.raster import Raster

CHECKPOINT_VERSION = 1
"""Version of everything that a stopped run leaves behind. Raise it only together with a migration."""

_PLAIN = "__plain__"


class Folder:
    """One stage's part of the scratch directory. Checkpoints are written only if `durable`."""

    def __init__(self, path: Path, durable: bool) -> None:
        self.path = path
        self.durable = durable
        path.mkdir(parents=True, exist_ok=True)

    def child(self, name: str) -> "Folder":
        return Folder(self.path / name, self.durable)

    def clear(self) -> None:
        shutil.rmtree(self.path)
        self.path.mkdir()

    def size(self) -> int:
        return sum(path.stat().st_size for path in self.path.rglob("*") if path.is_file())

    def raster(self, name: str, shape: tuple[int, int], dtype: str = "float32") -> Raster:
        if not re.fullmatch(r"[\w.+-]+", name):
            raise ValueError(f"a raster's name takes letters, digits and . _ + - only, not {name!r}")
        raster = Raster(self.path / f"{name}.raster", (int(shape[0]), int(shape[1])), np.dtype(dtype).name)
        with raster.path.open("ab") as file:
            file.truncate(shape[0] * shape[1] * np.dtype(dtype).itemsize)
        return raster

    def save(self, name: str, state: Mapping[str, Any]) -> None:
        """Store JSON values and arrays as one .npz file, after everything else here is safely on disk."""
        if not self.durable:
            return
        arrays = {key: value for key, value in state.items() if isinstance(value, np.ndarray)}
        values = {key: value for key, value in state.items() if key not in arrays}
        text = json.dumps({"version": CHECKPOINT_VERSION, "values": values}, default=_plain)
        if any(array.dtype.hasobject for array in arrays.values()):
            raise TypeError("a checkpoint cannot hold an array of objects")
        partial = self.path / f"{name}.partial"
        with partial.open("wb") as file:
            np.savez(file, **{_PLAIN: np.frombuffer(text.encode(), np.uint8), **arrays})  # type: ignore[arg-type]
        for path in self.path.iterdir():
            if path.is_file():
                flush_to_disk(path)
        partial.replace(self.path / f"{name}.npz")

    def load(self, name: str) -> dict[str, Any] | None:
        path = self.path / f"{name}.npz"
        if not path.exists():
            return None
        try:
            with np.load(path, allow_pickle=False) as stored:
                arrays = dict(stored)
            plain = json.loads(arrays.pop(_PLAIN).tobytes())
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{path}: the checkpoint is damaged ({error}); run again without --resume") from error
        if plain["version"] > CHECKPOINT_VERSION:
            raise InputError(f"{path}: a newer awaic wrote this checkpoint (format {plain['version']}); upgrade")
        return {**plain["values"], **arrays}


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"a checkpoint holds JSON values and arrays, not {type(value).__name__}")
