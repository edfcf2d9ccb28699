"""The stage that moves each frame so that a moving object stands still."""

from datetime import datetime, timedelta
from pathlib import Path
from typing import ClassVar

import numpy as np

from awaic import InputError
from awaic.plugin import Frame, FrameUpdate, FrameUpdates, Job, Options, Products, Stack
from awaic_stages.motion.ephemerides import read_track
from awaic_stages.wording import names

# In days. Tables made for the frames' own times differ from them by rounding, and by the clock's known error.
_SLACK = 10 / 86400


class Track(Options):
    """Stack in the frame of a moving object, whose track is interpolated to the middle of each exposure.

    The products' WCS holds for the time of the middle frame, and by default the object is at their centre.
    """

    needs_stars: ClassVar[bool] = True

    table: Path
    """The track: CSV or ECSV with the columns mjd (UTC), ra and dec (ICRS, degrees); or a table of Horizons or MOST."""

    def check(self, stack: Stack, grid: None) -> None:
        times = read_track(self.table)[0]
        if timeless := [n for n, frame in enumerate(stack) if frame.mjd is None]:
            raise InputError(
                f"--follow needs each frame's time, and {names(stack, timeless)} have none. instrument.time names the "
                "keyword that holds it."
            )
        if outside := [n for n, f in enumerate(stack) if not times[0] - _SLACK <= (f.mjd or 0) <= times[-1] + _SLACK]:
            raise InputError(
                f"the track {self.table} runs from MJD {times[0]:.5f} to {times[-1]:.5f}, and {names(stack, outside)} "
                f"were taken outside that, the first at {stack[outside[0]].mjd:.5f}. Extend it, or leave them out."
            )

    def update(self, stack: Stack, job: Job) -> FrameUpdates:
        from scipy.interpolate import CubicSpline

        if not all(frame.geometry.on_sky for frame in stack):
            raise InputError("--follow needs a WCS, and no frame has one: solve one, or set astrometry.reference")
        moments = np.array([frame.mjd for frame in stack])
        places = CubicSpline(*read_track(self.table))(moments)
        places /= np.linalg.norm(places, axis=1, keepdims=True)
        if not any(map(_holds, stack, places)):
            raise InputError(f"the track {self.table} crosses none of the frames at their times")
        middle = int(np.argsort(moments, kind="stable")[len(stack) // 2])
        updates = {frame.name: _moved(frame, place, places[middle]) for frame, place in zip(stack, places, strict=True)}
        x, y, z = places[middle]
        ra, dec = float(np.degrees(np.arctan2(y, x)) % 360), float(np.degrees(np.arcsin(z)))
        date = (datetime(1858, 11, 17) + timedelta(days=float(moments[middle]))).isoformat(timespec="milliseconds")
        products = Products(metrics={"ra": ra, "dec": dec, "mjd": float(moments[middle])})
        products.cards.update(
            WCSMJD=(round(float(moments[middle]), 8), "[d] The moment for which the WCS holds"),
            WCSDATE=(date, "The same, in UTC"),
            TRACKRA=(round(ra, 8), "[deg] ICRS RA of the followed object then"),
            TRACKDEC=(round(dec, 8), "[deg] Its declination"),
        )
        products.notes.append(f"The frames follow the track in {self.table.name}. The WCS holds for {date}.")
        return FrameUpdates(updates, products=products)


def _holds(frame: Frame, place: np.ndarray) -> bool:
    return bool(np.linalg.norm(frame.geometry.center - place) < 1.5 * frame.geometry.radius)


def _moved(frame: Frame, start: np.ndarray, end: np.ndarray) -> FrameUpdate:
    """Turn the sphere so that `start` comes to `end`, with north still north."""

    def triad(place: np.ndarray) -> np.ndarray:
        east = np.cross([1e-12, 0, 1], place)
        east /= np.linalg.norm(east)
        return np.array([place, east, np.cross(place, east)])

    x, y = frame.geometry.lattice(4)
    return FrameUpdate(
        wcs=frame.geometry.fitted_wcs(x, y, frame.geometry.to_sky(x, y) @ triad(start).T @ triad(end), 0)
    )
