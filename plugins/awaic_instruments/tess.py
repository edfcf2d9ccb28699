"""The target pixel files of TESS and Kepler, and TESScut's cutouts."""

from collections.abc import Iterator

import numpy as np
from astropy.io import fits

from awaic import InputError
from awaic.plugin import ArrayPlane, FitsFile, Frame
from awaic_instruments._common import SECONDS_PER_DAY, frame_name, text
from awaic_instruments._profile import Profile

_JD_OF_MJD_ZERO = 2400000.5
# Attitude tweak, safe mode, coarse point, Earth point, momentum dump and manual exclusion.
_BAD_CADENCE = 1 | 2 | 4 | 8 | 32 | 128


class TESS(Profile):
    """TESS and Kepler target pixel files and TESScut cutouts. Each cadence of good quality is a frame."""

    def detect(self, file: FitsFile) -> bool:
        return _table_of(file) is not None and file.find("APERTURE") is not None

    def read(self, file: FitsFile) -> Iterator[Frame]:
        index = _table_of(file)
        if index is None or file.path is None:
            raise InputError("the tess profile needs the path of a file with a table of pixels")
        geometry, table = file.geometry("APERTURE"), fits.getdata(file.path, index)
        start = (file.number("BJDREFI", hdu=index) or 0) + (file.number("BJDREFF", hdu=index) or 0) - _JD_OF_MJD_ZERO
        # The times are those at the solar system's barycentre.
        times = start + table["TIME"] - np.nan_to_num(table["TIMECORR"])
        good = np.flatnonzero((table["QUALITY"] & _BAD_CADENCE == 0) & np.isfinite(times))
        if not len(good):
            raise InputError("none of its cadences is of good quality")
        fluxes, errors, telescope = table["FLUX"], table["FLUX_ERR"], text(file, "TELESCOP")
        seconds = (file.number("TIMEDEL", hdu=index) or 0) * SECONDS_PER_DAY
        for row in good.tolist():
            yield Frame(
                frame_name(file, row + 1),
                ArrayPlane(np.array(fluxes[row], np.float32)),
                geometry,
                uncertainty=ArrayPlane(np.array(errors[row], np.float32)),
                unit="electron/s",
                telescope=telescope,
                band=telescope,
                mjd=float(times[row]),
                exposure=seconds or None,
            )


def _table_of(file: FitsFile) -> int | None:
    if (text(file, "TELESCOP") or "").upper() not in ("TESS", "KEPLER"):
        return None
    return file.find("PIXELS") or file.find("TARGETTABLES")
