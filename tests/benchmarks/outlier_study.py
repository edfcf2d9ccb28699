"""Completeness and reliability of outlier rejection against depth and amplitude, on simulated WISE-like frames.

Run it as ``python tests/benchmarks/outlier_study.py``. It prints the tables of docs/outliers.md.
"""

import logging
from dataclasses import replace

import numpy as np
from scipy.ndimage import binary_dilation

import awaic
from awaic.testing import Camera, Sky, star_field

CAMERA = Camera(shape=(256, 256), gain=4, distortion=0.2)
SKY = Sky(stars=star_field(40, 720, (100, 1e5)), level=30)
DEPTHS = (5, 8, 16, 32)
AMPLITUDES = (4, 5, 6, 7, 10, 30, 300)
FRAMES_FOR_EACH = 32
# Dithers leave a frame's rim too shallow to test.
INNER = (slice(None), slice(4, -4), slice(4, -4))


def measure(plugin, depth, amplitude, camera=CAMERA):
    """The share of the hits that are flagged, and of the flags that are on or beside a hit."""
    flags, hits = [], []
    for seed in range(max(FRAMES_FOR_EACH // depth, 1)):
        keywords = {"dither": 4, "offsets": 5, "hits": 1e-3, "hit_sigmas": (amplitude, amplitude), "seed": seed}
        exposures = list(camera.observe(SKY, depth, **keywords))
        frames = awaic.prepare([each.to_ccddata() for each in exposures], background="overlap", outliers=plugin)
        flags += [frame.mask for frame in frames]
        hits += [each.hits for each in exposures]
    flags, hits = np.array(flags), np.array(hits)
    beside = binary_dilation(hits, np.ones((1, 3, 3)))
    return flags[INNER][hits[INNER]].mean(), beside[INNER][flags[INNER]].mean()


def table(first, columns, rows):
    print(f"| {first} | {' | '.join(columns)} |\n{'|---' * (len(columns) + 1)}|")
    for name, results in rows:
        print(f"| {name} | {' | '.join(f'{100 * found:.0f} / {100 * true:.1f}' for found, true in results)} |")
    print()


def main():
    logging.disable()
    cases = [(f"`mad`, depth {depth}", "mad", depth) for depth in DEPTHS] + [("`lacosmic`", "lacosmic", 1)]
    rows = ((name, [measure(plugin, depth, each) for each in AMPLITUDES]) for name, plugin, depth in cases)
    table("Hit, in sigma", [str(each) for each in AMPLITUDES], rows)
    widths = (1.0, 1.2, 1.5, 2.2, 4.0)
    rows = (
        (name, [measure(plugin, depth, 30, replace(CAMERA, fwhm=each)) for each in widths])
        for name, plugin, depth in (cases[1], cases[-1])
    )
    table("FWHM, in pixels", [str(each) for each in widths], rows)


if __name__ == "__main__":
    main()
