"""Cosmic rays in single frames, by their sharp edges: L.A.Cosmic (van Dokkum 2001), through ccdproc."""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from awaic.plugin import Footprint, Frame, Grid, Job, Outliers, Pixels, Products, Stack
from awaic_stages.blocks import blocks
from awaic_stages.outliers.flags import Flagger, FlagStore, dropped_warnings, grown
from awaic_stages.stars.flags import good as good_stars
from awaic_stages.wording import names

_MOST_EATEN = 0.05
_BLOCK, _MARGIN = 1024, 32
# The method's filters leave the outermost pixels alone, so a frame is extended this far past its edges.
_PAD = 6
# In units of the noise. It keeps the data positive, as the method expects, and far from float32's limits.
_PEDESTAL, _LARGEST = 100.0, 1e15


class LACosmic(Flagger):
    """Flag cosmic rays in each frame alone. It needs no second frame.

    It finds only what is sharper than a star, and takes the cores of undersampled stars for cosmic rays.
    """

    needs_stars: ClassVar[bool] = True

    upper: Annotated[float, Field(gt=0)] = 4.5
    """Flag a pixel whose Laplacian is this many times its noise. It is ccdproc's ``sigclip``."""
    neighbours: Annotated[float, Field(gt=0, le=1)] = 0.3
    """The share of `upper` that is enough beside a flagged pixel. It is ccdproc's ``sigfrac``."""
    contrast: Annotated[float, Field(gt=0)] = 5.0
    """How sharp a hit must be; raise it if stars are flagged. It is ccdproc's ``objlim``."""
    iterations: Annotated[int, Field(ge=1, le=20)] = 4
    """The most passes. Each peels the edge off a large hit."""

    def footprint(self, stack: Stack, grid: Grid) -> Footprint:
        return Footprint(per_pixel=0, per_frame_pixel=0, fixed=_cost(stack))

    def flag(self, stack: Stack, job: Job) -> Outliers:
        store, dropped, outliers, tested, seen = FlagStore(job), {}, 0, 0, 0
        stars = eaten = 0
        results = job.map(self._inspect, [(frame,) for frame in stack], label="Flagging cosmic rays", cost=_cost(stack))
        for position, (flagged, count, good) in enumerate(results):
            store.append(flagged)
            own = stack[position].read_stars()
            x, y = (np.rint(own[key][good_stars(own, 30)]) for key in "xy")
            stars, eaten = stars + len(x), eaten + int(np.isin(y * stack[position].shape[1] + x, flagged).sum())
            if reason := self._too_many(count, good):
                dropped[position] = reason
                continue
            outliers, seen, tested = outliers + count, seen + good, tested + good * bool(stack[position].noise)
        metrics = {"untested_fraction": 1 - tested / max(seen, 1), "outliers": outliers, "tested_pixels": tested}
        products = Products(metrics=metrics, warnings=dropped_warnings(stack, dropped))
        if tested:
            products.notes.append(
                f"{outliers:,} of {tested:,} tested pixels ({outliers / tested:.3%}) are cosmic rays."
            )
        if eaten > max(_MOST_EATEN * stars, 1):
            products.warnings.append(
                f"lacosmic took the cores of {eaten} of {stars} bright stars for cosmic rays, so their fluxes are too "
                'low: they are too sharp for it. Set outliers.plugin = "mad".'
            )
        if silent := [position for position, frame in enumerate(stack) if not frame.noise]:
            products.warnings.append(f"Not tested for cosmic rays, for want of any noise: {names(stack, silent)}.")
        return Outliers(store, dropped=dropped, products=products)

    def _inspect(self, frame: Frame) -> tuple[np.ndarray, int, int]:
        """The grown flags as flat indices, the count of hits, and the count of good pixels."""
        flags, good = np.zeros(frame.shape, bool), 0
        for core, block in blocks(frame.shape, _BLOCK, _MARGIN):
            pixels = frame.read(block)
            inner = tuple(slice(c.start - b.start, c.stop - b.start) for c, b in zip(core, block, strict=True))
            count = int(np.isfinite(pixels.data[inner]).sum())
            if count and frame.noise:
                flags[core] = self._hits(frame, pixels)[inner]
            good += count
        return np.flatnonzero(grown(flags, self.grow)), int(flags.sum()), good

    def _hits(self, frame: Frame, pixels: Pixels) -> np.ndarray:
        from ccdproc import cosmicray_lacosmic

        blank = np.isnan(pixels.data)
        signal = np.clip((pixels.data.astype(float) - frame.level) / frame.noise, -_LARGEST, _LARGEST)
        signal = _filled(signal + _PEDESTAL, blank)
        noise = _local_noise(signal)
        if pixels.sigma is not None:
            noise = np.maximum(noise, _filled(pixels.sigma / frame.noise, blank))
        hits = cosmicray_lacosmic(
            signal,
            invar=np.clip(noise, 1, _LARGEST) ** 2,
            sigclip=self.upper,
            sigfrac=self.neighbours,
            objlim=self.contrast,
            niter=self.iterations,
            satlevel=np.inf,
            # The quicker separable medians take the cores of bright stars for hits.
            sepmed=False,
        )[1]
        return np.asarray(hits[_PAD:-_PAD, _PAD:-_PAD] & ~blank)


def _local_noise(signal: np.ndarray) -> np.ndarray:
    """The scatter of the Laplacian around each pixel over its median, which shows the photon noise of bright parts."""
    from scipy.ndimage import laplace, median_filter

    roughness = np.abs(laplace(signal))
    return np.asarray(median_filter(roughness, 7) / (np.median(roughness) or np.inf))


def _filled(image: np.ndarray, blank: np.ndarray) -> np.ndarray:
    """A padded copy in which a blank has its nearest good pixel's value, so that a hole has no sharp edge."""
    from scipy.ndimage import distance_transform_edt

    nearest = tuple(distance_transform_edt(blank, return_distances=False, return_indices=True)) if blank.any() else ...
    return np.pad(image[nearest].astype(np.float32), _PAD, "edge")


def _cost(stack: Stack) -> float:
    rows, columns = stack.largest_shape
    return 120 * min(rows, _BLOCK + 2 * _MARGIN) * min(columns, _BLOCK + 2 * _MARGIN) + 2 * rows * columns
