"""HiRes on ten real IRAC frames: print the figures of docs/hires.md."""

import os
from pathlib import Path

import numpy as np
from awaic_stages.response import Response
from awaic_stages.two_channel.points import add_points
from scipy.spatial import KDTree

import awaic
from awaic.testing import stack_of

if __package__:
    from .hires_measures import aperture_flux, fitted_width, peaks, rings
else:
    from hires_measures import aperture_flux, fitted_width, peaks, rings

PIXEL = 0.6117
# In MJy/sr and arcseconds, on the overlap-area co-add: what counts as a bright star.
BRIGHT, COMPACT = 0.8, 2.1


def run(data: Path, part: slice = slice(None), **keywords) -> awaic.Result:
    frames = sorted(data.glob("irac-ch1-dither/*.fits"))[part]
    prf = data / "irac-prf/irac_ch1_flight.fits"
    return awaic.coadd(frames, prf=prf, qa=None, **keywords)


def stars(before: awaic.Result) -> list[np.ndarray]:
    image = np.where(before["coadd-cov"] > 4, before["coadd-int"], np.nan)
    found = [place for place in peaks(image, BRIGHT) if (place > 16).all() and (place + 16 < image.shape[::-1]).all()]
    found = [place for place in found if np.isfinite(aperture_flux(image, *place, 14))]
    return [place for place in found if PIXEL * fitted_width(image, *place) < COMPACT]


def width(image: np.ndarray, places: list[np.ndarray]) -> float:
    return PIXEL * float(np.median([fitted_width(image, *place) for place in places]))


def trough(result: awaic.Result, places: list[np.ndarray]) -> float:
    """The median depth of the darkest ring around a star, below the sky, in units of the sky's hires-unc."""
    image = result["hires-int"]
    depth = np.nanmedian(image) - np.median([rings(image, *place, 12).min() for place in places])
    return float(depth / np.nanmedian(result["hires-unc"]))


def confirmed(one: awaic.Result, other: awaic.Result) -> np.ndarray:
    """For each 5-sigma peak of one image: whether, within a frame pixel, the other is above 3 sigma, and has a peak."""
    ours, theirs = ((each["hires-int"] - np.nanmedian(each["hires-int"])) / each["hires-unc"] for each in (one, other))
    found = peaks(ours, 5)
    found = found[np.minimum(one["coadd-cov"], other["coadd-cov"])[found[:, 1], found[:, 0]] > 2.5]
    candidates = (np.argwhere(theirs > 3)[:, ::-1], peaks(theirs, 3))
    return np.column_stack([KDTree(places).query(found)[0] <= 2 for places in candidates])


def halves(data: Path, grid) -> np.ndarray:
    even, odd = (run(data, slice(first, None, 2), deconvolver="mcm", grid=grid) for first in (0, 1))
    return np.concatenate([confirmed(even, odd), confirmed(odd, even)])


def misses_on_frames_left_out(data: Path, prf) -> dict[str, float]:
    """The mean squared residual of the even frames, in their noise, from models of the odd ones."""
    paths, true = sorted(data.glob("irac-ch1-dither/*.fits")), data / "irac-prf/irac_ch1_flight.fits"
    frames = awaic.prepare(paths, astrometry="stars", background="overlap", outliers="mad")
    found, off = {}, dict.fromkeys(("astrometry", "background", "outliers", "qa"))
    for name in ("two-channel", "mcm"):
        given = true if name == "mcm" and prf is None else prf
        result = awaic.coadd(frames[::2], size=360, prf=given, deconvolver=name, **off)
        model = np.nan_to_num(result["hires-int" if name == "mcm" else "hires-extended"])
        if name != "mcm":
            add_points(model, np.array(list(result.tables["hires-points"].iterrows("x", "y", "flux"))), 0.0)
        inner, squares = np.pad(np.ones((320, 320), "f4"), 20) * (result["coadd-cov"] > 2.5), []
        for frame in stack_of(frames[1::2], true):
            response = Response.between(frame, result.grid)
            residuals = (frame.read(response.window).data - response.observe(model)) / frame.noise
            squares += list(residuals[(response.observe(inner) > 0.99) & np.isfinite(residuals)] ** 2)
        found[name] = float(np.mean(squares))
    return found


def main() -> None:
    data = Path(os.environ["AWAIC_TEST_DATA"])
    before = run(data, interpolator="area")
    places, grid = stars(before), before.grid.wcs
    print(f'Overlap area: {len(places)} stars of FWHM {width(before["coadd-int"], places):.2f}"')
    for name in ("two-channel", "mcm"):
        print(f'{name}: FWHM {width(run(data, deconvolver=name, grid=grid)["hires-int"], places):.2f}"')
    for label, prf in (("the flight PRF", data / "irac-prf/irac_ch1_flight.fits"), ("no PRF", None)):
        print(f"Chi-square of frames left out, with {label}:", misses_on_frames_left_out(data, prf))


if __name__ == "__main__":
    main()
