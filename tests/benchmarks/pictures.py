"""Draw the manual's pictures from the real data. Run it from the top of the repository."""

import io
import os
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from astropy.io import fits
from PIL import Image
from scipy.ndimage import gaussian_filter

import awaic

sys.path.append(str(Path(__file__).parents[1]))
import hires_scenes as scenes
from comet import write_track

IMAGES = Path("docs/images")


def draw(name: str, panels: dict[str, np.ndarray], soft: float | None = None, shared: bool = True) -> None:
    """On the first panel's stretch, or each on its own."""
    figure, axes = plt.subplots(1, len(panels), figsize=(12, 12 / len(panels) + 0.4), layout="constrained")
    for axis, (title, image) in zip(axes, panels.items(), strict=True):
        low, middle, high = np.nanpercentile(next(iter(panels.values())) if shared else image, [10, 40, 99.9])
        knee = soft or 4 * (middle - low)
        top = np.arcsinh((high - low) / knee)
        axis.imshow(np.arcsinh((image - low) / knee), origin="lower", cmap="gray", vmin=-0.2, vmax=max(top, 2))
        axis.set_title(title, fontsize=14)
        axis.set_axis_off()
    figure.savefig(file := io.BytesIO(), dpi=90)
    Image.open(file).convert("L").save(IMAGES / f"{name}.png", optimize=True)


def night(data: Path) -> None:
    one, folder = fits.getdata(sorted((data / "night-crowded").iterdir())[4]), data / "night-crowded"
    result, part = awaic.coadd(folder, hires=True, qa=None), np.s_[60:280, 60:280]
    draw(
        "night",
        {
            "One frame": one[part],
            "16 frames": awaic.coadd(folder, qa=None)["coadd-int"][part],
            "With --hires": result["hires-int"][part],
        },
        shared=False,
    )


def wise(data: Path) -> None:
    grid = {"center": "133.46 -6.77", "size": "6 arcmin", "qa": None}
    paths = sorted((data / "neowise-l1b-w2").iterdir())
    one, result = awaic.coadd(paths[0], **grid), awaic.coadd(paths, hires=True, **grid)
    draw(
        "wise",
        {"One W2 frame": one["coadd-int"], "Three frames": result["coadd-int"], "With --hires": result["hires-int"]},
        shared=False,
    )


def galaxy(data: Path) -> None:
    truth = scenes.m51(data)
    frames = scenes.observe(truth)
    ours, mcm, plain = (scenes.sharpen(frames, len(truth), each) for each in (None, "mcm", scenes.PLAIN_MCM))
    print("M51: two-channel", scenes.error(ours["hires-int"], truth), "co-add", scenes.error(ours["coadd-int"], truth))
    print("  mcm and plain MCM", *(scenes.error(each["hires-int"], truth, True) for each in (mcm, plain)))
    panels = {
        "Truth, through the beam": (gaussian_filter(truth, scenes.SIGMA) + 50) / 4,
        "Co-add": ours["coadd-int"],
        "mcm": gaussian_filter(mcm["hires-int"], scenes.SIGMA),
        "two-channel": ours["hires-int"],
    }
    draw("hires-m51", {title: image[92:292, 92:292] for title, image in panels.items()}, soft=60)


def comet(data: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder, grid = data / "neossat-comet", {"size": 300, "pixel_scale": "1 px", "qa": None}
        moving = awaic.coadd(folder, follow=write_track(folder, Path(scratch, "track.csv")), **grid)
    fixed = awaic.coadd(folder, grid=moving.grid, qa=None)
    draw("comet", {"On the stars": fixed["coadd-int"], "With --follow": moving["coadd-int"]})


if __name__ == "__main__":
    for name in sys.argv[1:] or ("night", "wise", "galaxy", "comet"):
        globals()[name](Path(os.environ["AWAIC_TEST_DATA"]))
