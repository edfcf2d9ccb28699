"""The headers of the products."""

import math

import numpy as np
from astropy import coordinates
from astropy.io import fits

from awaic._model import wcs_cards
from awaic._model.grid import Grid
from awaic._model.products import Cards, Image
from awaic._version import FORMAT_VERSION, __version__

_CALIBRATION = ("BUNIT", "MAGZP", "MAGZPUNC")
# These describe the run's grid and its pixels, so an image with another grid does without them.
_OF_THE_GRID = ("SIZEX", "SIZEY", "PXSCAL1", "PXSCAL2")


def image_header(image: Image, grid: Grid, cards: Cards) -> fits.Header:
    """The WCS, the run's cards and the image's own."""
    shared = {key: card for key, card in cards.items() if image.calibrated or key not in _CALIBRATION}
    shared = {key: card for key, card in shared.items() if image.grid is None or key not in _OF_THE_GRID}
    return make_header(image.grid or grid, {"FILETYPE": (image.description, "Product type"), **shared, **image.cards})


def field_cards(grid: Grid) -> Cards:
    """The size and place of the grid, as the WISE Atlas gives them."""
    if not grid.on_sky:
        return {}
    rows, columns = grid.shape
    along_x, along_y = np.hypot(*grid.wcs.pixel_scale_matrix).tolist()
    cards: Cards = {
        "SIZEX": (round(columns * along_x, 8), "[deg] Nominal size along axis 1"),
        "SIZEY": (round(rows * along_y, 8), "[deg] Nominal size along axis 2"),
        "PXSCAL1": (round(3600 * along_x, 8), "[arcsec] Nominal pixel size along axis 1"),
        "PXSCAL2": (round(3600 * along_y, 8), "[arcsec] Nominal pixel size along axis 2"),
    }
    middle = grid.to_sky((columns - 1) / 2, (rows - 1) / 2)
    if np.isfinite(middle).all():
        center = coordinates.ICRS(coordinates.CartesianRepresentation(middle))
        systems = {"Galactic": coordinates.Galactic(), "Ecliptic": coordinates.BarycentricMeanEcliptic()}
        for name, system in systems.items():
            place = center.transform_to(system).spherical
            cards[f"{name[0]}LON"] = (round(float(place.lon.deg), 6), f"[deg] {name} longitude of the centre")
            cards[f"{name[0]}LAT"] = (round(float(place.lat.deg), 6), f"[deg] {name} latitude of the centre")
    return cards


def make_header(grid: Grid | None, cards: Cards) -> fits.Header:
    header = grid.header if grid and grid.on_sky else fits.Header()
    for key in ("DATE-OBS", "MJD-OBS", "DATE-END", "MJD-END", "DATE-BEG", "MJD-BEG", "DATE-AVG", "MJD-AVG"):
        if not str(header.get("RADESYS", "")).startswith("FK4"):
            header.remove(key, ignore_missing=True)
    software: Cards = {
        "CREATOR": (f"awaic {__version__}", "Software that made this file"),
        "FORMATV": (FORMAT_VERSION, "Version of awaic's product format"),
    }
    with wcs_cards.quietly():
        for key, (value, comment) in {**cards, **software}.items():
            if isinstance(value, float) and not math.isfinite(value):
                continue
            value = _printable(value) if isinstance(value, str) else value
            room = 77 - len(fits.Card(key, value).image.rstrip().ljust(30))
            header[key] = (value, _printable(comment)[: max(room, 0)])
        if any(len(card.image) > 80 for card in header.cards):
            header["LONGSTRN"] = ("OGIP 1.0", "Long strings go on in CONTINUE cards")
    return header


def _printable(text: str) -> str:
    """FITS allows printable ASCII only, so anything else in a file's name or header is escaped."""
    return "".join(letter if " " <= letter <= "~" else letter.encode("unicode_escape").decode() for letter in text)
