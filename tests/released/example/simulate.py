"""Write six exposures of the imaginary camera: python simulate.py DIRECTORY"""

import sys
from pathlib import Path

import numpy as np
from astropy.io import fits

from awaic.testing import Camera, Sky, star_field


def write_frames(directory: Path) -> list[Path]:
    directory.mkdir(parents=True, exist_ok=True)
    sky, camera = Sky(stars=star_field(40, 400, (200, 20000)), level=50), Camera(shape=(96, 64))
    random = np.random.default_rng(1)
    for number, airmass in enumerate(np.linspace(1, 2, 6)):
        header = fits.Header({"INSTRUME": "ROOFTOP", "ZP1SEC": 20.0, "SHUTTER": 30.0, "AIRMASS": airmass, "WHEEL": "V"})
        image, flags = [fits.PrimaryHDU(header=header)], [fits.PrimaryHDU(header=header)]
        flags[0].header["CONTENT"] = "FLAGS"
        x, y = random.uniform(-30, 30, 2)
        for chip, offset in (("EAST", -95), ("WEST", 95)):
            wcs = camera.pointing(sky, x + offset, y)
            data = camera.render(sky, wcs) * 10 ** (-0.4 * 0.2 * airmass) + random.normal(size=camera.shape)
            hot = random.random(camera.shape) < 0.002
            image.append(fits.ImageHDU(np.where(hot, 60000, data).astype(np.float32), wcs.to_header(), name=chip))
            image.append(fits.ImageHDU(np.ones(camera.shape, np.float32), name=f"{chip}_VAR"))
            flags.append(fits.ImageHDU(hot.astype(np.uint8), name=chip))
        fits.HDUList(image).writeto(directory / f"roof{number}.fits", overwrite=True)
        fits.HDUList(flags).writeto(directory / f"roof{number}.flags.fits", overwrite=True)
    return sorted(directory.glob("roof*.fits"))


if __name__ == "__main__":
    write_frames(Path(sys.argv[1]))
