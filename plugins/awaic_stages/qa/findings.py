"""The verdict: what the metrics mean, in plain words, and what to do about it."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from awaic import Result

EARLIER = "earlier-stage"
"""The code of a warning that another stage gave."""

# Noise models of real instruments are good to 10 or 20%.
_SIGMA_TOLERANCE = 1.25
# The co-add's own noise also holds faint sources.
_CONFUSION = 1.6
_LEAST_SAMPLES = 500
# In a frame's noise.
_MOST_MISMATCH = 1.0
# Any dither pattern leaves a shallow fringe.
_MOST_UNTESTED = 0.3
_MOST_OUTLIERS = 0.05
_MOST_SKIPPED = 0.2
_LEAST_GAIN = 1.25
_LEAST_COVERED = 0.25
_HARMLESS = re.compile(r"outside the grid|selection\.|the same exposure as|a stack or a mosaic")


@dataclass(frozen=True)
class Finding:
    level: Literal["warning", "good", "note"]
    code: str
    text: str


def judge(whole: dict[str, Any], result: Result, of_stars: Iterable[Finding] = ()) -> list[Finding]:
    """Warnings come first. A comparison with NaN is false, so what was not measured raises none."""
    tests = (_uncertainties, _backgrounds, _depth, _outliers, _trails, _weights, _frames)
    found = [*of_stars, *(finding for test in tests for finding in test(whole, result))]
    found += [Finding("warning", EARLIER, text) for text in result.warnings]
    return sorted(found, key=lambda finding: ("warning", "good", "note").index(finding.level))


def _card(result: Result, key: str) -> Any:
    return result.cards.get(key, (None,))[0]


def _times(factor: float) -> str:
    return f"{factor:.1f}x" if factor < 100 else f"{factor:.3g}x"


def _uncertainties(whole: dict[str, Any], result: Result) -> Iterator[Finding]:
    ratio, own = whole["frames_sigma_ratio"], whole["coadd_sigma_ratio"]
    area = whole["covered_fraction"] * whole["x_last"] * whole["y_last"]
    noisy = np.all(result.frames["noise"][result.frames["used"]] > 0)
    # Frames that overlap and still give so few samples have no blank sky.
    crowded = whole["depth_median"] > 1.5 and own > _CONFUSION
    if whole["frames_samples"] >= _LEAST_SAMPLES and ratio < own / 1000:
        yield Finding(
            "warning",
            "copies",
            "Overlapping frames have the same noise, as copies of one exposure do. It does not average down, so "
            "coadd-unc is too small. Give each exposure once.",
        )
        return
    if whole["frames_samples"] >= _LEAST_SAMPLES and ratio > 0:
        evidence, most = "the scatter between frames", _SIGMA_TOLERANCE
    elif area >= 8 * _LEAST_SAMPLES and own > 0 and noisy and not crowded:
        ratio, evidence, most = own, "the co-add's own noise, which includes faint sources", _CONFUSION
    else:
        if _card(result, "UNCSRC"):
            yield Finding("note", "uncertainties", "There is too little noisy sky to test the stated uncertainties.")
        else:
            text = 'The frames have no uncertainties to test. input.noise = "auto" makes them, and coadd-unc.'
            yield Finding("note", "uncertainties", text)
        return
    if 1 / _SIGMA_TOLERANCE <= ratio <= most:
        yield Finding("good", "uncertainties", f"The stated uncertainties agree with {evidence} (ratio {ratio:.2f}).")
        if own > _CONFUSION * ratio:
            yield Finding(
                "note",
                "confusion",
                f"The co-add's sky varies {_times(own)} as much as coadd-unc says. The frames agree, so this is faint "
                "sources or structure that they share: allow for it in faint photometry.",
            )
        return
    if ratio < 1 and own > 2 * _CONFUSION * ratio and "background" in str(_card(result, "UNCSRC")):
        yield Finding(
            "warning",
            "uncertainties",
            "Most of each frame's noise is a pattern that they all share, from the detector or from a crowd of stars. "
            f"Multiply coadd-unc by {ratio:.2g} for the random noise alone, or by {own:.2g} to count the pattern too.",
        )
        return
    wrong = f"{_times(ratio)} too small" if ratio > 1 else f"{_times(1 / ratio)} too large"
    yield Finding(
        "warning",
        "uncertainties",
        f"The stated uncertainties are {wrong}, judged by {evidence}. Multiply coadd-unc and aperture errors by "
        f"{ratio:.3g}, or correct the frames' uncertainties and run again.",
    )


def _backgrounds(whole: dict[str, Any], result: Result) -> Iterator[Finding]:
    mismatch = whole["background_mismatch"]
    if whole["frames_samples"] < _LEAST_SAMPLES:
        return
    if mismatch <= _MOST_MISMATCH:
        text = f"Overlapping frames agree on the sky level to {mismatch:.2f} of a frame's noise."
        yield Finding("good", "backgrounds", text)
        return
    advice = (
        "Look for gradients or glows in single frames; `awaic plugins overlap` lists ways to fit them."
        if _card(result, "BKGMATCH") == "overlap"
        else 'Set background.plugin = "overlap".'
    )
    text = f"The sky levels of overlapping frames differ by {_times(mismatch)} their noise, which leaves seams."
    yield Finding("warning", "backgrounds", f"{text} {advice}")


def _trails(whole: dict[str, Any], result: Result) -> Iterator[Finding]:
    yield from (Finding("note", "trails", note) for note in result.notes if "trails.ecsv" in note)


def _depth(whole: dict[str, Any], result: Result) -> Iterator[Finding]:
    if whole["covered_fraction"] < _LEAST_COVERED:
        text = f"Frames cover {whole['covered_fraction']:.1%} of the grid. grid.center and grid.size choose the field."
        yield Finding("note", "coverage", text)
    untested = result.metrics.get("outliers", {}).get("untested_fraction")
    if not isinstance(untested, int | float) or untested < 0.05:
        return
    text = f"{untested:.0%} of the area is too shallow for outlier rejection, so cosmic rays remain there."
    if untested <= _MOST_UNTESTED or _card(result, "NUMFRMS") == 1:
        yield Finding("note", "shallow", text)
    else:
        advice = "Add frames, or keep to the deep part of coadd-cov."
        yield Finding("warning", "shallow", f"{text} {advice}")


def _outliers(whole: dict[str, Any], result: Result) -> Iterator[Finding]:
    if "coadd-outliers" not in result:
        yield Finding("note", "outliers", "Outlier rejection was off, so any cosmic rays are in the co-add.")
        return
    if "motion" in result.metrics:  # most of what is rejected is then the stars
        return
    used = result.frames[result.frames["used"]]
    shares = np.asarray(used["outlier_fraction"])
    if np.median(shares) > _MOST_OUTLIERS:
        yield Finding(
            "warning",
            "outliers",
            f"A typical frame lost {np.median(shares):.1%} of its pixels as outliers, which is more than cosmic rays "
            "explain. Check the frames' astrometry, zero points and backgrounds, or raise the thresholds.",
        )
    elif (count := int((shares > 2 * _MOST_OUTLIERS).sum())) > 0:
        yield Finding(
            "warning",
            "outliers",
            f"Over {2 * _MOST_OUTLIERS:.0%} of the pixels are outliers in {count} of {len(used)} frames, most in "
            f"{used['name'][shares.argmax()]} ({shares.max():.0%}). Look at them, and leave out any that are spoilt.",
        )
    elif whole["outlier_fraction"] > 0:
        # The stage's own count is of frame pixels, and is the one in the run's summary.
        counts = result.metrics.get("outliers", {})
        known = counts.get("outliers") and counts.get("tested_pixels")
        share = counts["outliers"] / counts["tested_pixels"] if known else whole["outlier_fraction"]
        text = f"{100 * share:.2g}% of the pixels were rejected as outliers, and no frame lost many."
        yield Finding("good", "outliers", text)


def _weights(whole: dict[str, Any], result: Result) -> Iterator[Finding]:
    noises = np.asarray(result.frames["noise"][result.frames["used"]])
    # In a crowd the measured noise is mostly stars. The frames' own uncertainties then say whether they differ.
    if _card(result, "UNCSRC") == "input" and np.median(noises) > 1.5 * whole["frame_uncertainty"]:
        return
    # In a mosaic, frames of unlike noise may never meet.
    stacked = whole["depth_median"] >= max(len(noises) / 3, 1.5)
    if _card(result, "WEIGHTS") == "uniform" and stacked and (noises > 0).all():
        gain = float(np.sqrt(np.mean(noises**2) * np.mean(noises**-2.0)))
        if gain > _LEAST_GAIN:
            yield Finding(
                "warning",
                "weights",
                f"The frames' noise differs by up to {_times(noises.max() / noises.min())}, yet they have equal "
                f'weights. Set interpolator.weights = "frame" for a co-add with about {_times(gain)} less noise.',
            )


def _frames(whole: dict[str, Any], result: Result) -> Iterator[Finding]:
    skipped = [str(reason) for reason in result.frames["reason"][~result.frames["used"]]]
    if not skipped:
        return
    # Frames that miss the grid, and copies, are the ordinary result of a generous search.
    faulty = [reason for reason in skipped if not _HARMLESS.search(reason)]
    text = f"{len(skipped)} of {len(result.frames)} frames were skipped."
    if len(faulty) > _MOST_SKIPPED * (len(result.frames) - len(skipped) + len(faulty)):
        yield Finding("warning", "skipped", f"{text} frames.ecsv gives the reasons: mend or replace those frames.")
    else:
        yield Finding("note", "skipped", f"{text} The table of frames gives the reasons.")
