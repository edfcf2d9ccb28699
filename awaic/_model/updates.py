"""What a stage of the frame phase hands back to the pipeline."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from astropy.wcs import WCS

from awaic._model.prf import PRF
from awaic._model.products import Products


@dataclass(frozen=True, kw_only=True)
class FrameUpdate:
    """What is to change in one frame. Whatever is left out stays as it is.

    Parameters
    ----------
    wcs : `~astropy.wcs.WCS`, optional
        Its new astrometry.
    prf : PRF, optional
        Its point response function.
    stars : table, optional
        Its stars, with the columns that `Frame.read_stars` describes. Those from ``x`` to ``fwhm`` are required.
    weight : float, optional
        Multiplies its weight in the co-add.
    saturation : float, optional
        The stored value from which its pixels are saturated.
    columns : mapping of float
        Figures for its row of ``frames.ecsv``. Later stages find them in `Frame.columns`.
    dropped : str
        The reason to leave it out.

    Examples
    --------
    >>> FrameUpdate(weight=0.5, columns={"airmass": 1.9}).weight
    0.5
    """

    wcs: WCS | None = None
    prf: PRF | None = None
    stars: Any = None
    weight: float | None = None
    saturation: float | None = None
    columns: Mapping[str, float] = field(default_factory=dict)
    dropped: str = ""


@dataclass(frozen=True)
class FrameUpdates:
    """What a `FrameStage` returns.

    Parameters
    ----------
    frames : mapping or iterable of pairs
        A `FrameUpdate` by the name of each frame that changes. Pairs are stored one at a time, so a generator keeps
        large catalogues out of memory.
    products : Products
        Notes, warnings, metrics and tables. They are read after the last update.
    """

    frames: Mapping[str, FrameUpdate] | Iterable[tuple[str, FrameUpdate]]
    _: KW_ONLY
    products: Products = field(default_factory=Products)
