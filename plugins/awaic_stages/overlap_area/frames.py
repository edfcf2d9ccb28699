"""Overlap-area averages of frames on a tile."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from awaic.plugin import Frame, Grid, Stack, TileImages
from awaic_stages.overlap_area.samples import SLIVER, pack
from awaic_stages.overlap_area.sweep import add_overlaps, write_average
from awaic_stages.overlap_area.totals import images_of, new_totals


def project(
    frame: Frame,
    tile: Grid,
    out: np.ndarray | None = None,
    *,
    least_cover: float = 0.5,
    rough: bool = False,
    wanted: np.ndarray | None = None,
) -> np.ndarray | None:
    """One frame's overlap-area average on a tile, with every correction so far applied.

    It is fastest on pixels of up to 1.4 times the frame's, and needs 16 bytes for each frame pixel that it reads.

    Parameters
    ----------
    out : float32 array, optional
        Where to write, with the tile's shape: one plane of a cube, for instance. All of it is overwritten.
    least_cover : float
        The result is NaN where good frame pixels cover less than this share of an output pixel.
    rough : bool
        Whether pixels that are turned or stretched by under 1% may be taken as the frame's own, only shifted.
    wanted : bool array, optional
        Parts of the tile where none of it is true may be left NaN.

    Returns
    -------
    float32 array or None
        None if the frame misses the tile; then no pixel is read, and `out` is left as it was. A frame that only
        grazes the tile may give an array that is all NaN.
    """
    if out is not None and (out.shape != tile.shape or out.dtype != np.float32):
        raise ValueError(f"out must be float32 with the shape {tile.shape}, not {out.dtype} with {out.shape}")
    mesh = frame.mapping(tile).mesh()
    if mesh is not None and wanted is not None:
        kept = np.flatnonzero(
            [wanted[top:bottom, left:right].any() for top, bottom, left, right in mesh.boxes.tolist()]
        )
        mesh = replace(mesh, boxes=mesh.boxes[kept], terms=mesh.terms[kept]) if len(kept) else None
    if mesh is None:
        return None
    image = out if out is not None and out.flags.c_contiguous else np.empty(tile.shape, np.float32)
    image.fill(np.nan)
    samples = pack(frame.read(mesh.window, sigma=False), magnitude=1.0, inverse=False)
    write_average(image, samples, mesh, least=max(least_cover * (1 - SLIVER), _sliver(frame, tile)), rough=rough)
    if out is None or out is image:
        return image
    out[...] = image
    return out


def average(stack: Stack, tile: Grid, weights: Sequence[float], *, inverse: bool, pixfrac: float = 1.0) -> TileImages:
    """The overlap-area co-add of frames on a tile.

    Parameters
    ----------
    weights : sequence of float
        One for each frame.
    inverse : bool
        Whether each pixel is also weighted by its inverse variance.
    pixfrac : float
        The side to which frame pixels are shrunk about their centres.
    """
    totals = new_totals(tile.shape)
    for frame, weight in zip(stack, weights, strict=True):
        if mesh := frame.mapping(tile).mesh():
            samples = pack(frame.read(mesh.window, sigma=stack.has_uncertainty), stack.magnitude, inverse)
            least = _sliver(frame, tile)
            add_overlaps(totals, samples, mesh, inverse=inverse, weight=weight, pixfrac=pixfrac, least=least)
    return images_of(totals, tile.shape, stack.magnitude, stack.has_uncertainty)


def _sliver(frame: Frame, tile: Grid) -> float:
    """The least share of an output pixel that counts as covered."""
    return SLIVER * min(1.0, frame.geometry.pixel_scale**2 / tile.pixel_area)
