"""Tying an island to a catalogue of true positions."""

from pathlib import Path

import numpy as np

from awaic import InputError
from awaic_stages.astrometry import patterns
from awaic_stages.astrometry.islands import Island
from awaic_stages.astrometry.pose import TERMS, Pose, Tangent
from awaic_stages.astrometry.solution import Anchors
from awaic_stages.tables import column, directions, read_table

_MOST_STARS = 3000


def read_reference(path: Path) -> np.ndarray:
    """Unit vectors, the brightest first if the table says which those are."""
    try:
        table = read_table(path)
        vectors = directions(table, ("ra", "ra_icrs", "raj2000", "ra_deg"), ("dec", "de_icrs", "dej2000", "dec_deg"))
    except InputError as error:
        raise InputError(f"astrometry.reference: {path}: {error}") from error
    magnitudes = column(table, "mag", "phot_g_mean_mag", "gmag", "magnitude")
    fluxes = column(table, "flux")
    if magnitudes is not None or fluxes is not None:
        faintness = -np.ma.filled(fluxes, np.nan) if magnitudes is None else np.ma.filled(magnitudes, np.nan)
        vectors = vectors[np.argsort(np.asarray(faintness, float), kind="stable")]
    vectors = vectors[np.isfinite(vectors).all(axis=1)]
    if len(vectors) < 3:
        raise InputError(f"astrometry.reference: {path}: it has {len(vectors)} positions, and a match needs three")
    return vectors


def tie(island: Island, reference: np.ndarray) -> Anchors | None:
    """Move the island onto the catalogue, and return the stars that they share. None if it is not found there."""
    first = island.poses[0]
    order = np.argsort(-island.prominence, kind="stable")[:_MOST_STARS]
    whole = _pose_of(island.vectors[order], first.base.unit, first.width)
    near = reference @ whole.base.axes[2] > np.cos(min((1.2 * whole.radius + 300) * whole.base.unit, 1.0))
    known = _pose_of(
        reference[near] if first.geometry.on_sky and near.sum() >= 3 else reference, first.base.unit, first.width
    )
    catalogue, start = Island(), whole.base
    catalogue.add(known)
    if not (first.geometry.on_sky and catalogue.search(whole)):
        # The pixel scale may be unknown, so the catalogue is measured in the frames' size.
        plane = Tangent(known.base.axes, known.base.unit * known.radius / whole.radius)
        found = patterns.similarity(whole.z, plane.project(catalogue.vectors), whole.tolerance)
        if found is None:
            return None
        whole.base, whole.z = plane.moved(found[1], found[0]), whole.z.conj() if found[2] else whole.z
        whole.terms[:] = 0
        if not catalogue.settle(whole):
            return None
        mirrored = found[2]
    else:
        mirrored = False
    whole.terms[2:] = 0

    def carried(vectors: np.ndarray) -> np.ndarray:
        z = start.project(vectors)
        return whole.vectors(z.conj() if mirrored else z)

    for pose in island.poses:
        x, y = (each.ravel() for each in pose.geometry.lattice(4))
        target = carried(pose.vectors(pose.place(x, y)))
        if not pose.trusted:
            middle = Pose(pose.stars[:0], Tangent.at(target[len(x) // 2], pose.base.unit), np.empty(0, complex), 1)
            z = pose.place(x, y)
            design = np.column_stack([z.conj() if mirrored else z, np.ones(len(z))])
            factor, shift = np.linalg.lstsq(design, middle.base.project(target), rcond=None)[0]
            pose.set_beside(middle, factor, shift, mirrored)
        pose.fit(pose.place(x, y), target, np.ones(len(x)), TERMS)
    island.vectors[...] = carried(island.vectors)
    matched = whole.ids >= 0
    return Anchors(order[matched], catalogue.vectors[whole.ids[matched]])


def _pose_of(vectors: np.ndarray, unit: float, width: float) -> Pose:
    center = vectors.mean(axis=0)
    plane = Tangent.at(center / np.linalg.norm(center), unit)
    stars = np.ones(len(vectors), [("flux", float), ("flux_error", float), ("fwhm", float), ("flags", int)])
    stars["flux"], stars["fwhm"], stars["flags"] = 30, width, 0
    z = plane.project(vectors)
    return Pose(stars, plane, z, max(float(np.abs(z).max()), 1.0))
