"""The products of a run."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.io import fits

from awaic._config.paths import locate
from awaic._engine.executors import Threads
from awaic._errors import InputError, unknown
from awaic._io.directory import OutputDirectory
from awaic._io.headers import image_header
from awaic._io.json_ecsv import json_value
from awaic._model.grid import Grid, whole
from awaic._model.products import Cards, Image, Products
from awaic._model.units import parse_unit
from awaic._photometry.apertures import look_up
from awaic._run import store
from awaic._run.preview import preview

if TYPE_CHECKING:
    from astropy.nddata import CCDData
    from astropy.table import Row, Table


class Result:
    """The products of a run. ``result["coadd-cov"]`` gives the pixels of any image as a new array.

    Images that are large, or that `read` loaded, come from disk when they are asked for. That is an error if another
    run has replaced them.

    Attributes
    ----------
    grid : `~awaic.plugin.Grid`
        The WCS and shape of the images.
    images : dict of `~awaic.plugin.Image`
        By the name of the file, less ``.fits``.
    tables : dict of `~astropy.table.Table`
        By the name of the file, less ``.ecsv``.
    documents : dict of str
        The text files, such as ``report.html``.
    pictures : dict of bytes
        The picture files, such as ``color.png``.
    groups : dict of Result
        For a run that was split: the result of each band or epoch, by the name of its folder. The run itself then has
        no images.
    cards : dict
        The keywords that the images share, each with its value and comment.
    metrics : dict
        What each stage measured, by section.
    notes, warnings : list of str
        What the run did, and what to act on.
    timings : dict
        Seconds for each step.
    files : list of `~pathlib.Path`
        What was last written or read.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.images: dict[str, Image] = {}
        self.tables: dict[str, Table] = {}
        self.documents: dict[str, str] = {}
        self.pictures: dict[str, bytes] = {}
        self.groups: dict[str, Result] = {}
        self.cards: Cards = {}
        self.metrics: dict[str, Any] = {}
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.timings: dict[str, float] = {}
        self.files: list[Path] = []
        self._scratch: object = None
        self._home: Path | None = None
        self._inputs: list[Path] = []

    def __repr__(self) -> str:
        names = [*self.groups, *(name for name in self.images if "/" not in name)]
        return f"<Result on {repr(self.grid)[6:-1]}: {', '.join(names)}>"

    def _repr_html_(self) -> str | None:
        return preview(self) if "coadd-int" in self else None

    def __contains__(self, name: object) -> bool:
        return name in self.images

    def __getitem__(self, name: str) -> np.ndarray:
        pixels = self._image(name).pixels
        return pixels.read(whole(pixels.shape))

    @property
    def image(self) -> "CCDData":
        """The co-add, with its WCS, unit, mask and header.

        Its uncertainty is ``coadd-unc``, or ``coadd-std`` if the frames had no priors.
        """
        return self._ccddata("coadd-int", "coadd-unc", "coadd-std")

    @property
    def hires(self) -> "CCDData | None":
        """The HiRes model in the same form, or None if there is none."""
        return self._ccddata("hires-int", "hires-unc") if "hires-int" in self else None

    @property
    def frames(self) -> "Table":
        """One row for each input frame: whether it was used or why not, and the corrections that it got."""
        return self.tables["frames"]

    def aperture(self, radius: Any) -> "Row | Table":
        """The error and the aperture correction of a circle on the co-add.

        Parameters
        ----------
        radius : float, angle or list of them
            In co-add pixels, unless it has a unit.

        Returns
        -------
        `~astropy.table.Row`, or `~astropy.table.Table` for a list
            ``noise_factor`` multiplies the root of the summed variances in the circle, such as photutils's
            ``aperture_sum_err``, to allow for correlated noise. ``error`` is the 1-sigma error of a sum on blank sky at
            the median depth. ``correction`` multiplies a star's sum to give its whole flux; it is NaN without a PRF.

        Examples
        --------
        >>> result.aperture("8.25 arcsec")["noise_factor"]  # doctest: +SKIP
        """
        if "apertures" not in self.tables:
            raise InputError("this co-add has no table of apertures: its notes or warnings say why")
        return look_up(self.tables["apertures"], radius, self.grid.on_sky)

    def header(self, name: str = "coadd-int") -> fits.Header:
        """The header of an image."""
        return image_header(self._image(name), self.grid, self.cards)

    def write(self, directory: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
        """Write all the products, atomically.

        Parameters
        ----------
        directory : path
        overwrite : bool
            Replace the products of an earlier run.

        Returns
        -------
        list of `~pathlib.Path`
        """
        threads = Threads(1)
        try:
            with OutputDirectory(locate(Path(directory), Path()), overwrite, self._inputs) as output:
                for name, group in self.groups.items():
                    group.write(output.path / name, overwrite=overwrite)
                planes = store.save(self, output, threads, lambda: None)
        finally:
            threads.close()
        for name, image in self.images.items():
            # A file that was replaced may hold its pixels at another offset now.
            if getattr(image.pixels, "path", None) == getattr(planes[name], "path", ""):
                self.images[name] = replace(image, pixels=planes[name])
        return list(self.files)

    @classmethod
    def read(cls, directory: str | os.PathLike[str]) -> "Result":
        """Load an output directory, of this release or an earlier one.

        Parameters
        ----------
        directory : path
        """
        return store.load(locate(Path(directory), Path()), cls)

    def _add(self, section: str, products: Products) -> None:
        self.images.update(products.images)
        self.tables.update(products.tables)
        self.documents.update(products.documents)
        self.cards.update(products.cards)
        if products.metrics:
            self.metrics.setdefault(section, {}).update(json_value(products.metrics))
        self.notes += products.notes
        self.warnings += products.warnings

    def _image(self, name: str) -> Image:
        if self.groups:
            raise KeyError(f"this run was split: its images are in result.groups, under {', '.join(self.groups)}")
        if name not in self.images:
            raise KeyError(unknown("image", name, (each for each in self.images if "/" not in each)))
        return self.images[name]

    def _ccddata(self, name: str, *uncertainties: str) -> "CCDData":
        from astropy.nddata import CCDData, StdDevUncertainty

        data, header = self[name], self.header(name)
        sigma = next((StdDevUncertainty(self[each], copy=False) for each in uncertainties if each in self), None)
        # CCDData writes its own WCS cards, and two forms of the matrix would clash.
        for key in self.grid.header:
            header.remove(key, ignore_missing=True)
        blank = np.isnan(data)
        if "BLANKVAL" in header:
            blank |= (data == np.float32(header["BLANKVAL"])) & (self["coadd-cov"] < header.get("MINDEPTH", 0.5))
        unit, wcs = parse_unit(header.get("BUNIT")), self.grid.wcs if self.grid.on_sky else None
        return CCDData(data, unit=unit, wcs=wcs, mask=blank, uncertainty=sigma, meta=header)
