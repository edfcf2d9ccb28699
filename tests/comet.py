"""The track of comet C/2021 A1, measured in NEOSSat's frames."""

import numpy as np
from astropy.table import Table
from scipy.ndimage import center_of_mass, gaussian_filter, median_filter

import awaic


def write_track(folder, path):
    """The nucleus is the peak within the brightest broad glow of each aligned frame."""
    rows = []
    for frame in awaic.prepare(folder, astrometry="stars"):
        image = median_filter(np.nan_to_num(frame.data, nan=np.nanmedian(frame.data)), 3)
        glow = median_filter(image[::4, ::4], 7)
        y, x = (
            4
            * np.array(
                np.unravel_index((glow - median_filter(glow, 31))[15:-15, 15:-15].argmax(), np.subtract(glow.shape, 30))
            )
            + 60
        )
        patch = gaussian_filter(image[y - 15 : y + 16, x - 15 : x + 16], 1.5)
        down, across = center_of_mass((patch - np.percentile(patch, 98)).clip(0))
        rows.append((frame.meta["MJD-AVG"], *frame.wcs.all_pix2world([[x - 15 + across, y - 15 + down]], 0)[0]))
    Table(rows=rows, names=("mjd", "ra", "dec")).write(path, overwrite=True)
    return path
