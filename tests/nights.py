"""Simulated nights, and measures of their stacks that owe nothing to awaic."""

import numpy as np
from astropy.nddata import CCDData
from scipy.optimize import least_squares

from awaic.testing import Camera, Sky, star_field

CAMERA = Camera(shape=(256, 256), pixel_scale=1.0, fwhm=3.0, beta=3.0, noise=5, gain=2)
SKY = Sky(stars=star_field(90, 300, (1500, 3e5), seed=3), level=200)
GRID = SKY.wcs(1.0, (200, 200))


def frames_of(exposures, solved=True, true=False, **meta):
    return [
        CCDData(each.data, unit="adu", wcs=(each.true_wcs if true else each.wcs) if solved else None, meta=dict(meta))
        for each in exposures
    ]


def lone_stars(sky, wcs, least=2e4, apart=14, border=12):
    """x, y and flux of the bright stars that have no near neighbour."""
    places = sky.star_pixels(wcs)
    distances = np.hypot(*(places[:, None] - places).T) + np.diag(np.full(len(places), np.inf))
    rivals = (distances < apart) & (sky.stars[:, 2] > 0.01 * sky.stars[:, 2, None])
    inside = ((places > border) & (places < np.array(wcs.array_shape[::-1]) - border)).all(axis=1)
    chosen = inside & ~rivals.any(axis=1) & (sky.stars[:, 2] > least)
    return np.column_stack([places, sky.stars[:, 2]])[chosen]


def fit_star(image, x, y, reach=6):
    """x, y, FWHM and flux of the round Gaussian that fits."""
    rows, columns = np.mgrid[round(y) - reach : round(y) + reach + 1, round(x) - reach : round(x) + reach + 1]
    values = image[rows, columns].astype(float)
    known, top = np.isfinite(values), np.nanmax(values) - np.nanmin(values)

    def misfit(p):
        model = p[3] * np.exp(-4 * np.log(2) * ((columns - p[0]) ** 2 + (rows - p[1]) ** 2) / p[2] ** 2) + p[4]
        return (model - values / top)[known]

    p = least_squares(misfit, [x, y, reach / 2, 1, np.nanmin(values) / top]).x
    return p[0], p[1], abs(p[2]), 1.1331 * p[3] * top * p[2] ** 2


def fit_stars(image, stars, reach=6):
    return np.array([fit_star(image, x, y, reach) for x, y in np.asarray(stars)[:, :2]])


def aperture_sums(image, stars, radius=7.0):
    from photutils.aperture import ApertureStats, CircularAnnulus, CircularAperture

    places = np.asarray(stars)[:, :2]
    circles, sky = (
        CircularAperture(places, radius),
        ApertureStats(image, CircularAnnulus(places, 1.5 * radius, 2.2 * radius)),
    )
    return circles.do_photometry(image)[0] - sky.median * circles.area
