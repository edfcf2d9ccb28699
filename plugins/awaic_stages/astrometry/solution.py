"""The corrections of all the frames of an island, solved together.

Each sighting of a star gives one complex equation, in the terms of its frame and the true place of the star. The stars'
places are eliminated, and conjugate gradients solve for the terms. The headers enter as a prior: that keeps the frames'
mean position, and holds a term at its header's value where the stars do not call for it.
"""

from dataclasses import dataclass

import numpy as np

from awaic_stages.astrometry.islands import Island
from awaic_stages.astrometry.pose import MODELS, TERMS, Pose, robust_weights, supported
from awaic_stages.solvers import conjugate_gradients
from awaic_stages.stars import flags

# A gain in chi-square, for each real parameter and beyond that, which noise gives once in a million.
_PER_PARAMETER, _SIGNIFICANT = 2.0, 24.0
# In FWHM, as the rms over a frame. A smaller error widens the stars by a few parts in a thousand.
_WORTH_MOVING, _WORTH_A_TERM = 0.04, 0.008
# A small misfit along one edge of a mosaic says little of the frame, and would add up from frame to frame.
_WORTH_AT_AN_EDGE = 0.15
# In pixels: the priors of a term that is held, and of one that no header speaks for.
_HELD, _FREE = 1e-5, 1e3
_STRAY, _LEAST_GOOD = 4.5, 6


@dataclass(frozen=True)
class Anchors:
    """Stars whose places are known, by their ids in an island."""

    ids: np.ndarray
    vectors: np.ndarray


class Solution:
    """Corrects the island's poses in place.

    Attributes
    ----------
    terms : list of int
        How many terms each frame was given. A frame with 0 keeps its WCS.
    scatter : float
        The median distance, in frame pixels, of a bright star from its mean place.
    """

    def __init__(self, island: Island, anchors: Anchors | None = None) -> None:
        self._poses, self._anchors = island.poses, anchors
        self._places = island.vectors.copy()
        seen = np.bincount(np.concatenate([pose.ids for pose in self._poses]), minlength=island.count)
        self._fixed = np.zeros(island.count, bool)
        if anchors:
            self._places[anchors.ids], self._fixed[anchors.ids] = anchors.vectors, True
        self._used = [np.flatnonzero((seen > 1)[pose.ids] | self._fixed[pose.ids]) for pose in self._poses]
        self._ids = np.concatenate([pose.ids[used] for pose, used in zip(self._poses, self._used, strict=True)])
        self._cuts = np.cumsum([len(used) for used in self._used])[:-1]
        self.terms, self.scatter = [0] * len(self._poses), np.nan
        if len(self._ids):
            self._solve()

    def _solve(self) -> None:
        poses = self._poses
        if not self._anchors and all(pose.trusted and np.abs(pose.terms).max() < 5 for pose in poses):
            # Headers that already agree need no solution.
            kept = [pose.terms.copy() for pose in poses]
            for pose in poses:
                pose.terms[:] = 0
            self._observe()
            if not any(self._needed_terms()):
                return
            for pose, terms in zip(poses, kept, strict=True):
                pose.terms[:] = terms
        self._take_likeliest_header()
        for _ in range(3):
            self._observe()
            self._step(
                [max(supported(p.z[u] / p.radius), 2 * (not p.trusted)) for p, u in zip(poses, self._used, strict=True)]
            )
        self._observe()
        self.terms = self._needed_terms()
        for _ in range(2):
            self._step(self.terms)
            self._observe()
        for pose, count in zip(poses, self.terms, strict=True):
            pose.terms[count:] = 0

    def _take_likeliest_header(self) -> None:
        """The frames lie where the first one's header put them, which may be the one that is wrong."""
        trusted = [pose for pose in self._poses if pose.trusted]
        if self._anchors or len(trusted) < 3:
            return
        now, stated = (
            np.array([plane.axes for plane in planes]) for planes in zip(*map(_planes, trusted), strict=True)
        )
        turns = [now[n].T @ stated[n] for n in range(0, len(trusted), len(trusted) // 15 + 1)]
        reach = np.array([[trusted[0].radius * trusted[0].base.unit]] * 2 + [[1]])
        turn = min(turns, key=lambda each: np.median(np.abs((now @ each - stated) * reach).sum(axis=(1, 2))))
        for pose in self._poses:
            if pose.trusted:
                z = pose.lattice
                pose.fit(z, pose.vectors(z) @ turn, np.ones(len(z)), TERMS)
            else:
                pose.base = type(pose.base)(pose.base.axes @ turn, pose.base.unit)
        self._places = self._places @ turn

    def _observe(self) -> None:
        """Each sighting's offset from its star in radians, and what a step along its frame's plane is there."""
        pairs = list(zip(self._poses, self._used, strict=True))
        vectors = np.concatenate([pose.vectors(pose.z[used]) for pose, used in pairs])
        errors = np.concatenate([pose.errors[used] * pose.base.unit for pose, used in pairs])
        along = np.repeat(
            [pose.plane.axes[0] * pose.base.unit for pose in self._poses], [len(u) for u in self._used], axis=0
        )
        first = np.cross(np.eye(3)[np.abs(self._places).argmin(axis=1)], self._places)
        first /= np.linalg.norm(first, axis=1, keepdims=True)
        axes = (first + 1j * np.cross(self._places, first))[self._ids]
        self._offsets, self._pixel = ((each * axes).sum(axis=1) for each in (vectors, along))
        self._weights = errors**-2
        for _ in range(2):
            self._weights = robust_weights(self._centred(self._offsets), errors)
        residuals = np.abs(self._centred(self._offsets) / self._pixel)
        self.scatter = float(np.median(residuals[errors <= np.median(errors)]))

    def _sums(self, values: np.ndarray) -> np.ndarray:
        """Over the sightings of each sighting's star."""
        total = np.bincount(self._ids, values.real)
        return (total + 1j * np.bincount(self._ids, values.imag) if np.iscomplexobj(values) else total)[self._ids]

    def _centred(self, values: np.ndarray) -> np.ndarray:
        mean = self._sums(self._weights * values) / self._sums(self._weights)
        return values - np.where(self._fixed[self._ids], 0, mean)

    def _needed_terms(self) -> list[int]:
        """Each frame's uncorrected stars against the mean of the others' sightings."""
        total = self._sums(self._weights)
        share = np.where(self._fixed[self._ids], 1, 1 - self._weights / total).clip(1e-6)
        residuals = np.split(-self._centred(self._offsets) / share / self._pixel, self._cuts)
        weights = np.split(self._weights * share * np.abs(self._pixel) ** 2, self._cuts)
        found = [_terms_for(*each) for each in zip(self._poses, self._used, residuals, weights, strict=True)]
        # Where most headers are wrong, one that happens to be nearly right is corrected like the rest.
        general = 2 * sum(count > 0 and worthwhile for count, worthwhile in found) > len(found)
        return [
            max(count, 2) if not pose.trusted else max(count, 1) if general else count * worthwhile
            for pose, (count, worthwhile) in zip(self._poses, found, strict=True)
        ]

    def _priors(self, counts: list[int]) -> np.ndarray:
        """The inverse variance of each term about its header's value."""
        terms, trusted = (np.array([getattr(pose, key) for pose in self._poses]) for key in ("terms", "trusted"))
        free = np.arange(TERMS) < np.array(counts)[:, None]
        sizes = np.ones(TERMS)
        for n in range(TERMS):
            if (known := np.abs(terms[trusted & free[:, n], n])).size:
                sizes[n] = max(float(np.median(known)), 0.02)
        # Wide enough that the stars decide all that they can see.
        spread = np.where(np.abs(terms) < _STRAY * sizes, 2 * sizes, _FREE)
        spread[~trusted, :2], spread[~trusted, 2:] = _FREE, 30
        if self._anchors:
            spread[:, :2] = _FREE
        elif not trusted.any():
            spread[0] = _HELD
        return np.asarray(np.where(free, spread, _HELD) ** -2.0)

    def _step(self, counts: list[int]) -> None:
        priors, terms = self._priors(counts), np.array([pose.terms for pose in self._poses])
        # At each star's mean place, not at its sightings: else shrinking the whole sky would seem to be a better fit.
        misses = np.split(self._centred(self._offsets) / self._pixel, self._cuts)
        triples = zip(self._poses, self._used, misses, strict=True)
        design = np.concatenate([p.basis(p.z[used] - miss / (1 + p.terms[1] / p.radius)) for p, used, miss in triples])
        design *= self._pixel[:, None]
        frames = np.repeat(np.arange(len(terms)), [len(used) for used in self._used])
        starts, weighted = np.append(0, self._cuts).clip(max=len(design) - 1), design.conj() * self._weights[:, None]
        present = np.bincount(frames, minlength=len(terms))[:, None] > 0

        def back(values: np.ndarray) -> np.ndarray:
            return np.asarray(np.add.reduceat(weighted * self._centred(values)[:, None], starts) * present)

        def normal(step: np.ndarray) -> np.ndarray:
            return np.asarray(back(np.einsum("nt,nt->n", design, step[frames])) + priors * step)

        blocks = [a.T @ b for a, b in zip(np.split(weighted, self._cuts), np.split(design, self._cuts), strict=True)]
        inverses = np.linalg.inv(np.array(blocks) + priors[:, :, None] * np.eye(TERMS))
        # Held terms go straight to their place, so that their great weight does not swamp the test of convergence.
        step = np.where(priors > 0.5 * _HELD**-2, -terms, 0)
        residual = -back(self._offsets) - priors * terms - normal(step)
        step += conjugate_gradients(normal, residual, lambda each: np.einsum("fab,fb->fa", inverses, each), 1e-9)
        for pose, change in zip(self._poses, step, strict=True):
            pose.terms += change


def _planes(pose: Pose) -> tuple:
    """Where a frame is now, with its turn, and where its header says."""
    return pose.plane.moved(0, 1 + pose.terms[1] / pose.radius), pose.base


def _terms_for(pose: Pose, used: np.ndarray, residuals: np.ndarray, weights: np.ndarray) -> tuple[int, bool]:
    """The number of terms that the stars call for, and whether the correction is large enough to matter."""
    basis, root = pose.basis(pose.z[used]), np.sqrt(weights)
    wanted = (residuals + basis @ pose.terms) * root
    most = supported(pose.z[used] / pose.radius)
    if not most:
        return 0, False
    # The columns are made orthogonal in their order, so each term's gain is that beyond the ones before it.
    gains = np.abs(np.linalg.qr(basis[:, :most] * root[:, None])[0].conj().T @ wanted) ** 2
    spare = 2 * (len(used) - most)
    scale = max((np.vdot(wanted, wanted).real - gains.sum()) / spare, 1.0) if spare else 1.0
    chosen, size = 0, max(pose.width, 2) ** 2 * weights.sum()
    for count in (count for count in MODELS if count <= most):
        gain = gains[chosen:count].sum()
        if gain / scale > _SIGNIFICANT + 2 * _PER_PARAMETER * (count - chosen) and gain > _WORTH_A_TERM**2 * size:
            chosen = count
    at_an_edge = abs(pose.z[used].mean()) > 0.25 * pose.radius and len(used) < 0.5 * len(pose.z)
    # Blends and cut stars are displaced in ways that their errors do not tell.
    doubtful = at_an_edge or np.count_nonzero(flags.good(pose.stars[used], 10)) < _LEAST_GOOD
    return chosen, bool(gains[:chosen].sum() > (_WORTH_AT_AN_EDGE if doubtful else _WORTH_MOVING) ** 2 * size)
