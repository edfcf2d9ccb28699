"""The demo's inputs: a small WISE-like field, as ordinary files."""

from pathlib import Path

import numpy as np

from awaic._errors import InputError
from awaic._io.directory import OutputDirectory
from awaic.testing.simulator import Camera, Sky, galaxy, star_field

_FRAMES = 12
_PAIR_SEPARATIONS = (3.5, 4.5, 6.0, 8.0)
_CONFIG = """\
# The demo. `awaic init` writes a file like this one that explains every section.
[input]
frames = "*-int-1b.fits"  # the unc and msk files beside them are found
prf = "prf.fits"

[grid]
center = "150.0 30.0"
size = 320
pixel_scale = "1.375 arcsec"

[deconvolver]
plugin = "two-channel"

[output]
directory = ".."
"""


def write_demo(directory: Path, overwrite: bool) -> Path:
    """Write the frames, the PRF and a stages.toml into ``directory/input``, and return the last."""
    folder = directory / "input"
    pairs = [(60 * n - 90 + side * gap / 2, -120, 4000) for n, gap in enumerate(_PAIR_SEPARATIONS) for side in (-1, 1)]
    stars = np.vstack([star_field(130, 640, (60, 20000), seed=4), pairs])
    sky = Sky(stars=stars, level=60, diffuse=galaxy(45, 16, at=(45, 50)))
    camera = Camera(shape=(192, 192), lopsided=0.05, distortion=0.4, noise=2.5, gain=3.75)
    dead = np.random.default_rng(1).random(camera.shape) < 0.002
    with OutputDirectory(directory.absolute(), overwrite) as output:
        output.check()
        if folder.exists() and not overwrite:
            raise InputError(
                f"{folder} exists. Choose another directory with -o, or replace the demo with --overwrite."
            )
        folder.mkdir(exist_ok=True)
        for number, exposure in enumerate(camera.observe(sky, _FRAMES, dither=40, roll=180, offsets=6, hits=1e-3), 1):
            exposure.data[dead] = 0
            exposure.write(folder, number, dead)
        camera.prf_hdu().writeto(folder / "prf.fits", overwrite=True)
        (folder / "stages.toml").write_text(_CONFIG)
    return folder / "stages.toml"
