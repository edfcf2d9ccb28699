"""A frame's catalogue of stars."""

import numpy as np

STARS = np.dtype(
    [
        ("x", "<f8"),
        ("y", "<f8"),
        ("flux", "<f8"),
        ("flux_error", "<f8"),
        ("wide_flux", "<f8"),
        ("wide_flux_error", "<f8"),
        ("fwhm", "<f4"),
        ("ellipticity", "<f4"),
        ("angle", "<f4"),
        ("flags", "<u4"),
    ]
)
_REQUIRED = ("x", "y", "flux", "flux_error", "fwhm")


def catalogue_of(table: np.ndarray) -> np.ndarray:
    """From a structured array, an astropy Table or a mapping of columns."""
    names = set(getattr(getattr(table, "dtype", None), "names", None) or table)
    if missing := [name for name in _REQUIRED if name not in names]:
        raise ValueError(f"the stars lack the column {missing[0]}")
    stars = np.zeros(len(table["x"]), STARS)
    stars["wide_flux"] = stars["wide_flux_error"] = np.nan
    for name in names.intersection(STARS.names or ()):
        stars[name] = table[name]
    if not np.isfinite(stars["x"] + stars["y"]).all():
        raise ValueError("a star has no position")
    return stars
