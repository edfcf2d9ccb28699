"""A simulated sky and camera, shared by the demo, the tests and the benchmarks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.wcs import WCS, Sip

_FWHM_PER_SIGMA = 2.3548200450309493
_WISE_DEAD_PIXEL = 1 << 2


@dataclass(frozen=True)
class Sky:
    """What there is to see. Positions are arcseconds west (x) and north (y) of `center`, in its tangent plane."""

    center: tuple[float, float] = (150.0, 30.0)
    """ICRS right ascension and declination in degrees."""
    stars: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    """One row of x, y and flux for each star."""
    level: float = 0.0
    """The background of a camera pixel."""
    diffuse: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    """Extended emission per camera pixel, as a function of x and y. The PRF does not blur it."""

    def wcs(self, pixel_scale: float, shape: tuple[int, int] = (1, 1)) -> WCS:
        """A north-up TAN WCS whose middle is the centre."""
        wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.lonpole = ["RA---TAN", "DEC--TAN"], self.center, 180
        wcs.wcs.cdelt = [-pixel_scale / 3600, pixel_scale / 3600]
        wcs.wcs.crpix = [(shape[1] + 1) / 2, (shape[0] + 1) / 2]
        wcs.array_shape = shape
        return wcs

    def star_pixels(self, wcs: WCS) -> np.ndarray:
        """Zero-based x and y of each star, as rows, in an image with this ICRS WCS."""
        if not len(self.stars):
            return np.empty((0, 2))
        world = self.wcs(1.0).wcs_pix2world(np.asarray(self.stars, float)[:, :2], 0)
        pixels = wcs.wcs_world2pix(world, 0)
        # Distortion polynomials mean nothing far outside the image.
        near = (np.abs(pixels / wcs.array_shape[::-1] - 0.5) < 0.9).all(axis=1) if wcs.array_shape else slice(None)
        if wcs.has_distortion and len(world[near]):
            pixels[near] = wcs.all_world2pix(world[near], 0, tolerance=1e-7, quiet=True)
        return pixels


def star_field(count: int, width: float, fluxes: tuple[float, float], seed: int = 0) -> np.ndarray:
    """Stars for `Sky.stars`, at random in a square of `width` arcseconds, with fluxes even in their logarithm."""
    random = np.random.default_rng(seed)
    return np.column_stack([width * (random.random((count, 2)) - 0.5), _log_uniform(random, fluxes, count)])


def _log_uniform(random: np.random.Generator, limits: tuple[float, float], count: int) -> np.ndarray:
    return np.exp(random.uniform(np.log(limits[0]), np.log(limits[1]), count))


def galaxy(
    peak: float, radius: float, at: tuple[float, float] = (0, 0), flattening: float = 0.6, angle: float = 30
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """An exponential disc with a rounded core, for `Sky.diffuse`. `radius` is its scale length in arcseconds."""
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))

    def disc(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        along, across = cos * (x - at[0]) + sin * (y - at[1]), cos * (y - at[1]) - sin * (x - at[0])
        return peak * np.exp(0.5 - np.sqrt(0.25 + (along**2 + (across / flattening) ** 2) / radius**2))

    return disc


@dataclass(frozen=True)
class Exposure:
    """One simulated frame, with the truth behind it."""

    data: np.ndarray
    sigma: np.ndarray | None
    """None for a noiseless camera."""
    wcs: WCS
    hits: np.ndarray
    """True where a cosmic ray struck."""
    offset: float
    """What was added to the sky's level."""
    true_wcs: WCS | None = None
    """Where it really pointed. `wcs` is what its header says."""

    def to_ccddata(self, unit: str = "adu") -> CCDData:
        uncertainty = None if self.sigma is None else StdDevUncertainty(self.sigma)
        return CCDData(self.data, unit=unit, wcs=self.wcs, uncertainty=uncertainty)

    def write(self, directory: Path, number: int, dead: np.ndarray | None = None) -> Path:
        """Write it as WISE Level-1b files, with a mask if `dead` marks pixels, and return the image's path."""
        header = self.wcs.to_header(relax=True)
        header.update(TELESCOP="WISE", BAND=1, WAVELEN=3.368, BUNIT="DN", MAGZP=20.5, MAGZPUNC=0.006, EXPTIME=7.7)
        header.update(MJD_OBS=55300 + number / 15, ORIGIN="awaic simulator")
        mask = None if dead is None else np.where(dead, _WISE_DEAD_PIXEL, 0).astype(np.int32)
        planes = {
            "int": "intensity image frame",
            "unc": "1-sigma uncertainty image frame",
            "msk": "processing bit mask",
        }
        paths = [Path(directory) / f"{number:05d}a001-w1-{kind}-1b.fits" for kind in planes]
        for path, description, pixels in zip(paths, planes.values(), (self.data, self.sigma, mask), strict=True):
            if pixels is not None:
                header["FILETYPE"] = description
                fits.writeto(path, pixels, header, overwrite=True)
        return paths[0]


@dataclass(frozen=True)
class Camera:
    """A detector and its optics. The defaults are a small piece of WISE's."""

    shape: tuple[int, int] = (96, 96)
    pixel_scale: float = 2.75
    """In arcseconds."""
    fwhm: float = 2.2
    """Of the PRF's core, in pixels."""
    wings: float = 0.1
    """The share of the flux in a second Gaussian, 1.6 times as wide."""
    lopsided: float = 0.0
    """The share of the flux in a lobe beside the core."""
    distortion: float = 0.0
    """About how far SIP terms move the corners, in pixels."""
    noise: float = 1.0
    """The 1-sigma noise of the background."""
    gain: float | None = None
    """Electrons per unit. With it, sources have photon noise."""
    beta: float | None = None
    """With it the PRF is a Moffat profile of this exponent, as the atmosphere makes, and `wings` plays no part."""
    elongation: float = 1.0
    """The PRF's length over its width, at the same area."""
    angle: float = 0.0
    """Of its long axis from x, in degrees."""
    saturation: float | None = None
    """No pixel reads more than this."""
    hot_pixels: float = 0.0
    """The share of the pixels that read from 10 to 1000 sigma too high, the same in every exposure."""

    def prf(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The share of a star's flux in a pixel that is x and y pixels from it."""
        if self.elongation != 1:
            turned = (x + 1j * y) * np.exp(-1j * np.radians(self.angle))
            x, y = turned.real / self.elongation**0.5, turned.imag * self.elongation**0.5
        if self.beta:
            squared = self.fwhm**2 / 4 / (2 ** (1 / self.beta) - 1)
            return np.asarray((self.beta - 1) / (np.pi * squared) * (1 + (x**2 + y**2) / squared) ** -self.beta)
        width = self.fwhm / _FWHM_PER_SIGMA
        core = 1 - self.wings - self.lopsided
        parts = ((core, 0, 0, width), (self.wings, 0, 0, 1.6 * width), (self.lopsided, 1.9 * width, 0.9 * width, width))
        return np.asarray(
            sum(
                share / (2 * np.pi * sigma**2) * np.exp(-((x - x0) ** 2 + (y - y0) ** 2) / (2 * sigma**2))
                for share, x0, y0, sigma in parts
            )
        )

    @property
    def prf_radius(self) -> int:
        """Half the side of the PRF's image, in pixels."""
        return int(np.ceil((8 if self.beta else 2.7) * self.fwhm * self.elongation**0.5))

    def prf_hdu(self, oversampling: int = 8) -> fits.PrimaryHDU:
        """The PRF as an image whose header gives its scale and centre."""
        middle = self.prf_radius * oversampling
        y, x = np.mgrid[-middle : middle + 1, -middle : middle + 1] / oversampling
        hdu = fits.PrimaryHDU((self.prf(x, y) / oversampling**2).astype(np.float32))
        step = self.pixel_scale / oversampling / 3600
        hdu.header.update(CDELT1=-step, CDELT2=step, CRPIX1=middle + 1, CRPIX2=middle + 1)
        return hdu

    def pointing(self, sky: Sky, x: float = 0, y: float = 0, roll: float = 0, mirrored: bool = False) -> WCS:
        """The WCS of a frame centred on a position of the sky, and turned by `roll` degrees."""
        cos, sin = np.cos(np.radians(roll)), np.sin(np.radians(roll))
        wcs = WCS(naxis=2)
        wcs.wcs.ctype = [axis + ("-SIP" if self.distortion else "") for axis in ("RA---SIN", "DEC--SIN")]
        wcs.wcs.crval = sky.wcs(1.0).wcs_pix2world([[x, y]], 0)[0]
        wcs.wcs.crpix = [(self.shape[1] + 1) / 2, (self.shape[0] + 1) / 2]
        wcs.wcs.cd = np.array([[-cos, sin], [sin, cos]]) * [-1 if mirrored else 1, 1] * self.pixel_scale / 3600
        if self.distortion:
            a, b = np.zeros((2, 4, 4))
            a[2, 0], a[1, 1], a[3, 0], a[1, 2] = 0.2, -0.15, 0.3, 0.25
            b[0, 2], b[1, 1], b[0, 3], b[2, 1] = -0.2, 0.1, 0.3, 0.2
            size = self.distortion / (max(self.shape) / 2) ** np.indices(a.shape).sum(axis=0)
            wcs.sip = Sip(a * size, b * size, None, None, wcs.wcs.crpix)
        wcs.array_shape = self.shape
        wcs.wcs.set()
        return wcs

    def render(self, sky: Sky, wcs: WCS) -> np.ndarray:
        """The frame without noise."""
        image = np.full(self.shape, float(sky.level))
        if sky.diffuse:
            rows, columns = np.indices(self.shape)
            image += sky.diffuse(*sky.wcs(1.0).wcs_world2pix(*wcs.all_pix2world(columns, rows, 0), 0))
        reach = self.prf_radius + 2
        places, fluxes = sky.star_pixels(wcs), np.asarray(sky.stars, float)[:, 2]
        near = ((places > -reach) & (places < np.add(self.shape[::-1], reach))).all(axis=1)
        x, y = places[near].T[:, :, None, None]
        steps = np.arange(-reach, reach + 1)
        columns, rows = np.broadcast_arrays(np.rint(x).astype(int) + steps, np.rint(y).astype(int) + steps[:, None])
        inside = (columns >= 0) & (columns < self.shape[1]) & (rows >= 0) & (rows < self.shape[0])
        stamps = fluxes[near, None, None] * self.prf(columns - x, rows - y)
        np.add.at(image, (rows[inside], columns[inside]), stamps[inside])
        return image

    def observe(
        self,
        sky: Sky,
        frames: int = 8,
        *,
        dither: float = 20.0,
        roll: float = 0.0,
        mirror: bool = False,
        offsets: float = 0.0,
        hits: float = 0.0,
        hit_sigmas: tuple[float, float] = (10, 300),
        seed: int = 0,
        seeing: Sequence[float] | None = None,
        transparency: Sequence[float] | None = None,
        wcs_error: float = 0.0,
    ) -> Iterator[Exposure]:
        """Take dithered exposures, one at a time.

        Parameters
        ----------
        dither, roll : float
            Pointings are at random within this many arcseconds of the centre along each axis, and degrees of north.
        mirror : bool
            Whether every second frame is mirrored.
        offsets : float
            The standard deviation of a constant that is added to each frame.
        hits : float
            The share of the pixels that a cosmic ray strikes, with an amplitude between the two `hit_sigmas`.
        seeing, transparency : sequence of float, optional
            For each frame: its FWHM in pixels, and the share of the sources' light that reaches it.
        wcs_error : float
            The standard deviation, in pixels along each axis, of the error in each frame's stated position.
        """
        for number in range(frames):
            random = np.random.default_rng([seed, number])
            x, y, turn = random.uniform(-1, 1, 3) * (dither, dither, roll)
            wcs = self.pointing(sky, x, y, turn, mirror and number % 2 == 1)
            image = (self if seeing is None else replace(self, fwhm=seeing[number])).render(sky, wcs)
            if transparency is not None:
                image = sky.level + transparency[number] * (image - sky.level)
            sigma = np.sqrt(self.noise**2 + (image - sky.level).clip(0) / (self.gain or np.inf))
            offset = float(random.normal(0, offsets))
            image += offset + sigma * random.standard_normal(self.shape, np.float32)
            struck = random.random(self.shape, np.float32) < hits
            image[struck] += self.noise * _log_uniform(random, hit_sigmas, int(struck.sum()))
            priors = sigma.astype(np.float32) if self.noise else None
            if self.hot_pixels:
                detector = np.random.default_rng(0)
                hot = detector.random(self.shape) < self.hot_pixels
                image[hot] += self.noise * _log_uniform(detector, (10, 1000), int(hot.sum()))
            stated = wcs
            if wcs_error:
                slip = random.normal(0, wcs_error * self.pixel_scale, 2)
                stated = self.pointing(sky, x + slip[0], y + slip[1], turn, mirror and number % 2 == 1)
            yield Exposure(
                image.clip(None, self.saturation or np.inf).astype(np.float32), priors, stated, struck, offset, wcs
            )
