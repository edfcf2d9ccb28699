"""The responses r_ij of one frame's pixels to the pixels of a tile."""

from functools import cached_property

import numpy as np

from awaic import InputError
from awaic.plugin import PRF, Frame, Grid, Mesh, Stack, Window
from awaic_stages.response import spline
from awaic_stages.response.convolution import Convolution
from awaic_stages.response.layout import wing_binning
from awaic_stages.response.taps import layout_of, squared_taps_of, taps_of

LEAST_COVERAGE = 0.01
"""In frames. Below it a pixel is blank: it has only the far tails of PRFs, where their relative errors are largest."""

# In FWHM. Points that are farther apart miss some of a PRF's flux, so a larger grid pixel is a mean over several.
_WIDEST_STEP = 0.7
_MOST_PRFS_PROBED = 16
_NO_IMAGE = np.empty((0, 0), np.float32)


class Response:
    """The paper's r_ij for the pixels i in `window` of a frame and the pixels j of a tile. Make it with `between`.

    For each i whose PRF lies wholly on the tile, the r_ij sum to 1. Arrays are float32, C-contiguous and finite.
    """

    def __init__(self, frame: Frame, tile: Grid, mesh: Mesh, cell: float | None, window: Window) -> None:
        self.mesh, self.window = mesh, window
        self._arrays = (mesh.boxes, mesh.terms, mesh.extents)
        self._frame, self._prf, self._cell = frame, _prf_of(frame), cell
        self._side = tile.pixel_scale / frame.geometry.pixel_scale
        self._parts = int(np.ceil(self._side / (_WIDEST_STEP * layout_of(self._prf, cell).fwhm)))

    @classmethod
    def between(cls, frame: Frame, tile: Grid, cell: float | None = None) -> "Response | None":
        """None if no pixel of the frame responds to the tile. The window holds every pixel that does."""
        mesh = frame.mapping(tile).mesh(margin(_prf_of(frame)))
        return None if mesh is None else cls(frame, tile, mesh, cell, mesh.window)

    def observe(self, image: np.ndarray) -> np.ndarray:
        """The sum over j of r_ij times the image, for each pixel of the window: the paper's equation 7."""
        nodes = self._convolution.blank_nodes()
        lattice = (*nodes.origin, self._convolution.density)
        spline.scatter(nodes.values, lattice, self._arrays, self._parts, image, *spline.scratch())
        return self._convolution.to_pixels(nodes)

    def add_adjoint(
        self, values: np.ndarray, image: np.ndarray, factor: float = 1.0, coverage: np.ndarray | None = None
    ) -> None:
        """Add `factor` times the sum over i of r_ij times the values to an image: the transpose of `observe`.

        `coverage` gains the same sum without `factor` and the ratio of pixel areas, so that values of 1 add 1.
        """
        self._gather(self._convolution, values, self._parts, False, factor, image, coverage)

    def add_squared(self, values: np.ndarray, image: np.ndarray, factor: float = 1.0) -> None:
        """As `add_adjoint`, with the squares of r_ij, which carry variances."""
        taps = squared_taps_of(self._prf, self._cell, self._parts, self._side)
        convolution = Convolution(taps, self._prf, self._frame.shape, self.window, self.mesh)
        self._gather(convolution, values, 1, True, factor, image, None)

    @cached_property
    def _convolution(self) -> Convolution:
        return Convolution(taps_of(self._prf, self._cell), self._prf, self._frame.shape, self.window, self.mesh)

    def _gather(
        self,
        convolution: Convolution,
        values: np.ndarray,
        parts: int,
        squared: bool,
        factor: float,
        image: np.ndarray,
        plain: np.ndarray | None,
    ) -> None:
        nodes = convolution.to_nodes(values)
        lattice, plain = (*nodes.origin, convolution.density), _NO_IMAGE if plain is None else plain
        spline.gather(
            nodes.values, lattice, self._arrays, parts, squared, float(factor), image, plain, *spline.scratch()
        )


def margin(prf: PRF) -> float:
    """The distance along x or y, in detector pixels, beyond which r_ij is zero, with the splines' own tails."""
    return prf.radius + 3 + 6 * wing_binning(prf)


def require_prfs(stack: Stack, purpose: str) -> None:
    """Refuse frames that have no PRF."""
    missing = [frame.name for frame in stack if frame.prf is None]
    if missing:
        which = "the frames have none" if len(missing) == len(stack) else f"{len(missing)} have none, as {missing[0]}"
        raise InputError(
            f"{purpose} needs a PRF, the image of a point source, for every frame, and {which}. "
            'Give a file with --prf FILE, a FWHM with --prf "6 arcsec", or measure it with --prf stars '
            "(input.prf in TOML, prf= in Python)"
        )


def representative_prfs(stack: Stack) -> list[PRF]:
    """The frames' distinct PRFs, or a few of them if every frame has its own."""
    prfs = list(dict.fromkeys(frame.prf for frame in stack if frame.prf))
    return prfs[:: len(prfs) // _MOST_PRFS_PROBED + 1]


def bytes_per_frame_pixel(stack: Stack, cell: float | None) -> float:
    """The memory that one call of a `Response` needs for each pixel of its window."""
    density = max((layout_of(prf, cell).squared_density for prf in representative_prfs(stack)), default=2)
    return 4.6 * (density**2 + density + 4)


def _prf_of(frame: Frame) -> PRF:
    if frame.prf is None:
        raise InputError(f"{frame.name} has no PRF")
    return frame.prf
