"""Everything before the long work: reading and checking the inputs, and choosing the grid."""

import logging
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from awaic._config.configuration import Configuration
from awaic._config.paths import locate
from awaic._config.stage_kinds import in_phase
from awaic._engine import progress
from awaic._engine.executors import Executor
from awaic._errors import InputError, listing
from awaic._io.sources import Source, gather
from awaic._model.frame import Frame
from awaic._model.grid import Grid
from awaic._model.stack import Stack
from awaic._model.units import is_known, is_surface_brightness
from awaic._plan import first_look, gridding, limits, prf_files
from awaic._plan.bands import by_band, harmonise
from awaic._plan.epochs import require_times
from awaic._plan.frame_table import FrameTable
from awaic._plan.impostors import impostors
from awaic._plan.reading import Intake, read_headers

log = logging.getLogger("awaic")

_MOST_AREA_ERROR = 0.01
_OUTSIDE = "it is outside the grid"


@dataclass
class Inputs:
    """The frames as they were read, with a first look at their pixels."""

    frames: list[Frame]
    """Those that are still in the run."""
    frame_table: FrameTable
    intake: Intake
    prfs: list[Source]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    has_given_prfs: bool = False

    def drop(self, reasons: Mapping[str, str]) -> None:
        self.frame_table.reasons.update(reasons)
        self.frames = [frame for frame in self.frames if frame.name not in reasons]

    def replace(self, frames: list[Frame]) -> None:
        """Put new forms of some frames in the place of the old."""
        self.frame_table.update(frames)
        self.frames = _replaced(self.frames, frames)


@dataclass
class Plan:
    """The frames of one co-add, laid out on its grid."""

    stack: Stack
    grid: Grid
    frame_table: FrameTable
    averaged: bool
    """Whether the values are taken as surface brightness."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def zero_point_shift(self) -> float:
        """Averaging values that are per pixel changes an aperture's sum, and so the zero point that goes with it."""
        if not self.averaged or is_surface_brightness(self.stack[0].unit):
            return 0.0
        return 5 * float(np.log10(self.stack.pixel_scale / self.grid.pixel_scale))


def input_files(config: Configuration, intake: Intake, prfs: list[Source]) -> Iterator[Path]:
    yield from (entry.source.path for entry in intake.entries if entry.source.path)
    yield from (Path(name) for frame in intake.frames for name in frame.files)
    yield from (source.path for source in prfs if source.path)
    if isinstance(config.grid.header, str | Path):
        yield locate(config.grid.header, config.base("grid", "header"))


def load_frames(config: Configuration, threads: Executor, spool: Path, intake: Intake | None = None) -> Inputs:
    """Unpacked copies of compressed files go in `spool`."""
    intake = intake or read_headers(config)
    prfs = gather(config.input.prf, "prf", config.base("input", "prf"))
    empty = _look_at_pixels(intake, config, threads, spool)
    intake.settle(config.input.skip_bad)
    inputs = Inputs(intake.frames, FrameTable(), intake, prfs, list(intake.notes), list(intake.warnings))
    inputs.frame_table.update(inputs.frames)
    solved = [frame for frame in inputs.frames if frame.geometry.solved]
    # Only a reference catalogue, or a plugin of another kind, can put unsolved frames on the sky.
    aligner = config.stages["astrometry"]
    stays_off_sky = not solved and aligner is not None and aligner.options == {"plugin": "stars"}
    if stays_off_sky:
        gridding.require_no_sky(config.grid)
    # A PRF's size on the sky says nothing of a frame until that has a pixel scale.
    if stays_off_sky or len(solved) == len(inputs.frames):
        give_prfs(config, inputs)
    inputs.drop(empty | {entry.source.label: entry.problem for entry in intake.entries if entry.problem})
    if not inputs.frames:
        raise InputError(f"no frame has a good pixel: {listing(f'{name} ({why})' for name, why in empty.items())}")
    for band in by_band(inputs.frames).values() if config.output.by_band else [inputs.frames]:
        inputs.frames = _replaced(inputs.frames, harmonise(band))
    if config.output.by_epoch:
        require_times(inputs.frames, "--split epoch")
    _drop_distant(config, inputs)
    return inputs


def _replaced(frames: list[Frame], changed: list[Frame]) -> list[Frame]:
    named = {frame.name: frame for frame in changed}
    return [named.get(frame.name, frame) for frame in frames]


def give_prfs(config: Configuration, inputs: Inputs) -> None:
    """Attach the PRF that the user gave, unless that was done."""
    every = list(inputs.frame_table.frames.values())
    if not config.has_prf or inputs.has_given_prfs:
        return
    placed = next((frame.geometry for frame in every if frame.geometry.on_sky), None)
    # PRFs go by position, so dropped frames count too; those without a scale borrow one.
    every = [frame if frame.geometry.on_sky or not placed else replace(frame, geometry=placed) for frame in every]
    if inputs.prfs:
        memory = limits.working_memory(config.run.memory, len(every))
        made, remarks = prf_files.from_files(every, inputs.prfs, config.prf, memory, inputs.warnings)
    else:
        made, remarks = prf_files.from_width(every, config.prf)
    prfs = {frame.name: frame.prf for frame in made}
    inputs.frame_table.update([replace(frame, prf=prfs[name]) for name, frame in inputs.frame_table.frames.items()])
    inputs.frames = [replace(frame, prf=prfs[frame.name]) for frame in inputs.frames]
    inputs.notes += remarks
    inputs.has_given_prfs = True


def _drop_distant(config: Configuration, inputs: Inputs) -> None:
    """Spare the frame phase the frames that are far from a grid which the user fixed."""
    solved = Stack(frame for frame in inputs.frames if frame.geometry.solved)
    grid = gridding.fixed_grid(solved, config.grid, config.base("grid", "header"))
    if grid is None or config.stages["motion"]:
        return
    near = {frame.name for frame in solved.near(grid)}
    if not near:
        raise gridding.missed(solved, grid)
    inputs.drop({frame.name: _OUTSIDE for frame in solved if frame.name not in near})


def lay_out(config: Configuration, frames: list[Frame], frame_table: FrameTable, grid: Grid) -> Plan:
    """Put frames of one band on the grid, and let the stages check them."""
    stack, notes, warnings = Stack(frames), list[str](), list[str]()
    if config.grid.frame == "ecliptic":
        notes.append("astropy's pixel_to_world takes ecliptic axes for RA and Dec: use all_pix2world on the products.")
    if not grid.on_sky:
        notes.append("No frame has a WCS, so the products have none. They have the pixels and axes of the best frame.")
    touches = gridding.touching(stack, grid)
    frame_table.reasons.update({f.name: _OUTSIDE for f, near in zip(stack, touches, strict=True) if not near})
    frames = [frame for frame in stack if frame.name not in frame_table.reasons]
    frames = _with_priors(frames, config.input.noise, notes, warnings)
    averaged = config.input.surface_brightness
    averaged = is_surface_brightness(frames[0].unit) if averaged is None else averaged
    if not averaged:
        frames = [replace(frame, area_factor=grid.pixel_area / frame.geometry.pixel_area) for frame in frames]
    warnings += _doubts(frames, grid, config, averaged)
    frame_table.update(frames)
    plan = Plan(Stack(frames), grid, frame_table, averaged, notes, warnings)
    for kind in in_phase("corrections", "coadd", "products"):
        if (choice := config.stages[kind.section]) and hasattr(choice.plugin, "check"):
            with choice.blamed():
                choice.plugin.check(plan.stack, grid)
    return plan


def choose_grid(config: Configuration, frames: list[Frame], target: Mapping[str, float] | None = None) -> Grid:
    """`target` has the ra and dec of a followed object, which is the default centre."""
    options = config.grid
    if target and "ra" in target and options.center is None and options.header is None:
        from astropy.coordinates import SkyCoord

        options = options.model_copy(update={"center": SkyCoord(target["ra"], target["dec"], unit="deg")})
    return gridding.choose_grid(Stack(frames), options, config.base("grid", "header"))


def _doubts(frames: list[Frame], grid: Grid, config: Configuration, averaged: bool) -> Iterator[str]:
    """What can be co-added, but is probably not what the user means."""
    if 0 < len(noiseless := [frame.name for frame in frames if not frame.raw_noise]) < len(frames):
        yield (
            f"{len(noiseless)} of {len(frames)} frames have no noise, unlike the others ({listing(noiseless, 3)}). "
            "If they are masks or weight maps, leave them out of the frames."
        )
    beams = np.array([frame.beam[:2] for frame in frames if frame.beam]).reshape(-1, 2) * 3600
    if len(beams) and (beams.max(axis=0) > 1.02 * beams.min(axis=0)).any():
        yield (
            f'The frames have unlike beams, of {beams[:, 0].min():.3g}" to {beams[:, 0].max():.3g}", so the co-add has '
            "none, and its values per beam give no true flux. Smooth the frames to one beam first."
        )
    if averaged:
        return
    if config.input.surface_brightness is None and not is_known(frames[0].unit):
        yield (
            f"The unit {frames[0].unit!r} is unknown, and was taken as a flux per pixel. If it does not depend on the "
            "size of a pixel, set input.surface_brightness = true."
        )
    if (error := grid._area_error(np.array([frame.geometry.center for frame in frames]))) > _MOST_AREA_ERROR:
        yield (
            f"The area of the grid's pixels differs by up to {error:.0%} from the nominal one, and aperture sums "
            'will be off by as much. An equal-area grid.projection, such as "ZEA", avoids that.'
        )


def _look_at_pixels(intake: Intake, config: Configuration, threads: Executor, spool: Path) -> dict[str, str]:
    """Look at the pixels of every frame, and return why each of the useless ones is useless."""
    arrays_too = config.run.scheduler != "threads"
    places = [(entry, index) for entry in intake.entries if not entry.problem for index in range(len(entry.frames))]
    frames = [entry.frames[index] for entry, index in places]
    unpacked = [4 * math.prod(frame.shape) * len(first_look.spooled_planes(frame, arrays_too)) for frame in frames]
    limits.require_disk(spool, sum(unpacked), "unpacking the inputs")
    cost = min(4 * max(unpacked, default=0), first_look.MOST_BYTES) + 1e7
    room = max(int(limits.working_memory(config.run.memory, len(frames)) // cost), 1)
    tasks = [(frame, spool / str(number), arrays_too, config.input.noise) for number, frame in enumerate(frames)]
    findings = []
    for done, ((entry, index), outcome) in enumerate(zip(places, threads.map(_look, tasks, room), strict=True), 1):
        progress.report("Checking pixels", done, len(tasks))
        with entry.attempt():
            if isinstance(outcome, InputError):
                raise outcome
            entry.frames[index] = _with_credible_saturation(outcome.frame)
            findings.append(outcome)
    if padded := [each.frame.name for each in findings if each.padded]:
        intake.notes.append(f"Pixels that only pad the image out were taken as no data, in {listing(padded, 3)}.")
    if false := impostors(findings):
        name, reason = next(iter(false.items()))
        intake.notes.append(f"{len(false)} images are not frames of their own, and were left out. {name}: {reason}.")
    return {each.frame.name: each.why_empty for each in findings if each.why_empty} | false


def _with_credible_saturation(frame: Frame) -> Frame:
    """A level that the noisy sky exceeds is in other units than the pixels, or was not updated with them."""
    wrong = frame.saturation is not None and frame.raw_noise and frame.raw_level > frame.saturation
    return replace(frame, saturation=None) if wrong else frame


def _look(frame: Frame, stem: Path, arrays_too: bool, noise: str) -> first_look.Finding | InputError:
    try:
        return first_look.look(frame, stem, arrays_too, noise)
    except InputError as error:
        return error


def _with_priors(frames: list[Frame], noise: str, notes: list[str], warnings: list[str]) -> list[Frame]:
    lacking = [frame for frame in frames if frame.uncertainty is None]
    if len(lacking) == len(frames) and noise == "none":
        notes.append('The frames have no uncertainties, so there is no coadd-unc. input.noise = "auto" makes them.')
        return frames
    if len(lacking) == len(frames) and noise == "auto" and not all(frame.raw_noise for frame in frames):
        notes.append("Some frames have no noise from which to make uncertainties, so there is no coadd-unc.")
        return frames
    if 0 < len(lacking) < len(frames) and noise in ("none", "auto"):
        warnings.append(
            f"{len(lacking)} of {len(frames)} frames have no uncertainties ({listing((f.name for f in lacking), 3)}), "
            "so theirs were made from their background noise. Fetch their sidecars, or set input.noise."
        )
    frames = [first_look.with_modelled_noise(f, noise == "auto") if f.uncertainty is None else f for f in frames]
    origins = Counter(frame.uncertainty_origin for frame in frames if frame.uncertainty_origin)
    if noise != "none":
        notes += [f"The uncertainties of {count} frames were made from their {how}." for how, count in origins.items()]
    if noise not in ("none", "auto") and not origins:
        warnings.append("input.noise has no effect: every frame has uncertainties of its own.")
    return frames
