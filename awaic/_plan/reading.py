"""From sources to frames: every file is tried, and all that is wrong is told at once."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from awaic._config.configuration import Choice, Configuration
from awaic._config.declaration import fields_of
from awaic._config.registry import describe
from awaic._engine import forks, progress
from awaic._errors import AwaicError, InputError, listing
from awaic._io.fitsfile import MOST_FRAMES, FitsFile, naming, plain_name
from awaic._io.sources import Source, gather
from awaic._model import units
from awaic._model.frame import ALL_BITS, Frame
from awaic._model.geometry import Geometry
from awaic._model.planes import ArrayPlane, Plane

log = logging.getLogger("awaic")

_MOST_LISTED = 50
_OTHER_INPUTS = ("uncertainties", "masks", "prf")
_NOT_SIGMA = re.compile(r"(?i)(?<![a-z])(weight|wht|wgt|ivar|invvar|var|variance)(?![a-z])")


@dataclass(eq=False)
class Entry:
    """One source, and what came of it."""

    source: Source
    frames: list[Frame] = field(default_factory=list)
    problem: str = ""
    repeated: bool = False
    taken_for: str = ""
    """What it is, if it gives no frame."""

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Note a fault of the file instead of raising it."""
        try:
            yield
        except InputError as error:
            self.problem = str(error).removeprefix(f"{self.source.label}: ")


@dataclass
class Intake:
    """The frames of a run as they were read, and the account of those that were not."""

    entries: list[Entry]
    sidecars: dict[str, list[Source]]
    """The uncertainties and masks that the user gave, in the order of `entries`."""
    idle: list[Entry] = field(default_factory=list)
    """The sources that gave no frame, and no fault."""
    complaints: list[str] = field(default_factory=list)
    """Faults that leaving out a file would not mend."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def frames(self) -> list[Frame]:
        return [frame for entry in self.entries if not entry.problem for frame in entry.frames]

    def settle(self, skip_bad: bool) -> None:
        """Refuse the run if anything is wrong that may not be skipped."""
        causes: dict[str, list[str]] = {}
        for entry in self.entries:
            if entry.problem:
                causes.setdefault(entry.problem.replace(Path(entry.source.label).name, "\0"), []).append(
                    entry.source.label
                )
        bad = [
            f"  {listing(files, 3)}{f' ({len(files):,} files)' * (len(files) > 3)}: "
            + cause.replace("\0", Path(files[0]).name)
            for cause, files in causes.items()
        ]
        count = sum(map(len, causes.values()))
        if not self.complaints and not (bad and (not skip_bad or not self.frames)):
            return
        lines = list(self.complaints)
        if bad:
            rest = [f"  and {len(bad) - _MOST_LISTED} more causes; `awaic inspect` lists them all"] * (
                len(bad) > _MOST_LISTED
            )
            advice = ["--skip-bad (input.skip_bad) leaves such files out."] * bool(self.frames and not skip_bad)
            lines += [f"{count} of {len(self.entries)} inputs cannot be used:", *bad[:_MOST_LISTED], *rest, *advice]
        raise InputError("\n".join(lines))


def read_headers(config: Configuration, processes: int = 1) -> Intake:
    """Find the frames, without touching their pixels."""
    sources = gather(config.input.frames, "frames", config.base("input", "frames"))
    if not sources:
        raise InputError("no frames were given: name FITS files on the command line, or set input.frames")
    given = {key: gather(getattr(config.input, key), key, config.base("input", key)) for key in _OTHER_INPUTS}
    entries = [Entry(source) for source in sources]
    _mark_repeats(entries)
    # A glob for the frames may also catch the files that the other keys name.
    taken = {source.identity for others in given.values() for source in others if source.path}
    taken = set() if taken >= {source.identity for source in sources} else taken
    names = frozenset(plain_name(source.path.name) for source in sources if source.path)
    remarks: dict[str, list[str]] = {}
    wanted = [entry for entry in entries if not entry.repeated and not (taken and entry.source.identity in taken)]
    tasks = [(entry.source, config, names) for entry in wanted]
    with closing(forks.start_of(_attempted, tasks, processes)) as early:
        for done, (entry, task) in enumerate(zip(wanted, tasks, strict=True), 1):
            entry.frames, entry.taken_for, entry.problem, said = next(early, None) or _attempted(*task)
            for remark, name in said.items():
                remarks.setdefault(remark, []).append(name)
            progress.report("Reading headers", done, len(wanted))
    intake = Intake([entry for entry in entries if entry.frames or entry.problem], {})
    if not intake.entries:
        found = listing((f"{e.source.label}{f' is {e.taken_for}' * bool(e.taken_for)}" for e in entries), 4)
        raise InputError(f"no frames: every file is a sidecar or a by-product, such as an uncertainty map ({found})")
    intake.warnings += [f"{listing(files, 3)}: {remark}" for remark, files in remarks.items()]
    told_kind = "uncertainty_kind" in config.settings.sections["instrument"]
    for key, attach in (("uncertainties", partial(_with_uncertainty, told_kind)), ("masks", _with_mask)):
        _pair(intake, entries, key, given[key], attach)
    for entry in intake.entries:
        with entry.attempt():
            entry.frames = [_checked(frame, config.input.fatal_bits) for frame in entry.frames]
    intake.warnings += _doubts(intake, config)
    prf_folders = {source.path.parent for source in given["prf"] if source.path}
    for entry in intake.entries:
        if "no celestial WCS" in entry.problem and entry.source.path and entry.source.path.parent in prf_folders:
            entry.problem += ". If it is a PRF, put the glob after --prf in quotes"
    intake.notes += _passed_over(entries, taken)
    intake.idle = [entry for entry in entries if not (entry.frames or entry.problem)]
    if heads := [frame for frame in intake.frames if frame.files and frame.files[-1].endswith(".head")]:
        intake.notes.append(f"{len(heads)} frames have the cards of the .head files beside them.")
    if len(intake.frames) > MOST_FRAMES:
        raise InputError(f"the files hold {len(intake.frames):,} frames, and the limit for a run is {MOST_FRAMES:,}")
    _name_uniquely(intake.entries)
    return intake


def _doubts(intake: Intake, config: Configuration) -> Iterator[str]:
    """Options that came to nothing on these files, or that seem to be missing."""
    frames, told = intake.frames, config.settings.sections["instrument"].keys()
    if config.input.fatal_bits is not None and all(f.mask is None or _is_boolean(f.mask) for f in frames):
        yield "input.fatal_bits has no effect: no frame has a mask of bits."
    if all(frame.uncertainty is None for frame in frames):
        if "uncertainty_kind" in told:
            yield "instrument.uncertainty_kind has no effect: no frame has uncertainties."
        if told & {"gain", "read_noise"} and config.input.noise not in ("gain", "auto"):
            yield 'instrument.gain and read_noise make uncertainties only with input.noise = "gain".'
    given = zip(intake.entries, intake.sidecars.get("uncertainties", ()), strict=False)
    as_sigma = (source for entry, source in given if any(f.uncertainty_kind == "sigma" for f in entry.frames))
    if "uncertainty_kind" not in told and (odd := [s.label for s in as_sigma if _NOT_SIGMA.search(Path(s.label).name)]):
        yield (
            f"input.uncertainties were read as 1-sigma, but are named like weights or variances ({listing(odd, 2)}). "
            "If they are, set instrument.uncertainty_kind."
        )


def _mark_repeats(entries: list[Entry]) -> None:
    """A file counts once, through any link, and so does a file beside its compressed copy."""
    seen: set[Any] = set()
    for entry in entries:
        path = entry.source.path
        marks = {entry.source.identity, *([(path.parent, plain_name(path.name))] if path and path.exists() else [])}
        entry.repeated = not seen.isdisjoint(marks)
        seen |= marks


def _passed_over(entries: list[Entry], taken: set[Any]) -> Iterator[str]:
    """Account for the files that gave no frame, so that none is left out in silence."""
    used = {name for entry in entries for frame in entry.frames for name in frame.files}
    idle = [entry for entry in entries if not (entry.frames or entry.problem or entry.source.label in used)]
    if repeated := [entry.source.label for entry in entries if entry.repeated]:
        yield f"Named more than once, and counted once: {listing((Path(name).name for name in repeated), 3)}."
    unused = [entry.source for entry in idle if not entry.repeated and entry.source.identity not in taken]
    if unused:
        names = listing((Path(source.label).name for source in unused), 3)
        yield f"Not used, being by-products, other forms of the frames, or sidecars of none of them: {names}."


def _attempted(
    source: Source, config: Configuration, names: frozenset[str]
) -> tuple[list[Frame], str, str, dict[str, str]]:
    entry, remarks = Entry(source), dict[str, str]()
    with entry.attempt():
        entry.frames, entry.taken_for = _read(source, config, names, remarks)
    return entry.frames, entry.taken_for, entry.problem, remarks


def _read(
    source: Source, config: Configuration, names: frozenset[str], remarks: dict[str, str]
) -> tuple[list[Frame], str]:
    with source.open() as file:
        file.inputs = names
        choice = _profile_for(file, config)
        try:
            frames = list(choice.plugin.frames(file))
        except AwaicError:
            raise
        except Exception as error:  # a faulty header trips astropy up in many ways
            raise InputError(f"{choice.offer} could not read it ({describe(error)})") from error
        for frame in frames:
            _require_frame(frame, choice)
            if not frame.geometry.solved and not config.may_solve:
                raise InputError(f'{file._why_unsolved}, or align it with astrometry.plugin = "stars"')
        if wanted := config.keywords:
            chips = (file.hdu_of(frame.geometry) for frame in frames)
            values = [{key: file.keyword(key, hdu=chip) for key in wanted} for chip in chips]
            frames = [replace(frame, keywords=own) for frame, own in zip(frames, values, strict=True)]
        files = tuple(str(each.path) for each in (file, *file._sidecars) if each.path)
        files += (str(file._head_path),) * bool(file._head_cards)
    remarks.update(dict.fromkeys(file._remarks, file.name))
    frames = [source.complete(frame, plane) for plane, frame in enumerate(frames)]
    return [replace(frame, profile=choice.offer.name, files=files) for frame in frames], file._passed_over


def _require_frame(frame: Any, choice: Choice) -> None:
    if not isinstance(frame, Frame) or not isinstance(frame.geometry, Geometry):
        raise choice.broke("returned something other than frames, each with a Geometry")
    for what, plane in (("data", frame.data), ("uncertainty", frame.uncertainty), ("mask", frame.mask)):
        if plane is None and what != "data":
            continue
        if plane is None or not (hasattr(plane, "read") and hasattr(plane, "shape")):
            raise choice.broke(f"gave {type(plane).__name__} as a frame's {what}, not a Plane such as ArrayPlane")
        path = getattr(plane, "path", None)
        place = f"in {Path(path).name}" if path and what != "data" else f"as read by {choice.offer}"
        _require_shape(plane, frame, f"its {what}, {place},")


def _profile_for(file: FitsFile, config: Configuration) -> Choice:
    if config.input.instrument != "auto":
        return config.profiles[0]
    for choice in config.profiles:
        try:
            detected = choice.plugin.detect(file)
        except InputError:
            raise
        except Exception as error:
            log.warning("%s: %s failed to look at it (%s)", file.name, choice.offer, describe(error))
            continue
        if detected:
            for key in config.settings.sections["instrument"].keys() - fields_of(type(choice.plugin)).keys():
                raise InputError(
                    f"{choice.offer} reads it, and has no option instrument.{key}; input.instrument chooses another"
                )
            return choice
    raise InputError("no instrument profile can read it")


def _pair(
    intake: Intake, named: list[Entry], key: str, given: list[Source], attach: Callable[[Frame, Plane, FitsFile], Frame]
) -> None:
    """Sidecars go by position: among all the files named, or among those that hold frames."""
    if not given:
        return
    owners = named if len(given) == len(named) else intake.entries
    if len(given) != len(owners):
        intake.complaints.append(
            f"input.{key} names {len(given)} files ({listing((each.label for each in given), 3)}), but there are "
            f"{len(owners)} files of frames: give one for each, in the same order."
        )
        return
    pairs = [(entry, source) for entry, source in zip(owners, given, strict=True) if entry.frames or entry.problem]
    intake.sidecars[key] = [source for _, source in pairs]
    for entry, source in pairs:
        if entry.problem:
            continue
        with entry.attempt(), naming(f"its sidecar {source.label}"), source.open() as file:
            planes = [plane for index in file.images() for plane in file.planes(index)]
            if len(planes) != len(entry.frames):
                raise InputError(f"it holds {len(planes)} images for {len(entry.frames)} frames")
            for frame, plane in zip(entry.frames, planes, strict=True):
                _require_shape(plane, frame, "it")
            entry.frames = [
                replace(attach(frame, plane, file), files=frame.files + (source.label,) * bool(source.path))
                for frame, plane in zip(entry.frames, planes, strict=True)
            ]


def _with_uncertainty(told_kind: bool, frame: Frame, plane: Plane, file: FitsFile) -> Frame:
    """It is sigma, unless the profile was told otherwise or had found this very file."""
    kind = frame.uncertainty_kind if told_kind or str(file.path) in frame.files else "sigma"
    unit = file.keyword("BUNIT")
    if kind == "sigma" and unit and frame.unit and abs((units.conversion(str(unit), frame.unit) or 1) - 1) > 1e-9:
        raise InputError(f"it is in {unit}, and the image in {frame.unit}; give both in one unit")
    return replace(frame, uncertainty=plane, uncertainty_kind=kind)


def _with_mask(frame: Frame, plane: Plane, _: FitsFile) -> Frame:
    if _is_boolean(frame.mask):
        raise InputError("the frame has a mask of its own")
    return replace(frame, mask=plane)


def _is_boolean(plane: Plane | None) -> bool:
    return isinstance(plane, ArrayPlane) and plane.array.dtype == bool


def _require_shape(plane: Plane, frame: Frame, what: str) -> None:
    if tuple(plane.shape) != frame.shape:
        theirs, ours = (" x ".join(map(str, shape[::-1])) for shape in (plane.shape, frame.shape))
        raise InputError(f"{what} has another shape, {theirs}, than the image, {ours}")


def _checked(frame: Frame, fatal_bits: int | None) -> Frame:
    if units.is_logarithmic(frame.unit):
        raise InputError(f"its unit, {frame.unit!r}, is logarithmic; convert it to fluxes, or set instrument.unit")
    if _is_boolean(frame.mask):
        return replace(frame, fatal_bits=ALL_BITS, saturation_bits=0)
    if fatal_bits is None and frame.fatal_bits is None and frame.mask is not None:
        raise InputError(f"the {frame.profile} profile does not know which mask bits are fatal: set input.fatal_bits")
    return frame if fatal_bits is None else replace(frame, fatal_bits=fatal_bits)


def _name_uniquely(entries: list[Entry]) -> None:
    """Files of one name in different directories get their directory's name in front."""
    counts = Counter(frame.name for entry in entries for frame in entry.frames)
    taken: Counter[str] = Counter()
    for entry in entries:
        for index, frame in enumerate(entry.frames):
            name, path = frame.name, entry.source.path
            if counts[name] > 1 and path:
                name = f"{path.parent.name}-{name}"
            taken[name] += 1
            entry.frames[index] = replace(frame, name=name if taken[name] == 1 else f"{taken[name]}-{name}")
