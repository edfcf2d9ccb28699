"""Images that were read as frames but would spoil the co-add: copies of an exposure, masks and mosaics."""

from collections.abc import Iterator, Sequence

import numpy as np

from awaic._model import celestial
from awaic._model.frame import Frame
from awaic._plan.first_look import Finding

# The share of their noise that two forms of one exposure have in common, and that makes them the very same.
_ALIKE, _SAME = 0.75, 0.999


def impostors(findings: Sequence[Finding]) -> dict[str, str]:
    """By name, each with the reason. Only files are judged: images in memory were chosen one by one."""
    files = [each for each in findings if each.frame.files and not each.why_empty]
    reasons = dict(_masks(files)) | dict(_mosaics([each.frame for each in files]))
    return reasons | dict(_copies([each for each in files if each.frame.name not in reasons]))


def _masks(findings: list[Finding]) -> Iterator[tuple[str, str]]:
    noisy = [each.frame for each in findings if each.frame.raw_noise and not each.few_values]
    highest = max((frame.raw_level + 10 * frame.raw_noise for frame in noisy), default=0.0)
    for each in findings if noisy else ():
        frame = each.frame
        # One that is flat far above the others' sky is saturated, and the selection says so.
        flooded = frame.raw_level > 1.2 * highest > 0 or frame.raw_level >= (frame.saturation or np.inf)
        if each.few_values and not frame.raw_noise and not flooded:
            yield frame.name, "it has a few values and no noise, unlike the other frames: it is a mask, a map or blank"


def _mosaics(frames: list[Frame]) -> Iterator[tuple[str, str]]:
    singles = [frame for frame in frames if not frame.combined]
    times = [frame.mjd for frame in singles if frame.mjd]
    for frame in frames if 2 * len(singles) > len(frames) else ():
        if frame.combined and not (frame.mjd and times and not min(times) - 1 < frame.mjd < max(times) + 1):
            yield frame.name, "it is a stack or a mosaic, given beside single exposures that it probably holds"


def _copies(findings: list[Finding]) -> Iterator[tuple[str, str]]:
    """Frames of one shape, time and place, with the same noise."""
    groups: dict[tuple[object, ...], list[Finding]] = {}
    for each in findings:
        if each.frame.raw_noise and each.signature is not None:
            groups.setdefault((each.frame.shape, each.frame.band, round((each.frame.mjd or 0) * 86400)), []).append(
                each
            )
    for group in (group for group in groups.values() if len(group) > 1):
        # The form with most to it is kept, whatever the order of the files.
        group.sort(key=lambda each: (each.frame.uncertainty is None, len(each.frame.name), each.frame.name))
        signatures = np.array([each.signature for each in group], np.float32)
        signatures /= np.linalg.norm(signatures, axis=1, keepdims=True).clip(1)
        for n, each in enumerate(group):
            frame = each.frame
            for other in (
                group[k].frame
                for k in np.flatnonzero(signatures[:n] @ signatures[n] > (_ALIKE if frame.mjd else _SAME))
            ):
                apart = celestial.separation(frame.geometry.center, other.geometry.center) / celestial.ARCSEC
                if (
                    apart < (20 if frame.mjd else 0.01) * frame.geometry.pixel_scale
                    and frame.files[0] != other.files[0]
                ):
                    yield frame.name, f"it is the same exposure as {other.name}"
                    break
