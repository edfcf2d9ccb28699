"""How the files beside this one were made. It must be run by the first release, commit 34a132c, and only once."""

import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
from surface import surface

import awaic
from awaic.plugin import Job
from awaic.testing import Camera, Sky, star_field

HERE = Path(__file__).parent
PLACE, MODIFIED = Path("/tmp/released"), 1_700_000_000
GRID = {"center": "150 30", "size": 48, "pixel_scale": "2 arcsec"}


def write_frames(folder):
    folder.mkdir(parents=True)
    sky, camera = Sky(stars=star_field(14, 90, (300, 8000), seed=2), level=30), Camera(shape=(36, 36), gain=4)
    for number, exposure in enumerate(camera.observe(sky, 6, dither=8, roll=180, offsets=3, hits=3e-3)):
        exposure.wcs.wcs.crpix += 0.4 * (number == 2)  # so that aligning the frames would change the result
        exposure.write(folder, number, dead=np.random.default_rng(0).random(camera.shape) < 0.005)
    camera.prf_hdu(4).writeto(folder / "prf.fits")
    for path in folder.iterdir():
        os.utime(path, (MODIFIED, MODIFIED))


def run(output):
    inputs = PLACE / "output" / "input"
    options = {"deconvolver": {"iterations": 4}, "output": {"masks": True}}
    return awaic.coadd(
        str(inputs / "*-int-*"), prf=inputs / "prf.fits", hires=True, options=options, output=output, **GRID
    )


def stop_in_hires(job, state, save=Job.save):
    save(job, state)
    if len(state.get("tallies", ())) == 2:
        raise KeyboardInterrupt


if __name__ == "__main__":
    if awaic.__version__ != "0.1.0":
        sys.exit("these files are the first release's: no later one may remake them")
    write_frames(PLACE / "output" / "input")
    run(PLACE / "output")
    (HERE / "surface.json").write_text(json.dumps(surface(), indent=1) + "\n")
    Job.save = stop_in_hires
    try:
        run(PLACE / "stopped")
    except KeyboardInterrupt:
        shutil.copytree(PLACE / "output", HERE / "output")
        shutil.copytree(PLACE / "stopped" / ".awaic-work", HERE / "checkpoints")
    shutil.copytree(Path(awaic.__file__).parents[1] / "plugins" / "example", HERE / "example")
