"""Print the tables of docs/hires-study.md: sources in a crowded simulated field, and close pairs."""

from itertools import pairwise

import numpy as np
from hires_measures import aperture_flux, peaks
from scipy import ndimage
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import awaic
from awaic.testing import Camera, Sky

CAMERA = Camera(shape=(300, 300), gain=3.75, lopsided=0.05)
FRAMES, LEVEL, PIXEL, SIDE = 10, 25, 0.6875, 800
FWHM = CAMERA.fwhm * CAMERA.pixel_scale
# The 1-sigma error of a lone faint star's flux, from all the frames.
FLUX_SIGMA = CAMERA.noise / np.sqrt(FRAMES * (CAMERA.prf(*np.mgrid[-8:9, -8:9]) ** 2).sum())
BEAMS_PER_STAR = 5
EDGES = (5, 10, 20, 50, 200, 2000)
PLAIN = {"plugin": "mcm", "converge": False, "accelerate": False, "suppress_ringing": False}
# The radius in arcseconds.
APERTURE = 4.0
METHODS = {
    "`area`": ({"interpolator": "area"}, "coadd"),
    "`prf`": ({}, "coadd"),
    "Plain MCM": ({"deconvolver": PLAIN}, "hires"),
    "`mcm`": ({"deconvolver": "mcm"}, "hires"),
    "`two-channel`": ({"hires": True}, "hires"),
}


def image_of(sky: Sky, method: str) -> tuple[np.ndarray, np.ndarray]:
    """The image less the true sky, and its 1-sigma on the sky."""
    keywords, name = METHODS[method]
    frames = [each.to_ccddata() for each in CAMERA.observe(sky, FRAMES, dither=12, roll=180)]
    stages = {"background": None, "outliers": None, "qa": None, "surface_brightness": True}
    result = awaic.coadd(frames, prf=CAMERA.prf_hdu(), grid=sky.wcs(PIXEL, (SIDE, SIDE)), **stages, **keywords)
    return result[f"{name}-int"] - LEVEL, result[f"{name}-unc"]


def detections(image: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Peaks that stand 5 sigma of one pixel above the true sky, after a smoothing that removes single-pixel bumps."""
    found = peaks(ndimage.gaussian_filter(image, 1.0) / np.nanpercentile(sigma, 10), 5)
    return found[(found.min(axis=1) >= 10) & (found.max(axis=1) < SIDE - 10)]


def in_pixels(sky: Sky) -> np.ndarray:
    return sky.star_pixels(sky.wcs(PIXEL, (SIDE, SIDE)))


def fluxes(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    radius = APERTURE / PIXEL
    return np.array([aperture_flux(image, *place, radius) for place in places]) * (PIXEL / CAMERA.pixel_scale) ** 2


def lattice(count: int) -> np.ndarray:
    steps = (np.arange(count) + 0.5 - count / 2) * PIXEL * (SIDE - 40) / count
    return np.array([(x, y) for y in steps for x in steps])


def crowded_sky() -> Sky:
    """Counts above a flux fall as its 0.7th power, from 2 sigma."""
    random, width = np.random.default_rng(0), 1.2 * PIXEL * SIDE
    count = round(width**2 / (np.pi * FWHM**2 / 4 / np.log(2)) / BEAMS_PER_STAR)
    brightness = 2 * FLUX_SIGMA * random.uniform((2 / EDGES[-1]) ** 0.7, 1, count) ** (-1 / 0.7)
    return Sky(stars=np.column_stack([width * (random.random((count, 2)) - 0.5), brightness]), level=LEVEL)


def crowded_row(method: str) -> dict[str, list[str]]:
    lone = Sky(stars=np.column_stack([lattice(8), np.full(64, 1000 * FLUX_SIGMA)]), level=LEVEL)
    correction = 1000 * FLUX_SIGMA / np.median(fluxes(image_of(lone, method)[0], in_pixels(lone)))
    sky = crowded_sky()
    image, sigma = image_of(sky, method)
    inside = ((in_pixels(sky) >= 9.5) & (in_pixels(sky) < SIDE - 10.5)).all(axis=1)
    places, truth, found = in_pixels(sky)[inside], sky.stars[inside, 2], detections(image, sigma)
    # A peak goes to one star within half a FWHM, the brighter for choice.
    near = cdist(places, found) * PIXEL <= FWHM / 2
    stars, matches = linear_sum_assignment(near * np.log(truth)[:, None], maximize=True)
    stars, matches = stars[near[stars, matches]], matches[near[stars, matches]]
    errors = np.full(len(truth), np.nan)
    errors[stars] = correction * fluxes(image, found[matches]) / truth[stars] - 1
    bins = [errors[(truth >= low * FLUX_SIGMA) & (truth < high * FLUX_SIGMA)] for low, high in pairwise(EDGES)]
    ranges = [np.nanpercentile(each, [16, 50, 84]) for each in bins]
    return {
        "Stars": [str(len(each)) for each in bins],
        "Completeness": [f"{np.isfinite(each).mean():.0%}" for each in bins],
        "Flux error": [f"{median:+.0%} ± {(high - low) / 2:.0%}" for low, median, high in ranges],
        "Reliability": [str(len(found)), f"{len(stars) / len(found):.1%}"],
    }


def closest_pair(method: str, flux: float, ratio: float) -> str:
    """The least separation from which on at least 80% of pairs give one peak at each star."""
    gaps, random = np.arange(2, 16, 0.5), np.random.default_rng(1)
    middles = lattice(17)[: 10 * len(gaps)]
    angles = random.uniform(0, 2 * np.pi, len(middles))
    arms = np.repeat(gaps, 10)[:, None] / 2 * np.column_stack([np.cos(angles), np.sin(angles)])
    brightness = np.repeat([flux, flux / ratio], len(middles)) * FLUX_SIGMA
    sky = Sky(stars=np.column_stack([np.vstack([middles + arms, middles - arms]), brightness]), level=LEVEL)
    misses = cdist(in_pixels(sky), detections(*image_of(sky, method))).min(axis=1).reshape(2, -1, 10) * PIXEL
    resolved = (misses < gaps[:, None] / 3).all(axis=0).mean(axis=1) >= 0.8
    onwards = np.logical_and.accumulate(resolved[::-1])[::-1]
    return f'{gaps[onwards][0]:.1f}"' if onwards.any() else f'over {gaps[-1]}"'


def print_table(title: str, columns: list[str], rows: dict[str, list[str]]) -> None:
    print(f"\n| {title} |", " | ".join(columns), "|\n|---|" + "--:|" * len(columns))
    for name, cells in rows.items():
        print(f"| {name} |", " | ".join(cells), "|", flush=True)


def main() -> None:
    rows = {method: crowded_row(method) for method in METHODS}
    bins = [f"{low} to {high}" for low, high in pairwise(EDGES)]
    print("Stars in each range of S/N:", *rows["`mcm`"]["Stars"])
    for title, columns in (("Completeness", bins), ("Reliability", ["Peaks", "Real"]), ("Flux error", bins)):
        print_table(title, columns, {method: row[title] for method, row in rows.items()})
    pairs = {"S/N 30 and 30": (30, 1), "300 and 300": (300, 1), "3000 and 3000": (3000, 1), "1000 and 100": (1000, 10)}
    closest = {method: [closest_pair(method, *pair) for pair in pairs.values()] for method in METHODS}
    print_table("Closest pair", list(pairs), closest)


if __name__ == "__main__":
    main()
