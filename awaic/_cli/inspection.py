"""`awaic inspect`: what a run would use, without doing it."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import typer

from awaic._cli.console import describe_grid, paragraphs, printable
from awaic._config.sections import spell_bytes
from awaic._config.settings import Settings
from awaic._errors import InputError, listing
from awaic._model.frame import Frame
from awaic._plan.frame_table import FrameTable
from awaic._plan.limits import require_memory
from awaic._plan.reading import Entry, Intake, read_headers
from awaic._run.course import Course
from awaic._run.execution import Execution
from awaic._run.pipeline import Pipeline

_HEADINGS = ["File", "Profile", "Frames", "Pixels", "Band", "Unit", "Zero point", "MJD", "Uncertainty", "Mask"]


def show_plan(settings: Settings) -> None:
    """Print the plan. If a run would be refused, print what the headers say, and then raise its error."""
    pipeline = Pipeline._from_settings(settings)
    config = pipeline._config
    try:
        with pipeline._planned() as course:
            plans = [each for each in course.bands.values() if isinstance(each, Execution)]
            table = course.inputs.frame_table
            for each in plans:
                table.update(each.plan.frame_table.frames.values())
                table.reasons.update(each.plan.frame_table.reasons)
            text = f"{_files(course.inputs.intake, table)}\n\n{paragraphs(list(_run(course, plans)))}"
    except InputError:
        typer.echo(_files(read_headers(config), None) + "\n")
        raise
    typer.echo(text)
    require_memory(config.run.memory, course.needs.least_memory)


def _files(intake: Intake, table: FrameTable | None) -> str:
    """A row for each file that was read, with its sidecars and what is skipped under it."""
    entries = intake.entries
    rows = {entry: _row(entry, table) for entry in entries if entry.frames}
    widths = [max(map(len, column)) for column in zip(_HEADINGS, *rows.values(), strict=True)]

    def line(cells: list[str]) -> str:
        return "  ".join(cell.ljust(width) for cell, width in zip(cells, widths, strict=True)).rstrip()

    lines = [line(_HEADINGS)] if rows else []
    for entry in entries:
        lines.append(line(rows[entry]) if entry in rows else _name(entry))
        lines += [printable(f"    {remark}") for remark in _remarks(entry, table)]
    used = {name for frame in intake.frames for name in frame.files}
    for entry in (entry for entry in intake.idle if entry.repeated or entry.source.label not in used):
        what = "named twice" if entry.repeated else entry.taken_for or "a by-product, or a sidecar of no frame"
        lines += [_name(entry), printable(f"    not used: it is {what}")]
    return "\n".join(lines)


def _name(entry: Entry) -> str:
    return printable(Path(entry.source.label).name)


def _row(entry: Entry, table: FrameTable | None) -> list[str]:
    frames = entry.frames
    latest = [table.frames.get(frame.name, frame) for frame in frames] if table else frames
    cells = (
        (frame.profile for frame in frames),
        [str(len(frames))],
        map(_pixels, frames),
        (str(frame.band or "-") for frame in frames),
        (frame.unit or "-" for frame in frames),
        ("-" if frame.zero_point is None else f"{frame.zero_point:.4f}" for frame in frames),
        ("-" if frame.mjd is None else f"{frame.mjd:.5f}" for frame in frames[:1]),
        map(_uncertainty, latest),
        map(_mask, frames),
    )
    return [_name(entry), *(printable(_distinct(values)) for values in cells)]


def _distinct(values: Iterable[str]) -> str:
    return listing(dict.fromkeys(values), 2)


def _pixels(frame: Frame) -> str:
    scale = f' of {frame.geometry.pixel_scale:.3g}"' if frame.geometry.on_sky else ", no WCS"
    return f"{frame.shape[1]} x {frame.shape[0]}{scale}"


def _uncertainty(frame: Frame) -> str:
    if frame.uncertainty is None:
        return "-"
    return f"from {frame.uncertainty_origin}" if frame.uncertainty_origin else frame.uncertainty_kind


def _mask(frame: Frame) -> str:
    if frame.mask is None:
        return "-"
    return {None: "fatal bits unknown", 0xFFFFFFFF: "any bit"}.get(frame.fatal_bits, f"fatal bits {frame.fatal_bits}")


def _remarks(entry: Entry, table: FrameTable | None) -> Iterator[str]:
    if entry.frames and (sidecars := entry.frames[0].files[1:]):
        yield "with " + ", ".join(os.path.basename(name) for name in dict.fromkeys(sidecars))  # noqa: PTH119
    if entry.problem:
        yield f"cannot be used: {entry.problem}"
    for frame in entry.frames if table else ():
        if table and (reason := table.reasons.get(frame.name)):
            yield f"skipped: {reason}" if len(entry.frames) == 1 else f"skipped {frame.name}: {reason}"


def _run(course: Course, executions: list[Execution]) -> Iterator[tuple[str, str]]:
    config, needs, plan = course.config, course.needs, executions[0].plan
    used = sum(len(each.stack) for each in executions)
    yield "Frames", f"{used} to use, {len(course.inputs.frame_table.reasons)} to skip"
    yield "Grid", describe_grid(plan.grid)
    yield "Values", f"{plan.stack[0].unit or 'no unit'}, {'averaged' if plan.averaged else 'per output pixel'}"
    if config.has_prf:
        names = (Path(source.label).name for source in course.inputs.prfs)
        yield "PRF", listing(names, 3) or f"{config.prf.profile}, from its FWHM"
    ran = {section for each in executions for section, _ in each.steps.products}
    chosen = {
        section: choice
        for section, choice in config.stages.items()
        if not (choice and choice.on_demand) or section in ran
    }
    yield (
        "Stages",
        ", ".join(f"{section} {choice.offer.name if choice else 'none'}" for section, choice in chosen.items()),
    )
    limit, least = spell_bytes(config.run.memory), spell_bytes(needs.least_memory)
    yield "Memory", f"about {spell_bytes(needs.memory)} under the limit of {limit}; the least that works is {least}"
    yield "Disk", f"up to {spell_bytes(needs.disk * (1 if config.output.directory else 2))} while it runs"
    yield from (("Note", note) for note in dict.fromkeys(n for each in executions for n in each.result.notes))
    yield from (("Warning", text) for text in dict.fromkeys(w for each in executions for w in each.result.warnings))
    yield from (
        ("Warning", f"Band {band} would fail: {each}")
        for band, each in course.bands.items()
        if isinstance(each, Exception)
    )
