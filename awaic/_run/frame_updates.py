"""The updates of the frame phase: checked, stored as a checkpoint can hold them, and laid on the frames.

They are always applied from their stored form, so that a resumed run has the same bits as one that never stopped.
"""

import base64
import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, BinaryIO

import numpy as np
from astropy.wcs import WCS

from awaic._config.configuration import Choice
from awaic._engine.workspace import Folder
from awaic._model import wcs_cards
from awaic._model.frame import Frame
from awaic._model.geometry import Geometry
from awaic._model.grid import whole
from awaic._model.planes import RawPlane
from awaic._model.prf import PRF, AnalyticProfile, ImageProfile, Profile
from awaic._model.stack import Stack
from awaic._model.stars import STARS, catalogue_of
from awaic._model.updates import FrameUpdate, FrameUpdates
from awaic._plan.frame_table import STANDARD_COLUMNS
from awaic._run.steps import State

_ARRAYS = "updates.bytes"
_SAMPLES_PER_PIXEL = 8


def store(choice: Choice, found: Any, stack: Stack, folder: Folder) -> State:
    if not isinstance(found, FrameUpdates):
        raise choice.broke(f"returned {type(found).__name__}, not FrameUpdates")
    names = {frame.name for frame in stack}
    state: State = {"frames": {}, "prfs": {}}
    with (folder.path / _ARRAYS).open("wb") as file:
        for name, update in found.frames.items() if isinstance(found.frames, Mapping) else found.frames:
            if name not in names:
                raise choice.broke(f"updated {name!r}, which is not in the stack")
            if not isinstance(update, FrameUpdate):
                raise choice.broke(f"gave {type(update).__name__} for {name}, not a FrameUpdate")
            try:
                stored = _stored(update, file, state["prfs"])
            except (TypeError, ValueError) as error:
                raise choice.broke(f"gave an update for {name} that cannot be used: {error}") from error
            earlier = state["frames"].get(name, {"columns": {}})
            state["frames"][name] = earlier | stored | {"columns": earlier["columns"] | stored["columns"]}
    return state


def checked_columns(columns: Mapping[str, Any]) -> dict[str, float]:
    for key in columns:
        if not (isinstance(key, str) and key.isidentifier()) or key in STANDARD_COLUMNS:
            raise ValueError(f"{key!r} cannot be a new column of the table of frames")
    return {key: float(value) for key, value in columns.items()}


def _stored(update: FrameUpdate, file: BinaryIO, prfs: dict[str, Any]) -> dict[str, Any]:
    stored: dict[str, Any] = {"columns": checked_columns(update.columns)}
    if update.wcs is not None:
        if not (isinstance(update.wcs, WCS) and update.wcs.has_celestial):
            raise TypeError("its wcs is no celestial astropy.wcs.WCS")
        stored["wcs"] = base64.b64encode(wcs_cards.pack_wcs(update.wcs)).decode()
    if update.prf is not None:
        if not isinstance(update.prf, PRF):
            raise TypeError("its prf is no PRF")
        stored["prf"] = update.prf.key
        if update.prf.key not in prfs:
            prfs[update.prf.key] = [[_profile(each, file) for each in update.prf.profiles], update.prf.centers]
    if update.stars is not None:
        stars = catalogue_of(update.stars)
        stored["stars"] = [file.tell(), len(stars)]
        file.write(stars[np.argsort(-stars["flux"], kind="stable")].tobytes())
    if update.weight is not None:
        if not 0 < update.weight < math.inf:
            raise ValueError(f"a weight must be positive, not {update.weight}; `dropped` leaves a frame out")
        stored["weight"] = float(update.weight)
    if update.saturation is not None:
        stored["saturation"] = float(update.saturation)
    return stored | ({"dropped": str(update.dropped)} if update.dropped else {})


def _profile(profile: Profile, file: BinaryIO) -> dict[str, Any]:
    if isinstance(profile, AnalyticProfile):
        return asdict(profile)
    if isinstance(profile, ImageProfile):
        image, facts = (
            profile.plane.read(whole(profile.plane.shape)),
            (profile.oversampling, profile.center, profile.cut),
        )
    else:
        density = int(np.clip(300 / profile.radius, 2, _SAMPLES_PER_PIXEL))
        reach = math.ceil(profile.radius * density)
        offsets = np.arange(-reach, reach + 1) / density
        image, facts = profile.sample(offsets, offsets), ((density,) * 2, (reach, reach), math.inf)
    offset = file.tell()
    file.write(np.asarray(image, "<f4").tobytes())
    return {"offset": offset, "size": image.shape, "facts": facts}


def apply(stack: Stack, state: State, folder: Folder, leaves_the_sky: bool) -> tuple[list[Frame], dict[str, str]]:
    """The frames that changed, and the reason for each that was dropped."""
    path = folder.path / _ARRAYS

    def profile(stored: dict[str, Any]) -> Profile:
        if "offset" not in stored:
            return AnalyticProfile(stored["shape"], tuple(stored["fwhm"]), stored["beta"], stored["radius"])
        ratio, center, cut = stored["facts"]
        return ImageProfile(
            RawPlane(path, stored["offset"], tuple(stored["size"]), "<f4"), tuple(ratio), tuple(center), cut
        )

    prfs = {
        key: PRF(tuple(map(profile, profiles)), key, tuple(map(tuple, centers)))
        for key, (profiles, centers) in state["prfs"].items()
    }
    changed, dropped = [], {}
    for frame in stack:
        if (stored := state["frames"].get(frame.name)) is None:
            continue
        changes: dict[str, Any] = {"columns": {**frame.columns, **stored["columns"]}}
        if "wcs" in stored:
            changes["geometry"] = Geometry(wcs_cards.unpack_wcs(base64.b64decode(stored["wcs"])), frame.shape)
            changes["sidereal"] = (frame.sidereal or frame.geometry) if leaves_the_sky else None
        if "prf" in stored:
            changes["prf"] = prfs[stored["prf"]]
        if "stars" in stored:
            changes["stars"] = RawPlane(path, stored["stars"][0], (stored["stars"][1], STARS.itemsize), "u1")
        if "dropped" in stored:
            dropped[frame.name] = stored["dropped"]
        changes["weight"] = frame.weight * stored.get("weight", 1.0)
        changes["saturation"] = stored.get("saturation", frame.saturation)
        changed.append(replace(frame, **changes))
    return changed, dropped
