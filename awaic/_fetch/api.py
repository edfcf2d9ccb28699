"""From a target to a folder of frames."""

import logging
import os
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from awaic._config.registry import installed, require_methods
from awaic._engine import progress
from awaic._engine.executors import Threads
from awaic._errors import AwaicError, InputError, listing
from awaic._fetch import request
from awaic._fetch.client import Client
from awaic._fetch.downloads import FAILED, FETCHED, SKIPPED, WANTED, Outcome, download, is_here, write_whole
from awaic._fetch.manifest import Manifest
from awaic._io.directory import is_plain
from awaic._model.archives import Archive, Query, RemoteFrame
from awaic._plan.limits import require_disk

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from astropy.units import Quantity

log = logging.getLogger("awaic")

_AT_ONCE = 4
# After so many failures in a row the server is down, and the rest is left for later.
_HOPELESS = 4


def fetch(
    target: "str | SkyCoord | Sequence[float]",
    output: str | os.PathLike[str],
    *,
    size: "str | Quantity" = "10 arcmin",
    band: str | int | Sequence[str | int] | None = None,
    phase: str | Sequence[str] | None = None,
    start: Any = None,
    end: Any = None,
    max_frames: int | None = None,
    archive: str | Archive = "wise",
    archive_url: str | None = None,
    timeout: float = 60,
    dry_run: bool = False,
) -> list[Path]:
    """Download cutouts of the good frames that cover a target. Called again, it gets only what is missing.

    Parameters
    ----------
    target : str, `~astropy.coordinates.SkyCoord` or pair of degrees
        Coordinates, or a name that astropy looks up.
    output : path
        The folder for the frames, ``manifest.ecsv`` and ``credit.txt``.
    size : angle
        The side of the cutouts.
    band : str, int or sequence, optional
        Such as ``"W1"`` or ``[1, 2]``. Default: all.
    phase : str or sequence, optional
        Of the mission. WISE has "4-band", "3-band", "post-cryo" and "neowise". Default: all.
    start, end : date, `~astropy.time.Time` or MJD, optional
        Only the frames between these.
    max_frames : int, optional
        At most so many in each band, spread evenly over the good ones in order of time.
    archive : str or Archive
        A plugin's name, or an instance.
    archive_url : str, optional
        A mirror's address, in place of the archive's own.
    timeout : float
        Seconds of silence after which a request is made again.
    dry_run : bool
        Only log how many frames and megabytes there are, and write nothing.

    Returns
    -------
    list of `~pathlib.Path`
        The images that were asked for, ready for `coadd`. Their sidecars lie beside them.

    Examples
    --------
    >>> coadd(fetch("M51", "m51", band="W1"), hires=True)  # doctest: +SKIP
    """
    folder, span, degrees = Path(output).expanduser(), request.span_of(start, end), request.degrees_of(size)
    if (max_frames is not None and max_frames < 1) or not timeout > 0:
        raise InputError("the cap on the frames and the time-out must be greater than zero")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder")
    plugin = installed().find("archive", archive).load()() if isinstance(archive, str) else archive
    require_methods(plugin, "archive", repr(archive))
    url, (ra, dec) = request.address_of(archive_url), request.position_of(target)
    manifest = Manifest(folder, {"archive": type(plugin).__name__, "ra": ra, "dec": dec, "size": degrees})
    with closing(Client(timeout)) as client:
        bands, phases = request.words_of(band), request.words_of(phase)
        query = Query(ra=ra, dec=dec, size=degrees, bands=bands, phases=phases, url=url, get=client.get)
        frames = _capped(
            [each for each in _found(plugin, query) if not each.mjd < span[0] and not each.mjd >= span[1]], max_frames
        )
        if not frames:
            raise InputError(f"the archive has no frame of {ra:.4f} {dec:+.4f} in these bands, phases and dates")
        missing = _missing(frames, manifest)
        _announce(query, frames, missing)
        if dry_run:
            return []
        folder.mkdir(parents=True, exist_ok=True)
        require_disk(folder, 1e6 * sum(frame.megabytes for frame in missing), "the frames")
        manifest.write()
        if credit := getattr(plugin, "credit", ""):
            write_whole(folder / "credit.txt", credit.encode())
        try:
            _download(client, missing, manifest)
        finally:
            manifest.write()
    return _fetched([manifest.rows[_name(frame)] for frame in frames if not frame.skipped], manifest.path)


def _name(frame: RemoteFrame) -> str:
    return next(iter(frame.files))


def _found(plugin: Archive, query: Query) -> list[RemoteFrame]:
    """Each frame once, in order of time."""
    frames = {}
    for frame in plugin.search(query):
        if not frame.files or not all(
            is_plain(name) and "/" not in name and ".fit" in name.lower() for name in frame.files
        ):
            raise AwaicError(f"the archive offers {list(frame.files)!r}, which are not plain names of FITS files")
        frames[_name(frame)] = frame
    return sorted(frames.values(), key=lambda frame: (frame.mjd, _name(frame)))


def _capped(frames: list[RemoteFrame], most: int | None) -> list[RemoteFrame]:
    for band in {frame.band for frame in frames} if most else ():
        good = [n for n, frame in enumerate(frames) if frame.band == band and not frame.skipped]
        kept = np.linspace(0, len(good) - 1, min(most or 0, len(good))).round().astype(int)
        for n in np.delete(good, kept).astype(int).tolist():
            frames[n] = replace(frames[n], skipped=f"it is beyond the cap of {most} frames in a band")
    return frames


def _missing(frames: list[RemoteFrame], manifest: Manifest) -> list[RemoteFrame]:
    """Those still to be downloaded. Every frame gets its row in the manifest."""
    folder, missing = manifest.path.parent, []
    for frame in frames:
        name, earlier = _name(frame), manifest.rows.get(_name(frame))
        if frame.skipped:
            if not manifest.holds(name):
                manifest.note(frame, Outcome(SKIPPED, frame.skipped))
        elif earlier is None and (folder / name).exists():
            raise InputError(f"{folder / name} was not put there by a fetch, and would be lost; use another folder")
        elif earlier and is_here(frame, folder, lacking := earlier["reason"] * manifest.holds(name)):
            manifest.note(frame, Outcome(FETCHED, lacking))
        else:
            manifest.note(frame, Outcome(WANTED))
            missing.append(frame)
    return missing


def _announce(query: Query, frames: list[RemoteFrame], missing: list[RemoteFrame]) -> None:
    good = Counter(sorted(frame.band for frame in frames if not frame.skipped))
    bands = ", ".join(f"{count} in {band}" for band, count in good.items()) or "none is good"
    log.info("%d frames cover %.5f %+.5f: %s.", good.total(), query.ra, query.dec, bands)
    for reason, count in Counter(frame.skipped for frame in frames if frame.skipped).most_common():
        log.info("%d more are left out, each because %s.", count, reason)
    here = f", and {good.total() - len(missing)} are here already" * (len(missing) < good.total())
    log.info("%d frames, about %.1f MB, are to be fetched%s.", len(missing), sum(f.megabytes for f in missing), here)


def _download(client: Client, frames: list[RemoteFrame], manifest: Manifest) -> None:
    failures, tasks = 0, [(client, frame, manifest.path.parent) for frame in frames]
    with closing(Threads(_AT_ONCE)) as threads:
        for done, outcome in enumerate(threads.map(download, tasks, len(tasks))):
            manifest.note(frames[done], outcome)
            progress.report("Fetching", done + 1, len(frames))
            failures = failures + 1 if outcome.status == FAILED else 0
            if failures == _HOPELESS:
                break


def _fetched(rows: list[dict[str, Any]], manifest: Path) -> list[Path]:
    fetched = [row for row in rows if row["status"] == FETCHED]
    if undone := [row for row in rows if row["status"] in (FAILED, WANTED)]:
        raise AwaicError(
            f"{len(undone)} frames could not be fetched, and {len(fetched)} were. The same command goes on with the "
            f"rest. {next(row['reason'] for row in undone if row['reason'])}"
        )
    if not fetched:
        raise InputError(
            f"no frame could be used, and {manifest} says why" + "".join(f": {r['reason']}" for r in rows[:1])
        )
    if refused := [row["name"] for row in rows if row["status"] == SKIPPED and "overlap" not in row["reason"]]:
        log.warning("The archive would not give %s.", listing(refused, 3))
    if partial := [row["name"] for row in fetched if row["reason"]]:
        log.warning("The archive lacks a mask or the uncertainties of %s.", listing(partial, 3))
    log.info("%d frames are in %s. %s lists them, and those left out.", len(fetched), manifest.parent, manifest.name)
    return [manifest.parent / row["name"] for row in fetched]
