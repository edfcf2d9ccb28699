"""What a run shows: bars on a terminal, plain lines elsewhere, and the summary."""

import logging
import math
import os
import sys
import textwrap
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from awaic._run.result import Result

_SECONDS_BETWEEN_LINES = 5.0
_MOST_SKIPPED = 10
_WIDTH = 110


def printable(text: str) -> str:
    """File names and header values must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in text)


class _Lines(logging.Handler):
    def __init__(self, quiet: bool) -> None:
        super().__init__(logging.WARNING if quiet else logging.DEBUG)
        self._quiet = quiet
        self._last = time.monotonic()
        self._finished: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if hasattr(record, "progress"):
            self.advance(*record.progress)
        elif record.levelno >= logging.INFO and (self._quiet or not hasattr(record, "in_summary")):
            self.say(printable(("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()))

    def advance(self, label: str, done: int, total: int) -> None:
        # Of labels that only count up, as iterations do, one line in a while is enough.
        kind = label.rstrip("0123456789")
        if done == total and kind not in self._finished:
            self._finished.add(kind)
            self._last = -math.inf
        if time.monotonic() - self._last > _SECONDS_BETWEEN_LINES:
            self._last = time.monotonic()
            self.say(f"{label}: {done} of {total}")

    def say(self, line: str) -> None:
        sys.stderr.write(line + "\n")


class _Bars(_Lines):
    def __init__(self) -> None:
        from rich import progress
        from rich.console import Console

        super().__init__(quiet=False)
        columns = (progress.TextColumn("{task.description}", markup=False), progress.BarColumn())
        counts = (progress.MofNCompleteColumn(), progress.TimeRemainingColumn())
        self._bars = progress.Progress(
            *columns, *counts, console=Console(stderr=True), transient=True, refresh_per_second=4
        )
        self._label = ""
        self._task: Any = self._bars.add_task("Starting", total=None)
        self._bars.start()

    def advance(self, label: str, done: int, total: int) -> None:
        if label != self._label:
            self._label = label
            self._bars.reset(self._task, description=label, total=total)
        self._bars.update(self._task, completed=done, total=total)

    def say(self, line: str) -> None:
        self._bars.console.print(line, markup=False, highlight=False, soft_wrap=True)

    def close(self) -> None:
        self._bars.stop()
        super().close()


@contextmanager
def logging_to_console(quiet: bool) -> Iterator[None]:
    logger = logging.getLogger("awaic")
    level, handler = logger.level, _Bars() if sys.stderr.isatty() and not quiet else _Lines(quiet)
    logger.setLevel(logging.DEBUG)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        handler.close()


def paragraphs(rows: list[tuple[str, str]]) -> str:
    """Labelled text in two columns."""
    indent = " " * 10
    wrap = textwrap.TextWrapper(_WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)
    return "\n".join(wrap.fill(f"{label:<10}{printable(text)}") for label, text in rows)


def describe_grid(grid: Any) -> str:
    wcs, (rows, columns) = grid.wcs, grid.shape
    if not grid.on_sky:
        return f"{columns} x {rows} pixels, along the best frame's axes, with no WCS"
    world = wcs.wcs_pix2world([[(columns - 1) / 2, (rows - 1) / 2]], 0)[0]
    center = f"{wcs.wcs.lngtyp} {world[wcs.wcs.lng]:.5f}, {wcs.wcs.lattyp} {world[wcs.wcs.lat]:+.5f}"
    return f'{columns} x {rows} pixels of {grid.pixel_scale:.4g}", {wcs.wcs.ctype[0][5:]}, centred on {center}'


def summary(result: "Result") -> str:
    skipped = result.frames[~result.frames["used"]]
    rows = [("Frames", f"{len(result.frames) - len(skipped)} used, {len(skipped)} skipped")]
    rows += [("Skipped", f"{row['name']}: {row['reason']}") for row in skipped[:_MOST_SKIPPED]]
    if len(skipped) > _MOST_SKIPPED:
        rows.append(("Skipped", f"{len(skipped) - _MOST_SKIPPED} more, which frames.ecsv lists"))
    rows.append(("Grid", describe_grid(result.grid)))
    for name, group in result.groups.items():
        depth = group.metrics["interpolator"]["median_depth"]
        rows.append(("Group", f"{name}: {group.cards['NUMFRMS'][0]} frames, median depth {depth:.3g}"))
        rows += [("Warning", f"{name}: {warning}") for warning in group.warnings]
    rows += _coadd_rows(result) if not result.groups else []
    directory = result.files[-1].parent
    names = [path.name for path in result.files if path.parent == directory] + [f"{n}{os.sep}" for n in result.groups]
    nested = sum(path.parent != directory for path in result.files)
    shown = os.path.relpath(directory) if directory.is_relative_to(os.getcwd()) else directory  # noqa: PTH109
    rows.append(("Wrote", f"{shown}{os.sep}: {' '.join(names)}" + (f", and {nested} files below it" if nested else "")))
    return "\n" + paragraphs(rows)


def _coadd_rows(result: "Result") -> list[tuple[str, str]]:
    depth, values = result.metrics["interpolator"], {key: card[0] for key, card in result.cards.items()}
    unit = [str(values.get("BUNIT", "no unit")), "per output pixel" if values["AREASCAL"] else "averaged"]
    rows = [
        (
            "Depth",
            f"median {depth['median_depth']:.3g}, greatest {depth['greatest_depth']:.3g}; "
            f"{depth['covered_fraction']:.0%} of the grid is covered",
        ),
        ("Values", ", ".join(unit) + (f"; MAGZP {values['MAGZP']:.6g}" if "MAGZP" in values else "")),
        *(("Note", note) for note in result.notes),
        *(("Warning", warning) for warning in result.warnings),
    ]
    steps = ", ".join(f"{step} {seconds:.1f}" for step, seconds in result.timings.items())
    return [*rows, ("Time", f"{sum(result.timings.values()):.1f} s: {steps}")]
