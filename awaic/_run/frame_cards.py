"""The keywords that describe the frames of a co-add together."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from awaic._model.products import Cards
from awaic._model.stack import Stack

_MJD_ZERO, _LAST_MJD = datetime(1858, 11, 17), 1e6


def frame_cards(stack: Stack, averaged: bool, zero_point_shift: float) -> Cards:
    """What the frames that were used have in common."""
    cards: Cards = {}

    def shared(key: str, values: Iterable[Any], comment: str) -> None:
        distinct = set(values)
        if len(distinct) == 1 and None not in distinct:
            cards[key] = (distinct.pop(), comment)

    shared("BUNIT", (frame.unit or None for frame in stack), "Unit of the pixel values")
    zero_points = (None if frame.zero_point is None else frame.zero_point + zero_point_shift for frame in stack)
    shared("MAGZP", zero_points, "[mag] Zero point: m = MAGZP - 2.5 log10(sum)")
    errors = [frame.zero_point_error for frame in stack if frame.zero_point_error is not None]
    if errors and "MAGZP" in cards:
        # The frames' errors are mostly one calibration's, so they do not average down.
        cards["MAGZPUNC"] = (float(np.median(errors)), "[mag] 1-sigma error of MAGZP (frames' median)")
    done = (
        "Values are surface brightness, and averaged" if averaged else "Values were scaled by output/input pixel area"
    )
    cards["AREASCAL"] = (not averaged, done)
    shared("TELESCOP", (frame.telescope for frame in stack), "Telescope")
    shared("BAND", (frame.band for frame in stack), "Band")
    shared("WAVELEN", (frame.wavelength for frame in stack), "[um] Wavelength of the band")
    beams = np.array([frame.beam or (np.nan,) * 3 for frame in stack])
    if (beams[:, :2].max(axis=0) <= 1.02 * beams[:, :2].min(axis=0)).all():
        major, minor, angle = np.median(beams, axis=0).tolist()
        cards["BMAJ"], cards["BMIN"] = (major, "[deg] FWHM of the beam"), (minor, "[deg] Its lesser FWHM")
        cards["BPA"] = (angle, "[deg] Its position angle")
    cards["NUMFRMS"] = (len(stack), "Number of frames used")
    if masked := [frame for frame in stack if frame.mask is not None]:
        shared("BITMASK", (frame.fatal_bits for frame in masked), "Template of the fatal mask bits")
    if origins := sorted({frame.uncertainty_origin or "input" for frame in stack if frame.uncertainty is not None}):
        cards["UNCSRC"] = (", ".join(origins), "Source of the frames' uncertainties")
    return cards | _time_cards(stack)


def _time_cards(stack: Stack) -> Cards:
    """From the frames that have a time, under the WISE Atlas's names and the FITS Standard's."""
    cards: Cards = {}
    if all(frame.exposure for frame in stack):
        cards["FRAMEEXP"] = (
            float(np.median([frame.exposure or 0 for frame in stack])),
            "[s] Median exposure of a frame",
        )
    timed = [(frame.mjd, (frame.exposure or 0) / 172800) for frame in stack if frame.mjd]
    middles, halves = np.reshape([each for each in timed if 0 < each[0] - abs(each[1]) < _LAST_MJD], (-1, 2)).T
    if not middles.size or (middles + halves).max() > _LAST_MJD:
        return cards
    cards["DATEOBS1"] = (_date(middles.min()), "Middle of the earliest frame")
    cards["DATEOBS2"] = (_date(middles.max()), "Middle of the latest frame")
    cards["MIDOBS"] = (_date(np.sort(middles)[len(middles) // 2]), "Middle of the middle frame")
    for key, mjd, what in (
        ("BEG", (middles - halves).min(), "Start of the earliest frame"),
        ("AVG", middles.mean(), "Mean time of the frames"),
        ("END", (middles + halves).max(), "End of the latest frame"),
    ):
        cards[f"DATE-{key}"], cards[f"MJD-{key}"] = (_date(mjd), what), (round(float(mjd), 8), f"[d] {what}")
    return cards


def _date(mjd: float) -> str:
    return (_MJD_ZERO + timedelta(milliseconds=round(mjd * 86400e3))).isoformat(timespec="milliseconds")
