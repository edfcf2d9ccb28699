"""The photometric products: coadd-psf, the table of apertures, and their keywords."""

from collections.abc import Mapping

import numpy as np

from awaic._engine.job import Job
from awaic._io.headers import field_cards
from awaic._model import celestial
from awaic._model.grid import Grid
from awaic._model.interpolator import Interpolator
from awaic._model.planes import ArrayPlane
from awaic._model.products import Cards, Image, Products
from awaic._model.stack import Stack
from awaic._photometry import apertures, noise, psf
from awaic._photometry.stand_ins import WIDEST_REACH, Bench, Placement, groups_of, tangent_wcs
from awaic._photometry.statistics import pixel_cards

# Grid pixels to a frame pixel. On a finer grid even a star's core would outgrow the test images.
_FINEST = 32
_TASK_BYTES = 60e6


class _Unmeasurable(Exception):
    """The interpolator cannot work on the test images."""


def measure(stack: Stack, images: Mapping[str, Image], depth: float, job: Job) -> Products:
    """Measure a finished co-add of this median depth. ``coadd-psf`` and aperture corrections need a PRF."""
    planes = [images[name].pixels for name in ("coadd-int", "coadd-cov")]
    uncertainty = images["coadd-unc"].pixels if "coadd-unc" in images else None
    lag = max(6, 3 * stack[0].prf.fwhm if stack[0].prf else 0) * stack.pixel_scale / job.grid.pixel_scale
    products = Products(cards=field_cards(job.grid) | pixel_cards(planes[0], planes[1], uncertainty, depth, lag))
    groups = groups_of(stack, job.grid, depth)
    if not groups or max(each.stretch for group in groups for each in group) > _FINEST:
        products.notes.append("The grid's pixels are too small beside the frames' for coadd-psf and apertures.ecsv.")
        return products
    try:
        _add_photometry(products, groups, job)
    except _Unmeasurable as error:
        products.warnings.append(
            f"There is no coadd-psf or apertures.ecsv, because the interpolator failed on test images ({error}). "
            "Measure the noise of apertures on blank sky."
        )
    return products


def _add_photometry(products: Products, groups: list[list[Placement]], job: Job) -> None:
    placements, scale = [each for group in groups for each in group], job.grid.pixel_scale
    widest = max(placements, key=lambda each: each.reach)
    (reach,) = job.map(_reach, [(job.interpolator, widest, scale)])
    impulses = noise.layout(reach, max(each.stretch for each in placements))
    stars = psf.Stars.planned(placements, reach) if all(each.frame.prf for each in placements) else None
    tasks = [(job.interpolator, group, scale, impulses, stars) for group in groups]
    covariance, profile = np.zeros((2, 1, 1))
    for each in job.map(_test, tasks, cost=_TASK_BYTES):
        covariance, profile = covariance + each[0], profile + each[1] / len(tasks)
    radii, enclosed = apertures.RADII, np.full(len(apertures.RADII), np.nan)
    if stars:
        # A profile that was cut off keeps the share of the flux that it has.
        profile /= profile.sum() / stars.oversampling**2 if stars.cell < 2 * WIDEST_REACH else 1
        fwhm, enclosed = psf.width_and_growth(profile, stars.oversampling, radii)
        unit = "arcsec" if job.grid.on_sky else "frame pixel"
        products.cards["PSFFWHM"] = (round(fwhm * scale, 4), f"[{unit}] FWHM of a star in the co-add")
        products.images["coadd-psf"] = _image(profile, stars.oversampling, job.grid)
    sigma = float(products.cards.get("MEDUNC", products.cards.get("ROBSIG", (np.nan,)))[0])
    stated = None
    if 2 * len(resampled := [each.frame.correlation for each in placements if each.frame.correlation]) > len(
        placements
    ):
        correlation, middle = np.median(resampled, axis=0), len(covariance) // 2
        stated = float(covariance[middle, middle]) if "MEDUNC" in products.cards else None
        stretch = float(np.median([each.density for each in placements])) ** -0.5
        covariance = noise.with_correlated_frames(covariance, correlation, stretch)
        products.cards["NOISCORR"] = (round(float(correlation[0]), 3), "Correlation of the frames' adjacent pixels")
        products.notes.append(
            f"The frames were resampled before: their adjacent pixels correlate by {correlation[0]:.2f}. The errors in "
            "apertures.ecsv allow for that."
        )
    factors = noise.noise_factors(covariance, radii, stated)
    products.tables["apertures"] = apertures.table_of(radii, factors, enclosed, scale, sigma)


def _reach(interpolator: Interpolator, placement: Placement, scale: float) -> int:
    try:
        return noise.kernel_reach(interpolator, placement, scale)
    except Exception as error:  # a finished co-add is not thrown away for this
        raise _Unmeasurable(f"{type(error).__name__}: {error}") from error


def _test(
    interpolator: Interpolator, group: list[Placement], scale: float, impulses: tuple[int, int], stars: psf.Stars | None
) -> tuple[np.ndarray, np.ndarray]:
    bench = Bench(interpolator, group, scale, max(impulses[0] * impulses[1], stars.count * stars.cell if stars else 0))
    try:
        return noise.covariance(bench, *impulses), psf.profile(bench, stars) if stars else np.zeros((1, 1))
    except Exception as error:
        raise _Unmeasurable(f"{type(error).__name__}: {error}") from error


def _image(profile: np.ndarray, oversampling: int, grid: Grid) -> Image:
    """Its WCS has the grid's axes, and its reference pixel is the star."""
    own = grid.wcs
    middle = grid.to_sky((grid.shape[1] - 1) / 2, (grid.shape[0] - 1) / 2)
    center = np.nan_to_num(celestial.vectors_to_world(own, middle))[[own.wcs.lng, own.wcs.lat]]
    wcs = tangent_wcs(own.pixel_scale_matrix / oversampling, (len(profile) // 2,) * 2, center.tolist())
    wcs.wcs.ctype = [f"{name[:4]}-TAN" for name in own.wcs.ctype]
    wcs.wcs.radesys, wcs.wcs.equinox = own.wcs.radesys, own.wcs.equinox
    cards: Cards = {"OVERSAMP": (oversampling, "Samples along a side of a co-add pixel")}
    pixels = ArrayPlane(profile.astype(np.float32))
    return Image(pixels, "point-source profile", cards=cards, grid=Grid(wcs, pixels.shape))
