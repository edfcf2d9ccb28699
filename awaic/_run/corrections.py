"""What the stages between the lay-out and the co-add return: checked, stored, and then laid on the frames."""

from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import replace
from itertools import starmap
from pathlib import Path
from typing import Any

import numpy as np

from awaic._config.configuration import Choice
from awaic._engine.workspace import Folder
from awaic._model.frame import Frame
from awaic._model.products import Backgrounds, Outliers, Products, Scaling
from awaic._model.stack import Stack
from awaic._run.frame_updates import checked_columns
from awaic._run.pixel_lists import read_lists, write_lists
from awaic._run.steps import State

_FLAGGED, _REPAIRED = "flagged.int64", "repaired.int64"


def _scale(choice: Choice, value: Any, stack: Stack, folder: Folder) -> tuple[Products, State]:
    scaling = _expect(choice, value, Scaling, "factors", stack)
    factors = np.asarray(scaling.factors, float)
    if factors.ndim != 1 or not (np.isfinite(factors) & (factors > 0)).all():
        raise choice.broke("returned factors that are not all positive numbers")
    if any(len(values) != len(stack) for values in scaling.columns.values()):
        raise choice.broke("returned a column that has not one value for each frame")
    rows = [checked_columns({key: each[n] for key, each in scaling.columns.items()}) for n in range(len(stack))]
    return scaling.products, {"factors": factors, "zero_point": scaling.zero_point, "columns": rows}


def _apply_scale(stack: Stack, state: State, folder: Folder) -> list[Frame]:
    rows = zip(stack, state["factors"].tolist(), state.get("columns", [{}] * len(stack)), strict=True)
    return [
        replace(frame, scale=frame.scale * factor, zero_point=state["zero_point"], columns={**frame.columns, **more})
        for frame, factor, more in rows
    ]


def _match(choice: Choice, value: Any, stack: Stack, folder: Folder) -> tuple[Products, State]:
    found = _expect(choice, value, Backgrounds, "models", stack)
    models = [np.asarray(model, float) for model in found.models]
    if not all(model.ndim in (0, 2) and model.size and np.isfinite(model).all() for model in models):
        raise choice.broke("returned a background that is not a finite number or a finite two-dimensional array")
    shapes = np.array([model.shape or (1, 1) for model in models])
    nodes = np.concatenate([model.ravel() for model in models])
    return found.products, {"nodes": nodes, "shapes": shapes, "dropped": _dropped(choice, found.dropped, stack)}


def _apply_backgrounds(stack: Stack, state: State, folder: Folder) -> list[Frame]:
    models = np.split(state["nodes"], np.cumsum(state["shapes"].prod(axis=1))[:-1])
    triples = zip(stack, models, state["shapes"], strict=True)
    return [replace(frame, background=model.reshape(shape).copy()) for frame, model, shape in triples]


def _flag(choice: Choice, value: Any, stack: Stack, folder: Folder) -> tuple[Products, State]:
    found = _expect(choice, value, Outliers, "flagged", stack)
    state = {"counts": _store_indices(choice, found.flagged, stack, folder.path / _FLAGGED)}
    if len(found.repaired):
        _expect(choice, found, Outliers, "repaired", stack)
        state["repaired"] = _store_indices(choice, found.repaired, stack, folder.path / _REPAIRED)
    return found.products, {**state, "dropped": _dropped(choice, found.dropped, stack)}


def _store_indices(choice: Choice, lists: Sequence[np.ndarray], stack: Stack, path: Path) -> np.ndarray:
    def checked(number: int, frame: Frame) -> np.ndarray:
        given = np.asarray(lists[number])
        if given.size and (given.ndim != 1 or given.dtype.kind not in "iu"):
            raise choice.broke(f"returned {given.dtype} of shape {given.shape} for {frame.name}, not flat indices")
        indices = given.astype("<i8").ravel()
        indices = indices if (np.diff(indices) > 0).all() else np.unique(indices)
        if indices.size and not (indices[0] >= 0 and indices[-1] < frame.shape[0] * frame.shape[1]):
            raise choice.broke(f"flagged pixels outside {frame.name}")
        return indices

    return write_lists(starmap(checked, enumerate(stack)), path)


def _apply_flags(stack: Stack, state: State, folder: Folder) -> list[Frame]:
    flagged = read_lists(state["counts"], folder.path / _FLAGGED)
    repaired = read_lists(state.get("repaired", 0 * state["counts"]), folder.path / _REPAIRED)
    return [replace(frame, flagged=a, repaired=b) for frame, a, b in zip(stack, flagged, repaired, strict=True)]


def _expect(choice: Choice, value: Any, kind: type, field: str, stack: Stack) -> Any:
    if not isinstance(value, kind):
        raise choice.broke(f"returned {type(value).__name__}, not {kind.__name__}")
    items = getattr(value, field)
    if not isinstance(items, Sized) or len(items) != len(stack):
        raise choice.broke(
            f"returned {len(items) if isinstance(items, Sized) else 'no'} {field} for {len(stack)} frames"
        )
    return value


def _dropped(choice: Choice, dropped: Mapping[int, str], stack: Stack) -> list[tuple[int, str]]:
    if not all(position in range(len(stack)) for position in dropped):
        raise choice.broke("dropped a frame that is not in the stack")
    return [(int(position), str(reason)) for position, reason in dropped.items()]


Store = Callable[[Choice, Any, Stack, Folder], tuple[Products, State]]
Apply = Callable[[Stack, State, Folder], list[Frame]]

BY_RESULT: dict[str, tuple[Store, Apply]] = {
    "Scaling": (_scale, _apply_scale),
    "Backgrounds": (_match, _apply_backgrounds),
    "Outliers": (_flag, _apply_flags),
}
